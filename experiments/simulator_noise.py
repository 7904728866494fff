"""Compares the simulated detector with a real one, on the same maps and from the same poses.

python -m experiments.simulator_noise SPLIT    # SPLIT/<area>/drives/ and SPLIT/<area>/truth.geojson
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.data.fleet import redetect
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.geometry.polyline import resample
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.records import DEFAULT_SCHEMA, Drive, VectorMap
from experiments.launch import define_flags, parse_flags

_SPACING = 0.1
_MATCH = 2.0  # A point further than this from its class's lines is false.
_BANDS = {"0-10 m": (0, 10), "10-20 m": (10, 20), "over 20 m": (20, np.inf)}


def measure_noise(cases: Sequence[tuple[Sequence[Drive], VectorMap]]) -> dict[str, float]:
    """Statistics pooled over pairs of drives and truth, inside each truth's `known` polygons."""
    tables, found, frames = [], [], 0
    for case, (drives, truth) in enumerate(cases):
        known = shapely.union_all(truth.areas["known"])
        frames += sum(len(drive.times) for drive in drives)
        for label, name in enumerate(DEFAULT_SCHEMA.names):
            curves = [resample(curve, _SPACING) for curve in truth.curves(name)]
            if not curves:
                continue
            tangents = np.concatenate([np.gradient(curve, axis=0) for curve in curves])
            tree = KDTree(np.concatenate(curves))
            for number, drive in enumerate(drives):
                table = _point_errors(drive, label, tree, tangents, known)
                fixed = {"case": case, "drive": number, "class": label}
                tables.append(
                    table | {key: np.full(len(table["score"]), value) for key, value in fixed.items()}
                )
                found.append(_found(drive, label, tree.data[::20]))
    points = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    true = {key: column[points["distance"] < _MATCH] for key, column in points.items()}
    classes = np.concatenate([drive.classes for drives, _ in cases for drive in drives])
    figures = {
        f"{name} per frame": np.sum(classes == label) / frames
        for label, name in enumerate(DEFAULT_SCHEMA.names)
    }
    for band, (near, far) in _BANDS.items():
        within = (true["range"] >= near) & (true["range"] < far)
        figures[f"median error, {band}"] = np.median(true["distance"][within])
    figures["false points"] = np.mean(points["distance"] >= _MATCH)
    figures["missed truth"] = 1 - np.mean(np.concatenate(found))
    figures["score of true points"] = np.mean(true["score"])
    figures["score of false points"] = np.mean(points["score"][points["distance"] >= _MATCH])
    figures |= _correlations(true)
    return {name: float(value) for name, value in figures.items()}


def _point_errors(
    drive: Drive, label: int, truth: KDTree, tangents: Float[np.ndarray, "n 2"], known: shapely.Geometry
) -> dict[str, np.ndarray]:
    detection = np.repeat(np.arange(len(drive.scores)), np.diff(drive.offsets))
    world = to_world(drive.points, drive.poses[drive.frame_of[detection]])
    keep = (drive.classes[detection] == label) & shapely.contains_xy(known, *world.T)
    distance, nearest = truth.query(world[keep])
    (dx, dy), (tx, ty) = (world[keep] - truth.data[nearest]).T, tangents[nearest].T
    return {
        "distance": distance,
        "lateral": (tx * dy - ty * dx) / np.maximum(np.hypot(tx, ty), 1e-9),
        "place": np.round(nearest * _SPACING / 2).astype(int),  # In steps of 2 m along the truth.
        "range": np.hypot(*drive.points[keep].T),
        "score": drive.scores[detection[keep]],
        "detection": detection[keep],
        "frame": drive.frame_of[detection[keep]],
    }


def _found(drive: Drive, label: int, truth: Float[np.ndarray, "n 2"]) -> np.ndarray:
    """Whether each true point in view of every fifth frame has a detection near it."""
    found = [np.zeros(0, bool)]
    for frame in range(0, len(drive.times), 5):
        local, limits = to_local(truth, drive.poses[frame]), drive.ranges[frame]
        local = local[np.all((local > limits[::2]) & (local < limits[1::2]), axis=1)]
        detections = np.flatnonzero((drive.frame_of == frame) & (drive.classes == label))
        lines = shapely.MultiLineString([drive.curve(detection) for detection in detections.tolist()])
        found.append(shapely.dwithin(lines, shapely.points(local), _MATCH))
    return np.concatenate(found)


def _correlations(points: dict[str, np.ndarray]) -> dict[str, float]:
    """How far the sideways error carries along a curve, into later frames, and into other drives."""

    def between(keys: tuple[str, ...], shifted: str, steps: int) -> float:
        def code(shift: int) -> np.ndarray:
            columns = [points[key] + shift * (key == shifted) for key in ("case", "class", *keys)]
            return np.ravel_multi_index(
                columns, [points[key].max() + steps + 1 for key in ("case", "class", *keys)]
            )

        _, first, second = np.intersect1d(code(0), code(steps), return_indices=True)
        return float(np.corrcoef(points["lateral"][first], points["lateral"][second])[0, 1])

    return {
        "correlation 4 m along a curve": between(("drive", "detection", "place"), "place", 2),
        "correlation 16 m along a curve": between(("drive", "detection", "place"), "place", 8),
        "correlation with the next frame": between(("drive", "frame", "place"), "frame", 1),
        "correlation 6 frames on": between(("drive", "frame", "place"), "frame", 6),
        "correlation with the next drive": between(("drive", "place"), "drive", 1),
    }


def main() -> None:
    args = define_flags(sys.argv)
    if len(splits := parse_flags(args, sys.argv, __doc__)) != 1:
        sys.exit(__doc__)
    truths = sorted(Path(splits[0]).glob("*/truth.geojson"))
    cases = [(read_drives([path.with_name("drives")]), read_map(path)) for path in truths]
    real = measure_noise(cases)
    simulated = measure_noise(
        [(redetect(truth, drives, config=args.config), truth) for drives, truth in cases]
    )
    print(f"{'':34}{'real':>6}{'simulated':>11}")
    for name, value in real.items():
        print(f"{name:34}{value:6.2f}{simulated[name]:11.2f}")


if __name__ == "__main__":
    main()
