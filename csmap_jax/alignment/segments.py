"""Cuts drives into short segments, and fuses each segment's detections into a small local map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, UInt8
from scipy import ndimage

from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.landmarks import SPACING, Landmarks, fused
from csmap_jax.geometry import polyline
from csmap_jax.geometry.levels import CLEARANCE, datum_offset
from csmap_jax.geometry.poses import relative_pose
from csmap_jax.geometry.ragged import group_means
from csmap_jax.records import MapLine
from csmap_jax.records.schema import Schema

_SECONDS, _METRES = 6.0, 40.0  # the longest segment
_TILE = 60.0  # metres of a base map that make one segment
_VIEW = 52  # metres to each side of a segment's anchor
_WIDEST_GAP = 11  # metres between two lines, across which the ground counts as seen


@dataclass(frozen=True, eq=False)
class Segments:
    """In order of drive and time. Tiles of a base map come last, with a drive and an anchor of -1."""

    drive: Int[np.ndarray, "segments"]
    anchor: Int[np.ndarray, "segments"]  # the keyframe in its middle, which carries it
    poses: Float[np.ndarray, "segments 3"]  # the anchor's
    landmarks: Landmarks  # in the anchor's axes

    def at(self, poses: Float[np.ndarray, "frames 3"]) -> "Segments":
        """The segments where these poses of the keyframes put them."""
        return replace(self, poses=np.where(self.anchor[:, None] < 0, self.poses, poses[self.anchor]))

    @cached_property
    def upright(self) -> Landmarks:
        """The landmarks relative to their anchors, but along the world's axes."""
        return self.landmarks.placed(self.poses * [0, 0, 1])

    def seen(self, segment: Int[np.ndarray, "n"], position: np.ndarray) -> Float[np.ndarray, "n"]:
        """How surely each segment would have had a line at a position in its own axes, from 0 to 1."""
        return self.views[segment, *_cells(position * np.exp(1j * self.poses[:, 2])[segment])] / 255

    @cached_property
    def views(self) -> UInt8[np.ndarray, "segments cells cells"]:
        """The ground on and between a segment's lines. Beyond them a wall or a narrow camera may hide it."""
        views, points = np.zeros((len(self.drive), 2 * _VIEW + 1, 2 * _VIEW + 1), np.uint8), self.upright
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
    sizes = np.bincount(segment := np.cumsum(starts) - 1)
    anchor, parts = np.flatnonzero(starts) + sizes // 2, []
    relative = relative_pose(poses, poses[anchor[segment]])
    for own, start in zip(frames.landmarks, frames.starts, strict=True):
        owner, height = segment[start + own.owner], frames.height[start + own.owner] + own.height
        own = replace(own.placed(relative[start:]), owner=owner, height=height)
        parts.append(fused(replace(own, weight=own.weight / sizes[owner])))

    x, y = group_means(base.owner, np.c_[base.position.real, base.position.imag]).T
    tiles = base.placed(-np.c_[x, y, 0 * x])
    parts.append(replace(tiles, owner=base.owner + len(anchor)))
    drive, poses = np.r_[frames.drive[anchor], np.full(len(x), -1)], np.r_[poses[anchor], np.c_[x, y, 0 * x]]
    return Segments(drive, np.r_[anchor, drive[len(anchor) :]], poses, Landmarks.concatenate(parts))


def base_tiles(lines: Sequence[MapLine], schema: Schema, frames: Keyframes) -> Landmarks:
    """A base map's lines of the schema's classes. Each square of each level is an owner."""
    rows = [np.zeros((0, 6))]
    for line in lines:
        if line.class_name in schema.names and polyline.length(line.points) > 0:
            points = polyline.resample(line.xyz - [*frames.origin, 0], SPACING)
            label = np.full(len(points) - 1, schema.index(line.class_name))
            rows.append(np.c_[(points[1:] + points[:-1]) / 2, np.diff(points[:, :2], axis=0), label])
    x, y, z, dx, dy, classes = np.concatenate(rows).T
    owner, step = np.zeros(len(x), int), dx + 1j * dy
    found = Landmarks(owner, classes.astype(int), x + 1j * y, 1j * np.sign(step), np.abs(step), z, 0 * x)
    keys = np.c_[x // _TILE, y // _TILE, np.nan_to_num(z) // CLEARANCE]
    tile = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return replace(found, owner=tile, height=z - _datum(found, frames))[np.argsort(tile, kind="stable")]


def _datum(base: Landmarks, frames: Keyframes) -> float:
    """How far a base map's heights lie above the drives', as those over the geoid and the ellipsoid do."""
    rises, has_heights = [np.zeros(0)], np.isfinite(base.height).any()
    for own, start in zip(frames.landmarks, frames.starts, strict=True) if has_heights else ():
        own = own[::10].placed(frames.given[start:])
        rows, other = base.parallel_to(replace(own, owner=0 * own.owner), 2 * SPACING)
        rises.append(other.height - (frames.height[start + own.owner] + own.height)[rows])
    return datum_offset(np.concatenate(rises))
