"""Cuts drives into short segments, and fuses each segment's detections into a small local map."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.poses import to_local, to_local_from
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import CLASSES, Drive, MapLine
from csmap_jax.vector import screening
from csmap_jax.vector.sampling import range_weight, sample_drive
from csmap_jax.vector.views import learn_views

SPACING = 1.5  # metres between a local map's landmarks
_CELL = 1.0  # metres: the spacing of samples, and the cells in which they are first averaged
_LINE_WIDTH = 0.5  # standard deviation of detections about their line, in metres
_HALF_WEIGHT_RANGE = (15.0, 10.0)
_EXTRA_EXPOSURE = (
    0.05  # as a share of the segment's frames; lowers the weight of what was seen only from afar
)
_MIN_WEIGHT = 0.12
_MAX_FRAMES = 12  # of a segment; more add time and little accuracy
_COVERAGE_CELL, _COVERAGE_CELLS = 3.0, 20  # metres, and cells to each side of the middle
_APART = 1e3  # a distance that separates groups in a k-d tree


class Landmarks(NamedTuple):
    """Oriented points on the lines of local maps, sorted by segment. Planar vectors are complex numbers."""

    segment: Int[np.ndarray, "n"]
    classes: Int[np.ndarray, "n"]
    position: np.ndarray  # by the given poses, relative to the origin
    normal: np.ndarray  # of unit length; its sign means nothing
    lever: np.ndarray  # from the vehicle to the point, averaged over the frames that detected it
    age: Float[np.ndarray, "n"]  # the mean time of those frames less the segment's, in seconds
    weight: Float[np.ndarray, "n"]  # metres of line, times the share of the frames that detected it

    def tree_points(self) -> Float[np.ndarray, "n 3"]:
        """Coordinates in which only landmarks of one segment and class are near each other."""
        return tree_points(self.position, self.segment, self.classes)


@dataclass(frozen=True, eq=False)
class Segments:
    """Stretches of drives over which the pose error is nearly constant, in order of drive and time.

    A base map, if there is one, is one more segment, whose drive is -1 and whose sigma is 0.
    """

    names: list[str]  # of the drives
    landmarks: Landmarks
    drive: Int[np.ndarray, "segments"]
    time: Float[np.ndarray, "segments"]
    travelled: Float[np.ndarray, "segments"]  # metres from the start of the drive
    sigma: Float[np.ndarray, "segments"]  # stated position error, or NaN
    priority: Int[np.ndarray, "segments"]  # a pseudo-random number for each drive
    middle: np.ndarray  # the vehicle's position half way along, as a complex number
    coverage: Float[np.ndarray, "segments cells cells"]  # how well it saw the ground around that, from 0 to 1

    def visibility(
        self, segment: Int[np.ndarray, "..."] | int, position: np.ndarray
    ) -> Float[np.ndarray, "..."]:
        """How well each segment saw each position, from 0 to 1. A base map covers everything."""
        cell = (position - self.middle[segment]) / _COVERAGE_CELL + _COVERAGE_CELLS * (1 + 1j)
        x, y = (np.clip(axis, 0, 2 * _COVERAGE_CELLS - 1e-6) for axis in (cell.real, cell.imag))
        i, j, flat, width = x.astype(int), y.astype(int), self.coverage.reshape(-1), self.coverage.shape[2]
        at = (segment * width + i) * width + j
        low, high = (flat[k] + (y - j) * (flat[k + 1] - flat[k]) for k in (at, at + width))
        return low + (x - i) * (high - low)

    def with_base_moved(self, shift: Float[np.ndarray, "2"]) -> "Segments":
        moved = self.landmarks.position + complex(*shift) * (self.drive[self.landmarks.segment] < 0)
        return replace(self, landmarks=self.landmarks._replace(position=moved))

    @cached_property
    def bounds(self) -> Int[np.ndarray, "_bounds"]:
        """Segment i has the landmarks from bounds[i] up to bounds[i + 1]."""
        return np.searchsorted(self.landmarks.segment, np.arange(len(self.drive) + 1))

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.landmarks.tree_points(), balanced_tree=False)


def tree_points(position: np.ndarray, segment: np.ndarray, classes: np.ndarray) -> Float[np.ndarray, "n 3"]:
    return np.column_stack([position.real, position.imag, _APART * (segment * len(CLASSES) + classes)])


def cut_segments(
    drives: Iterable[Drive], base: Sequence[MapLine], settings: AlignmentSettings
) -> Segments | None:
    """The segments of all drives, in order of their names. None if no drive has a usable frame."""
    parts, origin = [], None
    for drive in drives:
        if (usable := screening.usable_frames(drive)).any():
            drive = drive.of_frames(usable)
            origin = drive.poses[0, :2].round() if origin is None else origin
            parts.append(_of_drive(drive, origin, settings))
    if origin is None:
        return None
    parts.sort(key=lambda part: (part.names, part.time[0]))
    if lines := [line for line in base if line.class_name in CLASSES and polyline.length(line.points) > 0]:
        parts.append(_of_base(lines, origin))
    firsts = np.cumsum([0] + [len(part.drive) for part in parts])
    landmarks = (
        p.landmarks._replace(segment=p.landmarks.segment + n) for p, n in zip(parts, firsts, strict=False)
    )

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    return Segments(
        names=[name for part in parts for name in part.names],
        landmarks=Landmarks(*(np.concatenate(column) for column in zip(*landmarks, strict=True))),
        drive=np.concatenate([np.where(part.drive < 0, -1, number) for number, part in enumerate(parts)]),
        **{name: joined(name) for name in ("time", "travelled", "sigma", "priority", "middle", "coverage")},
    )


def _of_drive(drive: Drive, origin: Float[np.ndarray, "2"], settings: AlignmentSettings) -> Segments:
    times, poses = np.maximum.accumulate(np.nan_to_num(drive.times)), (drive.poses - [*origin, 0]).round(6)
    travelled = polyline.arc_length(poses[:, :2])
    segment = _segment_of(times, travelled, settings)
    counts = np.bincount(segment)
    first = np.cumsum(counts) - counts
    taken = np.minimum(counts, _MAX_FRAMES)
    owner, rank = ragged_range(taken)
    frames = first[owner] + ((rank + 0.5) * counts[owner] / taken[owner]).astype(int)
    view = learn_views([drive])[0]
    key_frames = first[:, None] + (counts[:, None] * np.linspace(0.1, 0.9, 5)).astype(int)
    sigmas = np.full(len(times), np.nan) if drive.sigmas is None else drive.sigmas
    stated = np.isfinite(sigmas) & (sigmas >= 0)
    with np.errstate(invalid="ignore"):
        sigma = np.bincount(segment, np.where(stated, sigmas, 0)) / np.bincount(segment, stated)
    time = times[0] + np.bincount(segment, times - times[0]) / counts
    return Segments(
        names=[drive.name],
        landmarks=_fuse(drive, poses, times - time[segment], view, segment, frames),
        drive=np.zeros(len(counts), int),
        time=time,
        travelled=travelled[key_frames[:, 2]],
        sigma=sigma,
        priority=np.full(len(counts), zlib.crc32(drive.name.encode(errors="replace"))),
        middle=poses[key_frames[:, 2], :2] @ [1, 1j],
        coverage=np.stack([_coverage(poses[own], view[own]) for own in key_frames]),
    )


def _segment_of(
    times: np.ndarray, travelled: np.ndarray, settings: AlignmentSettings
) -> Int[np.ndarray, "frames"]:
    """Divides each unbroken run of frames evenly. Frames with one time stay together."""
    steps = np.maximum(np.diff(times) / settings.segment_time, np.diff(travelled) / settings.segment_length)
    steps = np.r_[0, np.where(np.diff(times) > 0, steps, 0)]
    run, progress = np.cumsum(steps > 1), np.cumsum(np.where(steps > 1, 0, steps))
    progress -= progress[np.searchsorted(run, run)]
    total = progress[np.searchsorted(run, run, "right") - 1] + 1e-6
    part = np.floor(progress / total * np.ceil(total - 0.2).clip(1) + 1e-9)
    return np.r_[0, np.cumsum((np.diff(run) != 0) | (np.diff(part) != 0))].astype(int)


def _of_base(lines: Sequence[MapLine], origin: Float[np.ndarray, "2"]) -> Segments:
    curves = [polyline.resample(line.points - origin, SPACING) @ [1, 1j] for line in lines]
    position = np.concatenate([(curve[1:] + curve[:-1]) / 2 for curve in curves])
    steps = np.concatenate([np.diff(curve) for curve in curves])
    classes = np.repeat([CLASSES.index(line.class_name) for line in lines], [len(c) - 1 for c in curves])
    normal, zero = 1j * np.exp(1j * np.angle(steps)), np.zeros(1)
    landmarks = Landmarks(
        0 * classes, classes, position, normal, 0 * position, 0.0 * classes, 0.7 * np.abs(steps)
    )
    coverage = np.ones((1, 2 * _COVERAGE_CELLS + 1, 2 * _COVERAGE_CELLS + 1), np.float32)
    return Segments(
        [],
        landmarks,
        np.full(1, -1),
        zero,
        zero,
        zero,
        np.zeros(1, int),
        0j * zero,
        coverage,
    )


def _coverage(poses: Float[np.ndarray, "frames 3"], view: View) -> Float[np.ndarray, "cells cells"]:
    """The weight that a landmark would get in each cell, if all of these frames detected it."""
    axis = _COVERAGE_CELL * np.arange(-_COVERAGE_CELLS, _COVERAGE_CELLS + 1)
    cells = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1) + poses[len(poses) // 2, :2]
    local = to_local(cells[None], poses[:, None, None])
    inside = np.clip(0.5 + view.depth(local) / _COVERAGE_CELL, 0, 1)
    exposure = (inside * range_weight(local[..., 0], local[..., 1], _HALF_WEIGHT_RANGE)).mean(0)
    return np.pad((exposure / (exposure + _EXTRA_EXPOSURE))[1:-1, 1:-1], 1).astype(np.float32)


def _fuse(
    drive: Drive,
    poses: Float[np.ndarray, "frames 3"],
    ages: Float[np.ndarray, "frames"],
    view: View,
    segment: Int[np.ndarray, "frames"],
    frames: Int[np.ndarray, "chosen"],
) -> Landmarks:
    """Averages the samples in cells, moves each mean onto the ridge of its line, and averages again."""
    chosen: Bool[np.ndarray, "frames"] = np.isin(np.arange(len(poses)), frames)
    found = sample_drive(drive, chosen, _CELL)
    turn = np.exp(1j * poses[:, 2])[found.frames]
    lever, steps = (turn * (vectors[:, 0] + 1j * vectors[:, 1]) for vectors in (found.local, found.steps))
    weight = (
        found.weights * np.abs(steps) * range_weight(found.local[:, 0], found.local[:, 1], _HALF_WEIGHT_RANGE)
    )
    position, normal = (poses[:, :2] @ [1, 1j])[found.frames] + lever, 1j * np.sign(steps)
    samples = Landmarks(
        segment[found.frames], found.classes, position, normal, lever, ages[found.frames], weight
    )
    corner = poses[0, :2] @ [1, 1j] + 0.37 + 0.37j  # The cells move with the drive.
    fused = _averaged(_onto_ridges(_averaged(samples, _CELL, corner)), SPACING, corner)

    bounds = np.searchsorted(segment[frames], np.arange(segment[-1] + 2))
    row, rank = ragged_range(np.diff(bounds)[fused.segment])
    frame = frames[bounds[fused.segment[row]] + rank]
    local = to_local_from(fused.position[row].view(float).reshape(-1, 2), poses, frame)
    seen = range_weight(local[:, 0], local[:, 1], _HALF_WEIGHT_RANGE) * (
        view.depth_from(frame, local) > -_CELL
    )
    weight = np.minimum(fused.weight / np.bincount(row, seen + _EXTRA_EXPOSURE, len(fused.weight)), SPACING)
    return Landmarks(*(column[weight > _MIN_WEIGHT] for column in fused._replace(weight=weight)))


def _averaged(points: Landmarks, cell: float, corner: complex) -> Landmarks:
    """One weighted mean for each segment, class and cell."""
    cells = (points.position - corner) / cell
    x, y = (np.floor(axis).astype(np.int64) % 2**16 for axis in (cells.real, cells.imag))
    keys = ((points.segment * len(CLASSES) + points.classes) << 32) + (x << 16) + y
    keys, group = np.unique(keys, return_inverse=True)
    weight = np.bincount(group, points.weight, len(keys)) + 1e-12

    def mean(values: np.ndarray) -> np.ndarray:
        real, imaginary = (
            np.bincount(group, points.weight * v, len(keys)) for v in (values.real, values.imag)
        )
        return (real + 1j * imaginary) / weight

    doubled = mean(points.normal**2)  # Doubling the angle removes the normals' signs.
    segment, classes = np.divmod(keys >> 32, len(CLASSES))
    normal = np.exp(0.5j * np.angle(doubled))
    age = np.bincount(group, points.weight * points.age, len(keys)) / weight
    return Landmarks(
        segment, classes, mean(points.position), normal, mean(points.lever), age, weight * np.abs(doubled)
    )


def _onto_ridges(points: Landmarks) -> Landmarks:
    """Mean shift along each point's normal, among the parallel points around it."""
    first, second = (
        KDTree(points.tree_points(), balanced_tree=False).query_pairs(SPACING, output_type="ndarray").T
    )
    own = np.arange(len(points.weight))
    this, other = np.r_[first, second, own], np.r_[second, first, own]
    across = ((points.position[other] - points.position[this]) * points.normal[this].conj()).real
    parallel = np.square((points.normal[other] * points.normal[this].conj()).real)
    pull = points.weight[other] * np.square(np.square(parallel))
    shift = np.zeros(len(own))
    for _ in range(2):
        kernel = pull * np.exp(-0.5 * ((across - shift[this]) / _LINE_WIDTH) ** 2) + 1e-15
        shift = np.bincount(this, kernel * across, len(own)) / np.bincount(this, kernel, len(own))
    return points._replace(position=points.position + shift * points.normal)
