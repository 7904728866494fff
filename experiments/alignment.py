"""Measures alignment on real detections with added pose errors. Prints one JSON row for each case.

    python -m experiments.alignment [PART ...] --split=FOLDER --recorded=CSV [--seeds=0,1,2]

PART is one of recorded, late, smooth, exact, twins, own_lane, cameras and cost; the default is all of them.
`--recorded` is a table of recorded GNSS errors, with the columns trace, time and error.
"""

import json
import sys
import time
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
import shapely
from absl import flags
from scipy import signal

from csmap_jax.alignment.drives import align_drives
from csmap_jax.config import load_settings
from csmap_jax.data.own_lane import own_lane_fleet
from csmap_jax.errors import CsmapWarning
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.geometry import polyline
from csmap_jax.geometry.poses import footprints
from csmap_jax.pipelines.mapping import run_mapping
from experiments import datasets
from experiments.launch import define_flags, parse_flags

_CELL, _BLOCK, _REACH = 100 / 256, 128, 16  # metres; cells of a block, and by which it may be shifted


def _mapped(drives, args, pose_error="auto"):
    return run_mapping(drives, method="vector", pose_error=pose_error, config=args.config)[""].map


def _cells(curves):
    """The cells, as x + iy, of lines that are drawn one cell wide and dilated 3x3."""
    points = np.concatenate([np.zeros((0, 2)), *(polyline.resample(curve, _CELL / 4) for curve in curves)])
    around = np.add.outer([-1, 0, 1], [-1j, 0, 1j]).ravel()
    return np.unique(np.unique(points // _CELL @ [1, 1j])[:, None] + around)


def _shape_counts(found, truth, drives):
    """Cells in both maps and in either, by class, on visible and on busy ground.

    Each block of the map is first shifted to where it fits the truth best.
    """
    layers = [[_cells(one.curves(name)) for name in found.schema.names] for one in (found, truth)]
    views = [shapely.union_all(shapely.polygons(footprints(d.poses, d.ranges))) for d in drives]
    known, counts = shapely.union_all(truth.areas["known"]), 0
    shapely.prepare([known, *views])
    low, high = np.reshape(shapely.total_bounds(views), (2, 2)) // _CELL
    for corner in np.mgrid[low[0] : high[0] : _BLOCK, low[1] : high[1] : _BLOCK].reshape(2, -1).T:
        x, y = (np.mgrid[:_BLOCK, :_BLOCK] + corner[:, None, None] + 0.5) * _CELL
        near = [view for view in views if view.intersects(shapely.box(x[0, 0], y[0, 0], x.max(), y.max()))]
        if near:
            seen = sum(shapely.contains_xy(view, x, y) for view in near) * shapely.contains_xy(known, x, y)
            ours = np.array([_image(own, corner - _REACH, _BLOCK + 2 * _REACH) for own in layers[0]])
            theirs = np.array([_image(own, corner, _BLOCK) for own in layers[1]]) & (seen > 0)
            overlap = signal.correlate(1.0 * ours, 1.0 * theirs, "valid", "fft")[0].round()
            overlap[_REACH, _REACH] += 0.5
            i, j = np.unravel_index(overlap.argmax(), overlap.shape)
            ours = ours[:, i : i + _BLOCK, j : j + _BLOCK]
            both = np.array([ours & theirs, ours | theirs])
            counts += np.array([both[..., seen >= least].sum(-1) for least in (1, 3)])
    return counts


def _image(cells, corner, size):
    image, at = np.zeros((size, size), bool), (cells - complex(*corner))[:, None].view(float).astype(int)
    image[*at[((at >= 0) & (at < size)).all(1)].T] = True
    return image


def _shapes(args, spoil, seeds):
    """Visible and busy mIoU of the maps' shapes, for each seed. The first is also mapped unaligned."""
    for seed in seeds:
        counts = defaultdict(int)
        for area in datasets.areas_of(args.split):
            drives, truth = read_drives(area / "drives"), read_map(area / "truth.geojson")
            for name, pose_error in [("aligned", "auto"), ("as given", 0)][: 1 + (seed == seeds[0])]:
                counts[name] += _shape_counts(_mapped(spoil(drives, seed), args, pose_error), truth, drives)
        scores = {name: (100 * c[:, 0] / c[:, 1].clip(1)).mean(1).round(1) for name, c in counts.items()}
        yield {"seed": seed} | {name: pair.tolist() for name, pair in scores.items()}


def recorded(args, late=0.0):
    return _shapes(
        args, lambda d, seed: datasets.with_recorded_error(d, args.recorded, late, seed), args.seeds
    )


def smooth(args):
    for metres in map(float, args.errors):
        rows = _shapes(args, lambda d, seed, m=metres: datasets.with_smooth_error(d, m, seed), args.seeds)
        yield from ({"metres": metres} | row for row in rows)


def twins(args):
    """The share of exact poses that move by over 2 m, when a copy of their area lies 14 m beside it.

    With recorded errors, it also gives the shares of poses that are over 6 m off, as given and aligned.
    """
    settings = load_settings(args.config).alignment

    def errors(given, true):
        found = align_drives(given, settings)
        before = np.concatenate([one.poses - other.poses for one, other in zip(given, true, strict=True)])
        after = before + np.concatenate([found.poses_of(drive).shifts for drive in given])
        return np.linalg.norm([before[:, :2], after[:, :2]], axis=2)

    for area in datasets.areas_of(args.split):
        drives = read_drives(area / "drives")
        for side, shift in {"east": (14, 0, 0), "north": (0, 14, 0)}.items():
            both = drives + [replace(d, name=f"{d.name}-twin", poses=d.poses + shift) for d in drives]
            row = {"area": area.name, "side": side, "moved": float((errors(both, both)[1] > 2).mean())}
            if args.recorded:
                rough = errors(datasets.with_recorded_error(both, args.recorded), both)
                row |= {"poses": rough.shape[1], "far": (rough > 6).mean(1).round(3).tolist()}
            yield row


def four_lines_share(found, road):
    """The share of a simulated road's cross-sections in which the map has exactly four lines."""
    edge = polyline.resample(road.lines[0].points, 5.0)[4:-8]
    across = 25 * polyline.tangents(edge)[:, ::-1] * [-1, 1]
    sections = shapely.linestrings(np.stack([edge - across, edge + across], axis=1))
    lines = np.array([shapely.LineString(line.points) for line in found.lines])
    return float((shapely.intersects(sections[:, None], lines).sum(1) == 4).mean())


def own_lane(args):
    for seed in args.seeds:
        road, kerbed = own_lane_fleet(seed)
        painted = own_lane_fleet(seed, edges="divider")[1]
        fleets = {"kerbs": kerbed, "paint": painted, "alike": [replace(d, markings=None) for d in painted]}
        fleets = {name: datasets.with_recorded_error(d, args.recorded, 0, seed) for name, d in fleets.items()}
        yield {"seed": seed} | {
            name: four_lines_share(_mapped(fleets[name], args), road) for name in args.edges
        }


def cameras(args):
    for share in (1, 0.5):
        areas = {area: read_drives(area / "drives") for area in datasets.areas_of(args.split)}
        maps = {area: _mapped(datasets.with_forward_camera(d, share), args) for area, d in areas.items()}
        yield {"share": share} | datasets.miou(maps)


def cost(args):
    """CPU seconds of vector mapping, with and without alignment, and of aligning ever more passes."""

    def seconds(call, *arguments):
        start = time.process_time()
        call(*arguments)
        return round(time.process_time() - start, 1)

    areas = [read_drives(area / "drives") for area in datasets.areas_of(args.split)]
    rough = [datasets.with_recorded_error(drives, args.recorded) for drives in areas]
    cases = {
        "warm-up": (areas, 0),
        "vector": (areas, 0),
        "exact": (areas, "auto"),
        "recorded": (rough, "auto"),
    }
    yield {name: sum(seconds(_mapped, d, args, error) for d in each) for name, (each, error) in cases.items()}
    for passes in map(int, args.passes):
        drives = datasets.with_recorded_error(own_lane_fleet(passes=passes, length=200)[1], args.recorded)
        yield {"drives": len(drives), "seconds": seconds(align_drives, drives, load_settings().alignment)}


PARTS = {
    "recorded": recorded,
    "late": lambda args: recorded(args, 0.6),
    "smooth": smooth,
    "exact": lambda args: _shapes(args, lambda drives, _: drives, [0]),
    "twins": twins,
    "own_lane": own_lane,
    "cameras": cameras,
    "cost": cost,
}


def main(argv):
    args = define_flags(argv)
    flags.DEFINE_string("split", None, "A folder of areas.", args)
    flags.DEFINE_string("recorded", None, "A CSV file of recorded errors.", args)
    flags.DEFINE_list("seeds", "0,1,2", "Of the errors.", args)
    flags.DEFINE_list("errors", "1,2,5", "Of the part `smooth`, in metres.", args)
    flags.DEFINE_list("edges", "kerbs,paint,alike", "Of the road, in the part `own_lane`.", args)
    flags.DEFINE_list("passes", "10,100", "Of each lane, in the part `cost`.", args)
    chosen = parse_flags(args, argv, __doc__) or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        sys.exit(f"error: unknown part {min(unknown)}: choose from {', '.join(PARTS)}")
    if args.recorded is None and set(chosen) & {"recorded", "late", "own_lane", "cost"}:
        sys.exit("error: name a table of recorded errors with --recorded")
    args.seeds = [int(seed) for seed in args.seeds]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CsmapWarning)
        for part in chosen:
            for row in PARTS[part](args):
                print(json.dumps({"part": part} | row), flush=True)


if __name__ == "__main__":
    main(sys.argv)
