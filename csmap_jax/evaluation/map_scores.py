"""The paper's two protocols for semantic maps, pooled over any number of cases."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from tqdm import tqdm

from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.config.evaluation import EvaluationSettings
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation import map_frames
from csmap_jax.evaluation.map_attributes import attribute_errors
from csmap_jax.evaluation.map_chamfer import Matches, average_precision, match
from csmap_jax.evaluation.map_frames import View, class_lines, known_extent, map_views
from csmap_jax.evaluation.map_iou import frame_counts, summarise, tally, world_cells
from csmap_jax.geometry.poses import footprints
from csmap_jax.records import Drive, Schema, VectorMap


@dataclass(frozen=True, eq=False)
class Case:
    """A map, its truth, and the drives it was made from."""

    found: VectorMap
    truth: VectorMap
    drives: Sequence[Drive] = ()


def shared_classes(schema: Schema, truth: VectorMap) -> list[str]:
    """Those that are scored: a map's classes that the truth knows too."""
    return [name for name in schema.names if name in truth.schema.names or name in truth.areas]


def score_maps(
    cases: Iterable[Case],
    config: EvaluationSettings | ConfigSource = None,
    *,
    protocol: str = "crowd",
    world_aligned: bool = False,
    chamfer: bool = True,
) -> dict[str, Any]:
    """IoU, precision and recall in percent, as `result["regions"]["visible"]["divider"]["iou"]`.

    Args:
        cases: The maps to score. Their counts are pooled.
        config: The evaluation settings, or all settings.
        protocol: "crowd" scores the visible, hidden and full area. "single" scores each keyframe's range.
        world_aligned: With "single", use a grid in the world's axes instead of each keyframe's.
        chamfer: Also compute Chamfer AP in each keyframe, which takes most of the time.
    """
    if protocol not in ("crowd", "single"):
        raise CsmapError(f"unknown protocol {protocol!r}: choose from crowd, single")
    pool, sizes = _Pool(config, protocol == "single" and not world_aligned, chamfer), np.zeros((2, 2))
    for found, truth, drives in ((case.found, case.truth, case.drives) for case in cases):
        if protocol == "single" and not drives:
            raise CsmapError("the single protocol scores a map in each keyframe: give --drives")
        names, known = shared_classes(found.schema, truth), known_extent(truth)
        ours, theirs = ([class_lines(one, name) for name in names] for one in (found, truth))
        framed = drives if chamfer or pool.in_frames else ()
        for drive in tqdm(framed, "Scoring", unit="drive", leave=False, disable=None, delay=1):
            pool.add_frames(drive, names, map_views(ours, drive), map_views(theirs, drive), known)
        for name in () if pool.in_frames else names:
            _, drawn, true, seen = world_cells(
                found, truth, name, drives, getattr(pool.settings, f"{protocol}_cell")
            )
            regions: dict[str, Any] = (
                {"visible": seen > 0, "hidden": seen == 0, "full": 1} if drives else {"full": 1}
            )
            for region, weights in ({"visible": seen} if protocol == "single" else regions).items():
                pool.counts[region][name] += tally(drawn, true, weights)
        if any(line.marking or line.colour or line.heights is not None for line in truth.lines):
            for name, errors in attribute_errors(found, truth, names, drives).items():
                pool.attributes[name] += errors
        for size, classes in zip(sizes, (ours, theirs), strict=True):
            shapes = np.concatenate([[], *(lines.shapes for lines in classes)]).astype(object)
            lengths = shapely.length(shapes if known is None else shapely.intersection(shapes, known))
            size += np.count_nonzero(lengths), lengths.sum()
    per_km = [1000 * count / metres if metres else None for count, metres in sizes.tolist()]
    return pool.summary(protocol) | {"lines_per_km": dict(zip(("map", "truth"), per_km, strict=True))}


def score_detector(
    drives: Sequence[Drive],
    truth: VectorMap,
    config: EvaluationSettings | ConfigSource = None,
    min_score: float = 0.4,
) -> dict[str, Any]:
    """Scores the raw detections of at least `min_score` under the single protocol, as a baseline for maps."""
    pool, known = _Pool(config, in_frames=True, chamfer=True), known_extent(truth)
    true = {name: class_lines(truth, name) for name in (*truth.schema.names, *truth.areas)}
    for drive in drives:
        names = shared_classes(drive.schema, truth)
        found = map_frames.detector_views(drive.in_schema(Schema.of(names)), min_score)
        pool.add_frames(drive, names, found, map_views([true[name] for name in names], drive), known)
    return pool.summary("single")


class _Pool:
    def __init__(self, config: EvaluationSettings | ConfigSource, in_frames: bool, chamfer: bool) -> None:
        self.settings = config if isinstance(config, EvaluationSettings) else load_settings(config).evaluation
        self.in_frames, self.chamfer = in_frames, chamfer
        self.counts: dict[str, dict[str, np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(3)))
        self.matches: dict[str, list[Matches]] = defaultdict(list)
        self.attributes: dict[str, list] = defaultdict(list)

    def add_frames(
        self,
        drive: Drive,
        names: list[str],
        found: Iterator[View],
        true: Iterator[View],
        known: shapely.Geometry | None,
    ) -> None:
        covered = shapely.polygons(footprints(drive.poses, drive.ranges))
        for pose, limits, footprint, *views in zip(
            drive.poses, drive.ranges, covered, found, true, strict=True
        ):
            window = shapely.box(*limits[::2], *limits[1::2])
            if known is not None and not known.covers(footprint):
                window = map_frames.in_frame(known & footprint, pose)
            for name, ours, theirs in zip(names, *views, strict=True):
                if self.in_frames:
                    self.counts["visible"][name] += frame_counts(
                        ours, theirs, limits, self.settings.single_cell, window
                    )
                if self.chamfer:
                    ours, theirs = map_frames.cut(ours, window), map_frames.cut(theirs, window)
                    self.matches[name].append(match(ours, theirs, self.settings.chamfer_thresholds))

    def summary(self, protocol: str) -> dict[str, Any]:
        summary: dict[str, Any] = {"protocol": protocol, "grid": "keyframe" if self.in_frames else "world"}
        summary["regions"] = {region: summarise(counts) for region, counts in self.counts.items()}
        if by_class := {name: average_precision(frames) for name, frames in self.matches.items()}:
            scored = [value for value in by_class.values() if value is not None]
            summary["chamfer_ap"] = {"mean": float(np.mean(scored)) if scored else None} | by_class
        for name, errors in self.attributes.items():
            if errors:
                figure = np.nanquantile(errors, 0.9) if name == "height" else 100 * np.mean(errors)
                summary.setdefault("attributes", {})[name] = float(figure)
        return summary
