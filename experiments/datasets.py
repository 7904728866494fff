"""Areas of real drives with surveyed truth, the errors that studies add to them, and their scores.

A split is a folder of areas. An area holds `drives/*.jsonl` and `truth.geojson`.
"""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from csmap_jax.config import load_settings
from csmap_jax.evaluation.map_scores import Case, score_maps
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map

_SMOOTHING = 40 / np.sqrt(2)  # seconds, of the filter that gives simulated errors a length scale of 40 s
_HEADING_ERROR = np.radians(0.3)  # for each metre of position error


def areas_of(split):
    """The folders of a split's areas, by name."""
    if split is None:
        raise SystemExit("error: name a folder of areas with --split")
    areas = sorted(path.parent for path in Path(split).glob("*/truth.geojson"))
    if not areas:
        raise SystemExit(f"error: no <area>/truth.geojson under {split}")
    return areas


def cases_of(maps):
    """Pairs each map of `{area folder: VectorMap}` with the area's truth and its drives as recorded."""
    return [
        Case(found, read_map(area / "truth.geojson"), read_drives(area / "drives"))
        for area, found in maps.items()
    ]


def miou(maps):
    """The pooled visible, hidden and full mIoU of `{area folder: VectorMap}`, as `csmap eval` gives it."""
    regions = score_maps(cases_of(maps), load_settings().evaluation, chamfer=False)["regions"]
    return {name: round(scores["miou"], 1) for name, scores in regions.items()}


def with_smooth_error(drives, metres, seed=0):
    """Simulates GNSS with dead reckoning: an error of `metres` on each axis that changes over a minute."""

    def changed(drive):
        scale = metres * np.array([1, 1, _HEADING_ERROR])
        return replace(drive, poses=drive.poses + scale * _smooth(drive.times, _generator(drive, seed)))

    return [changed(drive) for drive in drives]


def with_recorded_error(drives, table, late=0.0, seed=0):
    """Adds a random stretch of recorded error to each axis, and a simulated error to the heading.

    `table` is a CSV file with the columns trace, time (s) and error (m). Each drive's poses also lag by 0.5
    to 1.5 times `late` seconds.
    """
    rows = np.loadtxt(table, delimiter=",", skiprows=1)

    def stretch(times, rng):
        ends = np.array([rows[rows[:, 0] == trace, 1].max() for trace in np.unique(rows[:, 0])])
        left = np.repeat(ends, np.unique(rows[:, 0], return_counts=True)[1]) - rows[:, 1]
        trace, start, _ = rng.choice(rows[left >= min(times[-1], left.max())])
        return np.interp(start + times, *rows[rows[:, 0] == trace, 1:].T)

    def changed(drive):
        rng, times = _generator(drive, seed), drive.times - drive.times[0]
        error = 2 * _HEADING_ERROR * _smooth(times, rng)
        error[:, 0], error[:, 1] = stretch(times, rng), stretch(times, rng)
        return replace(drive, poses=_earlier(times, drive.poses, late * rng.uniform(0.5, 1.5)) + error)

    return [changed(drive) for drive in drives]


def with_forward_camera(drives, share=1.0):
    """Cuts the detections of a `share` of the drives to a wedge of 100 degrees that begins 4 m ahead."""

    def changed(drive):
        ahead, left = drive.points.T
        seen = (ahead > 4) & (np.abs(left) < ahead * np.tan(np.radians(50)))
        owner = np.repeat(np.arange(len(drive.scores)), np.diff(drive.offsets))
        starts = seen & ~np.r_[False, seen[:-1] & (np.diff(owner) == 0)]
        source, offsets = owner[starts], np.r_[np.flatnonzero(starts[seen]), seen.sum()]
        columns = {name: getattr(drive, name)[source] for name in ("frame_of", "classes", "scores")}
        pieces = replace(drive, offsets=offsets, points=drive.points[seen], **columns)
        return pieces.of_detections(np.diff(offsets) > 1)

    cut = np.diff(np.ceil(share * np.arange(len(drives) + 1))) > 0
    return [changed(drive) if chosen else drive for drive, chosen in zip(drives, cut, strict=True)]


def _generator(drive, seed):
    return np.random.default_rng([seed, zlib.crc32(drive.name.encode())])


def _smooth(times, rng):
    """Three smooth processes of unit variance."""
    seconds = np.arange(times[0] - 4 * _SMOOTHING, times[-1] + 4 * _SMOOTHING)
    noise = ndimage.gaussian_filter1d(rng.standard_normal((3, len(seconds))), _SMOOTHING)
    noise *= np.sqrt(2 * np.sqrt(np.pi) * _SMOOTHING)
    return np.stack([np.interp(times, seconds, row) for row in noise], axis=1)


def _earlier(times, poses, lag):
    """The poses `lag` seconds before each time. Before the first frame, the vehicle kept its velocity."""
    if len(times) < 2:
        return poses
    poses = np.column_stack([poses[:, :2], np.unwrap(poses[:, 2])])
    before = np.minimum(times - lag - times[0], 0)[:, None] * (poses[1] - poses[0]) / (times[1] - times[0])
    return before + np.stack([np.interp(times - lag, times, column) for column in poses.T], axis=1)
