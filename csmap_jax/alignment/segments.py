"""Cuts drives into short segments, and fuses each segment's detections into a small local map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Int, UInt8
from scipy import ndimage

from csmap_jax.alignment.graph import Bodies
from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.landmarks import SPACING, Landmarks
from csmap_jax.alignment.matching import PARALLEL
from csmap_jax.geometry import polyline
from csmap_jax.geometry.levels import CLEARANCE
from csmap_jax.records import MapLine
from csmap_jax.records.schema import Schema

_SECONDS, _METRES = 6.0, 40.0  # the longest segment
_ANCHORS = np.array([1, 3, 5]) / 6  # where in a segment the keyframes lie that carry it
_LINE_WIDTH = 0.5  # standard deviation of detections about their line, in metres
_SURE, _LEAST = 0.3, 0.12  # the mean weight of a metre of line that is surely there; a landmark's least
_TILE = 60.0  # metres of a base map that make one segment
_VIEW = 52  # metres to each side of a segment's centre
_WIDEST_GAP = 11  # metres between two lines, across which the ground counts as seen


@dataclass(frozen=True, eq=False)
class Segments:
    """In order of drive and time. Tiles of a base map come last, with a drive of -1."""

    drive: Int[np.ndarray, "segments"]
    bodies: Bodies
    centre: Complex[np.ndarray, "segments"]  # where the body was when it was fused
    landmarks: Landmarks  # relative to the centre, along the world's axes

    @cached_property
    def bounds(self) -> Int[np.ndarray, "_bounds"]:
        """Segment i has the landmarks from bounds[i] up to bounds[i + 1]."""
        return np.searchsorted(self.landmarks.owner, np.arange(len(self.drive) + 1))

    def seen(self, segment: np.ndarray | int, position: np.ndarray) -> Float[np.ndarray, "..."]:
        """How surely a segment would have had a line at each position in its own axes, from 0 to 1."""
        return self.views[segment, *_cells(position)] / np.float32(255)

    @cached_property
    def views(self) -> UInt8[np.ndarray, "segments cells cells"]:
        """The ground on and between a segment's lines. Beyond them a wall or a narrow camera may hide it."""
        views, points = np.zeros((len(self.drive), 2 * _VIEW + 1, 2 * _VIEW + 1), np.uint8), self.landmarks
        trust = (255 * points.weight / SPACING).clip(0, 255).astype(np.uint8)
        np.maximum.at(views, (points.owner, *_cells(points.position)), trust)
        views = ndimage.maximum_filter(views, _WIDEST_GAP + 2, axes=(1, 2))
        views = ndimage.minimum_filter(views, _WIDEST_GAP, axes=(1, 2))
        views[:, [0, -1]] = views[:, :, [0, -1]] = 0
        return views


def _cells(position: np.ndarray) -> list[np.ndarray]:
    return [(axis + (_VIEW + 0.5)).astype(int).clip(0, 2 * _VIEW) for axis in (position.real, position.imag)]


def cut_segments(frames: Keyframes, poses: Float[np.ndarray, "frames 3"], base: Landmarks) -> Segments:
    """The local maps that these poses give, and the tiles that own the landmarks of `base`."""
    steps = np.maximum(frames.gap / _SECONDS, np.abs(np.diff(poses[:, :2] @ [1, 1j], prepend=0)) / _METRES)
    run, progress = np.cumsum(steps > 1), np.cumsum(np.where(steps > 1, 0, steps))
    progress -= progress[np.searchsorted(run, run)]
    total = progress[np.searchsorted(run, run, "right") - 1] + 1e-6
    part = np.floor(progress / total * np.ceil(total - 0.2).clip(1) + 1e-9)
    starts = (steps > 1) | (np.diff(part, prepend=0) != 0)
    segment, first = np.cumsum(starts) - 1, np.flatnonzero(starts)
    sizes = np.bincount(segment)
    anchors = first[:, None] + (sizes[:, None] * _ANCHORS).astype(int)
    centre = poses[anchors, :2].mean(1)
    relative = poses - np.column_stack([centre, 0 * sizes])[segment]

    parts = []
    for own, start in zip(frames.landmarks, frames.bounds, strict=False):
        owner = segment[start + own.owner]
        parts.append(
            _fused(replace(own.placed(relative[start:]), owner=owner, weight=own.weight / sizes[owner]))
        )
    counts = np.bincount(base.owner)
    tiles = np.array([own.mean() for own in np.split(base.position, counts.cumsum())[:-1]], complex)
    parts.append(replace(base, owner=base.owner + len(first), position=base.position - tiles[base.owner]))
    offset = np.r_[poses[anchors].mean(1) * [0, 0, -1], np.column_stack([tiles.real, tiles.imag, 0 * counts])]
    drive = np.r_[frames.drive[first], np.full(len(tiles), -1)]
    bodies = Bodies(np.pad(anchors, ((0, len(tiles)), (0, 0))), offset, drive >= 0)
    return Segments(drive, bodies, np.r_[centre @ [1, 1j], tiles], Landmarks.concatenate(parts))


def base_tiles(lines: Sequence[MapLine], schema: Schema, frames: Keyframes) -> Landmarks:
    """A base map's lines of the schema's classes. Each square of each level is an owner."""
    rows = [np.zeros((0, 6))]
    for line in lines:
        if line.class_name in schema.names and polyline.length(line.points) > 0:
            heights = np.full(len(line.points), np.nan) if line.heights is None else line.heights
            points = polyline.resample(np.column_stack([line.points - frames.origin, heights]), SPACING)
            label = np.full(len(points) - 1, schema.index(line.class_name))
            rows.append(
                np.column_stack([(points[1:] + points[:-1]) / 2, np.diff(points[:, :2], axis=0), label])
            )
    x, y, z, dx, dy, classes = np.concatenate(rows).T
    keys = np.column_stack([x // _TILE, y // _TILE, np.nan_to_num(z) // CLEARANCE])
    tile, step = np.unique(keys, axis=0, return_inverse=True)[1].ravel(), dx + 1j * dy
    found = Landmarks(
        tile, classes.astype(int), x + 1j * y, 1j * np.exp(1j * np.angle(step)), np.abs(step), z, 0 * x
    )
    return replace(found, height=z - _datum(found, frames))[np.argsort(tile, kind="stable")]


def _datum(base: Landmarks, frames: Keyframes) -> float:
    """How far a base map's heights lie above the drives', as those over the geoid and the ellipsoid do."""
    known, rises = base[np.isfinite(base.height)], [np.zeros(0)]
    known = replace(known, owner=0 * known.owner)
    for own, start in zip(frames.landmarks if len(known.owner) else (), frames.bounds, strict=False):
        own = own[::10].placed(frames.given[start:])
        nearest = known.nearest(replace(own, owner=0 * own.owner), 2 * SPACING)
        own, other = own[nearest >= 0], known[nearest[nearest >= 0]]
        rises.append((other.height - own.height)[np.abs((own.normal * other.normal.conj()).real) > PARALLEL])
    rise = np.concatenate(rises)
    return float(np.nanmedian(rise)) if np.isfinite(rise).any() else 0.0


def _fused(points: Landmarks) -> Landmarks:
    """Averages the samples in cells, moves each mean onto the ridge of its line, and averages again."""
    fused = _averaged(_onto_ridges(_averaged(points, 1.0)), SPACING)
    weight = np.minimum(fused.weight / _SURE, SPACING)
    return replace(fused, weight=weight)[weight > _LEAST]


def _averaged(points: Landmarks, cell: float) -> Landmarks:
    """One weighted mean for each owner, class and cell."""
    cells = (points.position + 0.37 + 0.37j) / cell
    x, y = (np.floor(axis).astype(np.int64) % 2**12 for axis in (cells.real, cells.imag))
    keys = (points.owner << 36) + (points.classes.astype(np.int64) << 24) + (x << 12) + y
    keys, group = np.unique(keys, return_inverse=True)
    weight = np.bincount(group, points.weight, len(keys)) + 1e-12

    def mean(values: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(values):
            return mean(values.real) + 1j * mean(values.imag)
        return np.bincount(group, points.weight * values, len(keys)) / weight

    doubled = mean(points.normal**2)  # Doubling the angle removes the normals' signs.
    normal, position, height, solid = (
        np.sqrt(doubled),
        *map(mean, (points.position, points.height, points.solid)),
    )
    weight *= np.abs(doubled)
    return Landmarks(keys >> 36, (keys >> 24) % 2**12, position, np.sign(normal), weight, height, solid)


def _onto_ridges(points: Landmarks) -> Landmarks:
    """Mean shift along each point's normal, among the parallel points around it."""
    first, second = points.tree.query_pairs(SPACING, output_type="ndarray").T
    own = np.arange(len(points.weight))
    this, other = np.r_[first, second, own], np.r_[second, first, own]
    across = ((points.position[other] - points.position[this]) * points.normal[this].conj()).real
    parallel = np.square((points.normal[other] * points.normal[this].conj()).real)
    pull = points.weight[other] * np.square(np.square(parallel))
    shift = np.zeros(len(own))
    for _ in range(2):
        kernel = pull * np.exp(-0.5 * ((across - shift[this]) / _LINE_WIDTH) ** 2) + 1e-15
        shift = np.bincount(this, kernel * across, len(own)) / np.bincount(this, kernel, len(own))
    return replace(points, position=points.position + shift * points.normal)
