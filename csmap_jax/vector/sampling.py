"""Screens detections and resamples them evenly, once, for every stage that reads them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.geometry import polyline
from csmap_jax.geometry.levels import grades
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import DEFAULT_SCHEMA, MARKINGS, Drive, earliest
from csmap_jax.records.schema import reversed_marking
from csmap_jax.vector import screening
from csmap_jax.vector.detector import relative_scores

SPACING = 0.5  # metres between a detection's samples, at most
RANGE_MARGIN = 1.0  # metres by which detectors overshoot their range
_MOST_HELD = 3000  # frames
_NEAR = 12.0  # metres within which a detector's heights are at their best
REVERSED = np.array([MARKINGS.index(reversed_marking(marking)) for marking in MARKINGS])


@dataclass(frozen=True, eq=False)
class SampledDrive(Drive):
    """A screened drive whose detections' points are evenly spaced, at most `SPACING` apart.

    Its `heights` are those of the road under the poses.
    """


class SampledDrives:
    """Drives as `SampledDrive`s in one `schema`. Few are held; many are loaded again in each iteration."""

    def __init__(self, drives: Iterable[Drive]):
        if isinstance(drives, Iterator):
            raise TypeError("the drives are iterated more than once, so they cannot be a generator")
        self._source, held, frames, rejected = drives, list[Drive](), 0, screening.Rejected()
        self.paths: list[Drive] = []  # without their detections
        for given in drives:
            drive = _sampled(given, rejected)
            frames += len(drive.times)
            self.paths.append(drive.of_detections(np.zeros(len(drive.classes), bool)))
            held = [*held, drive] if frames <= _MOST_HELD else []
        screening.report(rejected)
        first, *others = sorted({path.schema for path in self.paths} or [DEFAULT_SCHEMA], key=repr)
        self.schema, self._source = first.joined(*others), held or drives

    def __iter__(self) -> Iterator[Drive]:
        return (_sampled(given, Counter()).in_schema(self.schema) for given in self._source)

    def changed(self, change: Callable[[Drive], Drive]) -> "SampledDrives":
        """These drives after a `change` that keeps them sampled, without those that it leaves no frames."""
        return SampledDrives(_Changed(self, change))

    def first_position(self) -> Float[np.ndarray, "2"]:
        """The position of the earliest frame, at which grids are anchored."""
        moving = [path for path in self.paths if len(path.times)]
        starts = [(path.times[0], path.name, path.poses[0, 0], path.poses[0, 1]) for path in moving]
        return np.array(earliest(starts)[2:], float)


@dataclass(frozen=True)
class _Changed:
    drives: SampledDrives
    change: Callable[[Drive], Drive]

    def __iter__(self) -> Iterator[Drive]:
        return (drive for drive in map(self.change, self.drives) if len(drive.times))


def sampled(drives: Iterable[Drive]) -> SampledDrives:
    """The one way in for detections. It does no work twice, and warns of what it leaves out."""
    return drives if isinstance(drives, SampledDrives) else SampledDrives(drives)


def _sampled(drive: Drive, rejected: screening.Rejected) -> Drive:
    if isinstance(drive, SampledDrive):
        return drive
    drive = screening.screen(drive, rejected)
    owner, rank = ragged_range(np.diff(drive.offsets))
    forward, backward = np.arange(len(owner)), drive.offsets[1:][owner] - 1 - rank
    # Each curve is read in the direction that sorts first, so that its given direction has no effect.
    difference = (drive.points - drive.points.take(backward, 0)).ravel()
    differs = np.where(difference != 0, np.arange(len(difference)), len(difference) - 1)
    flip = difference[np.minimum.reduceat(differs, 2 * drive.offsets[:-1])] > 0
    table = drive.points if drive.point_heights is None else np.c_[drive.points, drive.point_heights]
    table = table.take(np.where(flip[owner], backward, forward), 0)
    table, offsets = polyline.resample_each(table, drive.offsets, SPACING)
    heights = None if drive.point_heights is None else table[:, 2]
    drive = replace(drive, offsets=offsets, points=table[:, :2], point_heights=heights)
    if drive.markings is not None:
        drive = replace(drive, markings=np.where(flip, REVERSED[drive.markings], drive.markings))
    return SampledDrive(**vars(_on_the_road(drive)))


def _on_the_road(drive: Drive) -> Drive:
    """Lowers the poses from the sensor to the road, so that vehicles of any height compare."""
    if drive.heights is None or drive.point_heights is None:
        return drive
    slopes = grades(path_of(drive))[np.repeat(drive.frame_of, np.diff(drive.offsets))]
    above = (drive.point_heights - slopes * drive.points[:, 0])[np.hypot(*drive.points.T) < _NEAR]
    mount = np.nanmedian(above) if np.isfinite(above).any() else 0.0
    return replace(drive, heights=drive.heights + mount, point_heights=drive.point_heights - mount)


def of_points(drive: Drive, kept: Bool[np.ndarray, "points"], classes: np.ndarray | None = None) -> Drive:
    """The drive with only these points, in these `classes`. Detections are split where either changes."""
    owner, rank = ragged_range(np.diff(drive.offsets))
    classes = drive.classes[owner] if classes is None else classes
    starts = kept & ((rank == 0) | ~np.roll(kept, 1) | (classes != np.roll(classes, 1)))
    names = ("frame_of", "scores", "markings", "colours")
    parts = replace(
        drive,
        classes=classes[starts],
        offsets=np.flatnonzero(np.r_[starts[kept], True]),
        points=drive.points[kept],
        point_heights=None if drive.point_heights is None else drive.point_heights[kept],
        **{name: own[owner[starts]] for name in names if (own := getattr(drive, name)) is not None},
    )
    return parts.of_detections(np.diff(parts.offsets) > 1)


def path_of(drive: Drive) -> Float[np.ndarray, "frames 3"]:
    """The drive's positions and heights, which are NaN where it has none."""
    heights = np.full(len(drive.poses), np.nan) if drive.heights is None else drive.heights
    return np.c_[drive.poses[:, :2], heights]


def world_points(drive: Drive) -> Float[np.ndarray, "points 3"]:
    """The detections' points in the world. Their heights are NaN where they or the poses have none."""
    frame = drive.frame_of.repeat(np.diff(drive.offsets))
    z = path_of(drive)[frame, 2] + (np.nan if drive.point_heights is None else drive.point_heights)
    return np.c_[to_world_from(drive.points, drive.poses, frame), z]


class Samples(NamedTuple):
    """Points along detections, each in the axes of its frame's pose."""

    local: Float[np.ndarray, "n 2"]
    steps: Float[np.ndarray, "n 2"]  # along the detection, with the length that the sample stands for
    frames: Int[np.ndarray, "n"]
    classes: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]  # the detection's relative score, squared
    detections: Int[np.ndarray, "n"]
    heights: Float[np.ndarray, "n"]  # above the pose; a point that has none lies on the road's slope
    rises: Float[np.ndarray, "n"]  # above that slope

    def where(self, kept: Bool[np.ndarray, "n"]) -> "Samples":
        return Samples(*(column.compress(kept, 0) for column in self))

    def in_world(self, drive: Drive) -> Float[np.ndarray, "n 3"]:
        z = self.heights + path_of(drive)[self.frames, 2]
        return np.c_[to_world_from(self.local, drive.poses, self.frames), z]


def midpoints(drive: Drive, spacing: float, frames: Bool[np.ndarray, "frames"] | None = None) -> Samples:
    """A sampled drive's detections, of all frames or of some, in steps of about `spacing` metres."""
    chosen = np.arange(len(drive.classes)) if frames is None else np.flatnonzero(frames[drive.frame_of])
    fine = np.diff(drive.offsets)[chosen] - 1
    coarse = np.ceil(fine * min(SPACING / spacing, 1) - 1e-6).astype(int)
    owner, rank = ragged_range(coarse)
    first, last = (drive.offsets[chosen][owner] + n * fine[owner] // coarse[owner] for n in (rank, rank + 1))
    start, end = drive.points.take(first, 0), drive.points.take(last, 0)  # Indexing rows is much slower.
    local, detection, z = (start + end) / 2, chosen[owner], drive.point_heights
    frame, weights = drive.frame_of[detection], relative_scores(drive.scores[chosen])[owner] ** 2
    road = 0.0 if drive.heights is None else grades(path_of(drive))[frame] * local[:, 0]
    rise = np.zeros(len(first)) if z is None else np.nan_to_num((z[first] + z[last]) / 2 - road)
    kept = (View.of_ranges(drive.ranges).depth_from(frame, local) > -RANGE_MARGIN) & (weights > 0)
    classes = drive.classes[detection]
    return Samples(local, end - start, frame, classes, weights, detection, road + rise, rise).where(kept)
