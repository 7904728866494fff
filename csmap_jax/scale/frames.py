"""Frames as a state holds them: a small header, which a run keeps in memory, and detections as bytes."""

import functools
import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.records import Drive, Schema
from csmap_jax.records.drives import if_stated
from csmap_jax.scale.serialisation import pack

HEADER = 10  # values of a frame: time, x, y, yaw, the range's four, sigma and z
TIME, POSE, RANGE, SIGMA, HEIGHT = 0, slice(1, 4), slice(4, 8), 8, 9
_COLUMNS = 5  # values of a detection: class, score, number of points, marking and colour
Load = Callable[[Sequence[int]], Iterable[bytes]]  # the detections of the frames with these ids


class PackedDrive(NamedTuple):
    name: str
    city: str | None
    schema: Schema
    headers: Float[np.ndarray, "frames 10"]
    counts: list[int]  # each frame's number of detections
    contents: list[int]  # a hash of them
    data: list[bytes]  # little-endian float64: two sizes, the detections' columns, the points, and any z


def pack_drive(drive: Drive) -> PackedDrive:
    frames, detections = len(drive.times), len(drive.classes)
    optional = (_or(column, np.nan, frames) for column in (drive.sigmas, drive.heights))
    headers = np.column_stack([np.nan_to_num(drive.times), drive.poses, drive.ranges, *optional])
    paint = (_or(column, 0, detections) for column in (drive.markings, drive.colours))
    classes = _class_codes(drive.schema)[drive.classes]
    columns = np.column_stack([classes, drive.scores, np.diff(drive.offsets), *paint])
    heights = _or(drive.point_heights, np.nan, len(drive.points))
    starts, data = np.searchsorted(drive.frame_of, np.arange(frames + 1)), []
    for first, after in itertools.pairwise(starts.tolist()):
        own = slice(drive.offsets[first], drive.offsets[after])
        z = () if drive.point_heights is None or np.isnan(heights[own]).all() else heights[own]
        parts = (after - first, own.stop - own.start), columns[first:after], drive.points[own], z
        data.append(np.concatenate(parts, axis=None, dtype="<f8").tobytes())
    counts, contents = np.diff(starts).tolist(), [_hash(one, 7) for one in data]
    return PackedDrive(drive.name, drive.city, drive.schema, headers, counts, contents, data)


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames of one city without their detections, sorted by drive and time."""

    city: str | None
    schema: Schema
    names: np.ndarray  # of each frame's drive
    ids: Int[np.ndarray, "frames"]
    counts: Int[np.ndarray, "frames"]
    contents: Int[np.ndarray, "frames"]
    headers: Float[np.ndarray, "frames 10"]

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "Frames":
        columns = (self.names, self.ids, self.counts, self.contents, self.headers)
        return Frames(self.city, self.schema, *(column[rows] for column in columns))

    @property
    def poses(self) -> Float[np.ndarray, "frames 3"]:
        return self.headers[:, POSE]

    @functools.cached_property
    def _bounds(self) -> tuple[Float[np.ndarray, "frames 2"], Float[np.ndarray, "frames 2"]]:
        """The lower and upper corners of a rectangle around what each frame sees."""
        corners = footprints(self.poses, self.headers[:, RANGE]).swapaxes(0, 1).copy()
        return corners.min(axis=0), corners.max(axis=0)

    def by_square(self, lattice: Lattice) -> dict[Square, Int[np.ndarray, "_rows"]]:
        """The rows of the frames whose range reaches into each square or its halo."""
        found = {}
        for square, rows in lattice.touching(*self._bounds).items():
            # Their bounds overlap, so only an axis of the frame can still separate the two rectangles.
            own, half = self.headers[rows], lattice.size / 2 + lattice.halo
            middle, yaw = to_local(np.array(lattice.middle(square)), own[:, POSE]), own[:, POSE][:, 2:]
            reach, limits = half * (np.abs(np.cos(yaw)) + np.abs(np.sin(yaw))), own[:, RANGE]
            meets = ((middle + reach >= limits[:, ::2]) & (middle - reach <= limits[:, 1::2])).all(axis=1)
            if meets.any():
                found[square] = rows[meets]
        return found

    def by_drive(self) -> Iterator[tuple[str, slice]]:
        ends = [0, *(np.flatnonzero(self.names[1:] != self.names[:-1]) + 1).tolist(), len(self)]
        return ((self.names[a], slice(a, b)) for a, b in itertools.pairwise(ends) if b > a)

    def digest(self) -> bytes:
        """Of all that the drives made of these frames depend on."""
        drives = [(name, rows.stop) for name, rows in self.by_drive()]
        return hashlib.sha256(pack([self.city, self.schema, drives, self.contents, self.headers])).digest()


@dataclass(frozen=True, eq=False)
class Drives:
    """The drives of some frames, loaded one at a time, as often as they are iterated."""

    frames: Frames
    load: Load | None = None  # without it, they have no detections

    def __iter__(self) -> Iterator[Drive]:
        for name, rows in self.frames.by_drive():
            data = self.load(self.frames.ids[rows].tolist()) if self.load else ()
            yield _unpacked(name, self.frames[rows], data)


def _unpacked(name: str, frames: Frames, data: Iterable[bytes]) -> Drive:
    columns, points, heights, headers = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)], frames.headers.copy()
    for values in (np.frombuffer(one, "<f8") for one in data):
        middle = 2 + _COLUMNS * int(values[0])
        end = middle + 2 * int(values[1])
        columns.append(values[2:middle])
        points.append(values[middle:end])
        heights.append(values[end:])
    codes, scores, sizes, markings, colours = np.concatenate(columns).reshape(-1, _COLUMNS).T.copy()
    z = (own if len(own) else np.full(len(xy) // 2, np.nan) for own, xy in zip(heights, points, strict=True))
    return Drive(
        name,
        times=headers[:, TIME],
        poses=headers[:, POSE],
        ranges=headers[:, RANGE],
        frame_of=np.repeat(np.arange(-1, len(columns) - 1), [len(own) // _COLUMNS for own in columns]),
        classes=(codes[:, None] == _class_codes(frames.schema)).argmax(axis=1),
        scores=scores,
        offsets=np.r_[0, np.cumsum(sizes.astype(int))],
        points=np.concatenate(points).reshape(-1, 2),
        city=frames.city,
        sigmas=if_stated(headers[:, SIGMA]),
        schema=frames.schema,
        heights=if_stated(headers[:, HEIGHT]),
        point_heights=np.concatenate(list(z)) if any(map(len, heights)) else None,
        markings=markings.astype(int) if markings.any() else None,
        colours=colours.astype(int) if colours.any() else None,
    )


@functools.cache
def _class_codes(schema: Schema) -> np.ndarray:
    """A class is stored as a hash of its name, so a frame's bytes do not depend on what was read with it."""
    return np.array([_hash(name.encode(errors="backslashreplace"), 6) for name in schema.names], float)


def _hash(data: bytes, size: int) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[:size])


def _or(column: np.ndarray | None, unknown: float, size: int) -> np.ndarray:
    """NaN has many bit patterns, and frames are compared by their bytes."""
    return np.full(size, unknown) if column is None else np.where(np.isnan(column), unknown, column)
