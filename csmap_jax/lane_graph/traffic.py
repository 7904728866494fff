"""Tracks as the lane graph reads them: cleaned, sampled where roads are busy, and pooled in cells."""

import itertools
import math
import pickle
import tempfile
import weakref
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.levels import CLEARANCE
from csmap_jax.geometry.polyline import Chain, length
from csmap_jax.geometry.ragged import group_means
from csmap_jax.geometry.vectors import unit, yaw_of
from csmap_jax.lane_graph.cleaning import clean_track
from csmap_jax.lane_graph.curves import Poses, inside_parts, poses_along
from csmap_jax.records import Track
from csmap_jax.records.lanes import with_heights

_CELL, _SECTORS = 0.5, 16  # Metres, and headings. A busy road then costs no more than a quiet one.
_FULL_TRACK = 20.0  # Metres. A shorter track counts in proportion to its length, since it may be false.
_AFTER_JUMP = 0.05  # The weight of a short stretch that follows a jump in position.
_PARKED_EXTENT, _PARKED_FIXES = 4.0, 4  # A standing vehicle stays within these metres for as many fixes.
_STEP_CELL = 6.0  # Metres. Passes are counted as steps between such cells.
_QUIET_SHARE = 0.15  # Of a track. Less than this on quiet ground is taken for noise or a lane change.
_BATCH = 256  # Stretches that are pooled at once.


class Stretch(NamedTuple):
    """A continuous part of one track, with a point about every metre."""

    points: Chain
    vehicles: float = 1.0  # How many it stands for.
    observed: float = 1.0  # The share of its fixes that were measured rather than interpolated.
    own: bool = False  # Driven by a mapping vehicle, so it is no false detection.
    trust: float = 1.0  # The probability that it is no false detection and no error of position.


class Flow(NamedTuple):
    """The metres that were driven in each cell of position and heading."""

    poses: Float[np.ndarray, "cells 5"]
    metres: Float[np.ndarray, "cells"]
    weights: Float[np.ndarray, "cells"]  # The same, with short tracks discounted.
    own: Float[np.ndarray, "cells"]  # Those of mapping vehicles.


class Traffic:
    """The stretches of forward driving. They are kept in a file, so memory grows only with the roads."""

    def __init__(
        self,
        own: Sequence[Track],
        others: Sequence[Track],
        settings: LaneSettings,
        area: shapely.Polygon | None = None,
    ) -> None:
        """`own` are the mapping vehicles. Only the traffic inside the `area` is kept, if there is one."""
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.stretches = self.unusable = self.sparse_steps = self.steps = 0
        standing, passes = [], Counter(step for track in others for step in _steps(track))
        levels = _heights_agree(itertools.chain(own, others))
        weighted = ((track, _stands_for(track, passes, settings.most_passes), False) for track in others)
        for track, vehicles, is_own in itertools.chain(((track, 1.0, True) for track in own), weighted):
            if not vehicles:
                continue
            track = track if is_own or levels else replace(track, heights=None)
            gaps = np.hypot(*np.diff(track.xy, axis=0).T) > settings.max_gap
            self.sparse_steps, self.steps = self.sparse_steps + gaps.sum(), self.steps + len(gaps)
            if len(track.xy) >= _PARKED_FIXES and np.hypot(*np.ptp(track.xy, axis=0)) < _PARKED_EXTENT:
                standing += [] if is_own else [np.median(with_heights(track.xy, track.heights), axis=0)]
            observed = 1.0 if track.observed is None or not len(track.xy) else float(np.mean(track.observed))
            parts = clean_track(track, settings.max_gap, settings.max_jump)
            self.unusable += not parts
            for number, part in enumerate(parts):
                after_jump = number > 0 and not gaps.any() and len(part) < 3 * _FULL_TRACK
                trust = 1.0 if is_own else min(length(part) / _FULL_TRACK, _AFTER_JUMP if after_jump else 1)
                for points in inside_parts(part, area):
                    pickle.dump(Stretch(points, vehicles, observed, is_own, trust), self._file)
                    self.stretches += 1
        self.parked, self.flow = np.reshape(standing, (-1, 3)), pooled(self)

    def __iter__(self) -> Iterator[Stretch]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self.stretches))


def pooled(stretches: Iterable[Stretch]) -> Flow:
    """The flow of these stretches. Cells are fixed in the world, so distant traffic does not move them."""

    def summed(parts: Iterable[np.ndarray]) -> np.ndarray:
        rows = np.concatenate([np.zeros((0, 8)), *parts])
        cell = cells_of(rows[:, :5], _CELL)
        sums = [np.bincount(cell, column) for column in rows.T[5:]]
        return np.column_stack([group_means(cell, rows[:, :5], rows[:, 5]), *sums])

    def rows(stretch: Stretch) -> np.ndarray:
        total, count = length(stretch.points), len(stretch.points)
        shares = stretch.vehicles * total / (count - 1) * np.array([1, stretch.trust, stretch.own])
        return np.hstack([poses_along(stretch.points), np.tile(shares, (count, 1))])

    waiting, parts = iter(stretches), []
    while batch := list(itertools.islice(waiting, _BATCH)):
        parts.append(summed(map(rows, batch)))
    cells = summed(parts)
    return Flow(np.hstack([cells[:, :3], unit(cells[:, 3:5])]), *cells.T[5:])


def cells_of(poses: Poses, size: float) -> np.ndarray:
    """A label for each pose, the same for those in one square, sector of headings and band of heights."""
    sector = np.round(yaw_of(poses[:, 3:5]) * _SECTORS / (2 * np.pi)) % _SECTORS
    x, y = (poses[:, :2] // size).T
    band = np.nan_to_num(poses[:, 2] // (CLEARANCE / 2) % 255, nan=255)
    return np.unique(256 * x + band + 1j * (y * _SECTORS + sector), return_inverse=True)[1]


def _heights_agree(tracks: Iterable[Track]) -> bool:
    """Whether tracks on one road have one height. GNSS heights are metres off, and would stack its lanes."""
    first: dict[complex, float] = {}
    gaps = []
    for track in (track for track in tracks if track.heights is not None):
        cells = dict(zip(_cells(track).tolist(), np.asarray(track.heights).tolist(), strict=True))
        rises = [abs(z - first[cell]) for cell, z in cells.items() if cell in first and not math.isnan(z)]
        gaps += [np.quantile(rises, 0.75)] if len(rises) > 5 else []
        first.update({cell: z for cell, z in cells.items() if cell not in first and not math.isnan(z)})
    close, unclear = np.histogram(gaps, [0, CLEARANCE / 3, CLEARANCE])[0]
    return not gaps or close > 2 * unclear


def _cells(track: Track) -> np.ndarray:
    return np.nan_to_num(track.xy, posinf=0, neginf=0) // _STEP_CELL @ np.array([1, 1j])


def _steps(track: Track) -> set[tuple[complex, complex]]:
    cells = _cells(track)
    moves = np.flatnonzero(cells[1:] != cells[:-1])
    return set(zip(cells[moves].tolist(), cells[moves + 1].tolist(), strict=True))


def _stands_for(track: Track, passes: Counter, most: int) -> float:
    """0 for a track that is left out, and otherwise the inverse of its chance, so that counts stay unbiased.

    The chance falls with the traffic on the quietest part of its way, so a rare turn is always kept.
    """
    traffic = sorted(passes[step] for step in _steps(track)) or [0]
    share = traffic[int(_QUIET_SHARE * len(traffic))] / (most or np.inf)
    # A track's own positions seed its draw, so neither the order nor other places matter.
    return 1.0 if share <= 2 else share * (share * zlib.crc32(track.xy.tobytes()) < 2**32)
