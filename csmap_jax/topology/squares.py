"""Holds a large area's tracks in a temporary file, square by square, so that memory does not grow with it."""

import pickle
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import IO, Any

import numpy as np
from jaxtyping import Bool

from csmap_jax.geometry import chains
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import Track, earliest

Square = tuple[int, int]
_MAX_COORDINATE = 1e8  # Metres.


class Shelf:
    """Lists of items by square, in a file that only this process can reach, or with no `file` in memory."""

    def __init__(self, file: IO[bytes] | None):
        self._file = file
        self._entries: defaultdict[Square, list[Any]] = defaultdict(list)

    def __iter__(self) -> Iterator[Square]:
        return iter(sorted(self._entries))

    def add(self, square: Square, item: Any) -> None:
        if self._file is not None:
            offset = self._file.seek(0, 2)
            pickle.dump(item, self._file)
        self._entries[square].append(item if self._file is None else offset)

    def read(self, square: Square) -> list[Any]:
        if self._file is None:
            return self._entries.get(square, [])
        items = []
        for offset in self._entries.get(square, ()):
            self._file.seek(offset)
            items.append(pickle.load(self._file))
        return items


@dataclass(frozen=True)
class Squares:
    """Squares of `size` metres, each with the tracks in it and around it. An infinite one holds them all."""

    size: float
    anchor: np.ndarray  # The origin of all grids.
    tracks: Shelf
    traffic: Shelf  # For what is made of each square's tracks.

    @property
    def whole(self) -> bool:
        return self.size == np.inf

    def of(self, xy: np.ndarray) -> Square:
        return (0, 0) if self.whole else (int(xy[0] // self.size), int(xy[1] // self.size))

    def owns(self, square: Square, points: Points) -> Bool[np.ndarray, "n"]:
        return np.ones(len(points), bool) if self.whole else (points // self.size == square).all(axis=1)


@contextmanager
def in_squares(tracks: Iterable[Track], size: float, halo: float) -> Iterator[Squares]:
    """`tracks` is iterated twice.

    A site that fits into one square is held whole, and its grids start where its earliest track does, so
    its result does not depend on where (0, 0) lies. A larger area's grids start at (0, 0), so that no
    new track can move them.
    """
    low, high, start = np.full(2, np.inf), np.full(2, -np.inf), earliest([])
    for track in tracks:
        if len(points := _finite(track.xy)):
            low, high = np.minimum(low, points.min(axis=0)), np.maximum(high, points.max(axis=0))
            time = 0.0 if track.times is None else float(track.times[0])
            x, y = points[0].tolist()
            start = min(start, (time if np.isfinite(time) else np.inf, "", x, y))
    if (high - low).max() <= size:
        squares = Squares(np.inf, np.array(start[2:]), Shelf(None), Shelf(None))
        for number, track in enumerate(tracks):
            squares.tracks.add((0, 0), (number, track))
        yield squares
        return
    with tempfile.TemporaryFile() as file:
        squares = Squares(size, np.zeros(2), Shelf(file), Shelf(file))
        for number, track in enumerate(tracks):
            for square, part in _parts(track, size, halo):
                squares.tracks.add(square, (number, part))
        yield squares


def _finite(xy: Points) -> Points:
    return (
        xy if np.abs(xy).max(initial=0) < _MAX_COORDINATE else xy[(np.abs(xy) < _MAX_COORDINATE).all(axis=1)]
    )


def _parts(track: Track, size: float, halo: float) -> Iterator[tuple[Square, Track]]:
    """Each visit of a track to a square or its halo. A few wild fixes do not end a visit."""
    points = _finite(track.xy)
    spans = np.unique(np.hstack([points - halo, points + halo]) // size, axis=0).astype(int).tolist()
    squares = {square for i, j, k, m in spans for square in product(range(i, k + 1), range(j, m + 1))}
    for square in sorted(squares):
        inside = (np.abs(track.xy - np.add(square, 0.5) * size) <= size / 2 + halo).all(axis=1)
        for run in chains.runs(np.convolve(inside, np.ones(5))[2:-2] > 0):
            if inside[run].sum() > 1:
                yield square, _cut(track, run)


def _cut(track: Track, run: slice) -> Track:
    columns: dict[str, Any] = {name: getattr(track, name) for name in ("xy", "times", "observed")}
    return replace(track, **{name: values[run] for name, values in columns.items() if values is not None})
