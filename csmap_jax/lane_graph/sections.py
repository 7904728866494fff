"""Lines and traffic as oriented samples, and that evidence in each bin of the road's cross-sections."""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from csmap_jax.geometry.levels import CLEARANCE, apart
from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import stacked
from csmap_jax.geometry.vectors import normals
from csmap_jax.lane_graph.curves import TURNED, Curves, Poses, lines_of, poses_along
from csmap_jax.lane_graph.traffic import Flow
from csmap_jax.records import VectorMap

_ROAD_REACH = 12.0  # Metres from traffic or paint within which a boundary learns which side is the road.
_ROAD_SPREAD = 20.0  # Metres along the boundary over which that knowledge spreads.
BIN, BINS = 0.5, 56  # Metres, and their number. Bins run from right to left.
WINDOWS = np.array([-16.0, -6.0, 0.0, 6.0, 16.0])  # Metres ahead of a section at which evidence is pooled.
REACH = 26.0  # Metres from a section's middle within which samples count.

_SEED_CELL = 4.0  # Metres. Each cell gets one section for each direction that its samples run in.
_SEED_DIRECTIONS = 8
_KNOTS = np.r_[-REACH, WINDOWS, REACH]
_SPANS = (_KNOTS[2:] - _KNOTS[:-2]) / 2  # The metres of a parallel line that each window sums.


class Kind(enum.IntEnum):
    DIVIDER = 0
    BOUNDARY = 1  # The road is on the left of its heading.
    TRAFFIC = 2
    CROSSING = 3  # On the outline, and at right angles to it.
    PARKED = 4  # These have no heading.


# Each kind of sample, by its heading relative to the section's.
CHANNELS = (
    (Kind.DIVIDER, "parallel"),
    (Kind.DIVIDER, "oblique"),
    (Kind.BOUNDARY, "forward"),
    (Kind.BOUNDARY, "backward"),
    (Kind.BOUNDARY, "oblique"),
    (Kind.TRAFFIC, "forward"),
    (Kind.TRAFFIC, "backward"),
    (Kind.TRAFFIC, "oblique"),
    (Kind.CROSSING, "parallel"),
    (Kind.CROSSING, "oblique"),
    (Kind.PARKED, "any"),
)
Profiles = Float[np.ndarray, "sections bins windows channels"]


class Samples(NamedTuple):
    poses: Float[np.ndarray, "n 5"]
    kinds: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]

    def take(self, index: np.ndarray) -> "Samples":
        return Samples(*(column[index] for column in self))


def gather_samples(vector_map: VectorMap, flow: Flow, parked: Chain) -> Samples:
    """Samples of the map's lines, of the moving traffic and of the places of standing vehicles."""

    def along(name: str, kind: Kind) -> list[Samples]:
        lines = lines_of(vector_map, name)
        return [_samples(poses_along(points), kind, np.sqrt(line.confidence)) for line, points in lines]

    parts = [*along("divider", Kind.DIVIDER), _samples(flow.poses, Kind.TRAFFIC, flow.weights)]
    parts += _directed(along("boundary", Kind.BOUNDARY), np.vstack([part.poses for part in parts]))
    for outline in along("ped_crossing", Kind.CROSSING):
        outline.poses[:, 3:] = normals(outline.poses[:, 3:])
        parts.append(outline)
    parts.append(_samples(np.pad(parked, ((0, 0), (0, 2))), Kind.PARKED, 1.0))
    return Samples(*stacked(parts))


def _samples(poses: Poses, kind: Kind, weights: float | np.ndarray) -> Samples:
    return Samples(poses, np.full(len(poses), kind), np.full(len(poses), weights))


def _directed(boundaries: Sequence[Samples], on_road: Poses) -> Iterator[Samples]:
    """Each boundary in both directions, weighted by the share of nearby road that is then on its left.

    This is what tells an unpainted side street from an island of the same width.
    """
    hits = Curves([part.poses for part in boundaries]).beside(on_road, _ROAD_REACH, 0.7)
    firsts, met = np.cumsum([0, *(len(part.poses) for part in boundaries)]), hits.curve >= 0
    on_right, votes = (hits.cosine > 0) == [True, False], np.zeros((firsts[-1], 2))
    np.add.at(votes, (firsts[hits.curve[met]] + hits.point[met], on_right[met].astype(int)), 1)
    for part, own in zip(boundaries, np.split(np.minimum(votes, 2), firsts[1:]), strict=False):
        road = gaussian_filter1d(own, _ROAD_SPREAD, axis=0, mode="constant").T + 1e-3
        for poses, share in zip((part.poses, part.poses * TURNED), road / road.sum(axis=0), strict=True):
            yield Samples(poses, part.kinds, share * part.weights).take(share > 0.05)


def place_sections(samples: Samples) -> Poses:
    """Sections are centred on samples: one in each cell and direction, lines before traffic."""
    usable = samples.take(samples.kinds != Kind.PARKED)
    poses = usable.poses[np.lexsort((-usable.weights, usable.kinds))]
    directions = np.rint(np.arctan2(poses[:, 4], poses[:, 3]) / np.pi * _SEED_DIRECTIONS) % _SEED_DIRECTIONS
    keys = np.column_stack([poses[:, :2] // _SEED_CELL, directions, np.nan_to_num(poses[:, 2] // CLEARANCE)])
    return poses[np.unique(keys, axis=0, return_index=True)[1]]


def profiles(sections: Poses, samples: Samples) -> Profiles:
    """The evidence around each section, from 0 to 1. A sample is shared among the four nearest cells."""
    result = np.zeros((len(sections), BINS, len(WINDOWS), len(CHANNELS)), np.float32)
    padded, (middles, axes) = (len(sections), BINS + 2, len(_KNOTS)), _complex(sections)
    for kind in Kind:
        some = samples.take(samples.kinds == kind)
        section, sample = near_pairs(sections, KDTree(some.poses[:, :2]), REACH - 1e-3)
        places, headings = _complex(some.poses)
        place, rise = (
            (places[sample] - middles[section]) / axes[section],
            some.poses[sample, 2] - sections[section, 2],
        )
        near = (np.abs(place.imag) < BIN * BINS / 2) & ~apart(rise, np.abs(place))
        section, sample, place = section[near], sample[near], place[near]
        heading = headings[sample] / axes[section]
        ahead, aside, cos, sin = place.real, place.imag, heading.real, heading.imag
        half_turn = np.sign(cos) * sin / (1 + np.abs(cos))  # The tangent of half the angle between the two.
        # On a bend, headings may differ more the further along the road a sample lies.
        parallel = np.exp(-((half_turn / (0.12 + 0.012 * np.abs(ahead))) ** 2))
        shares = {
            "parallel": parallel,
            "forward": parallel * (cos > 0),
            "backward": parallel * (cos < 0),
            "oblique": 1 - parallel,
            "any": np.full(len(ahead), 4.0),  # A vehicle counts as its length of line.
        }
        window = np.interp(ahead, _KNOTS, np.arange(len(_KNOTS)))
        for number, (own, direction) in enumerate(CHANNELS):
            if own == kind:
                used = np.flatnonzero(shares[direction] > 0.05)
                # A parallel sample is carried to the section along a circular arc.
                bend = 0.0 if direction in ("oblique", "any") else ahead[used] * half_turn[used]
                column = np.clip((aside[used] - bend) / BIN + (BINS + 1) / 2, 0, BINS + 0.999)
                weights = some.weights[sample[used]] * shares[direction][used]
                sums = _splat(padded, section[used], column, window[used], weights)
                result[..., number] = sums[:, 1:-1, 1:-1] / _SPANS
    return result / (1 + result)


def _complex(poses: Poses) -> tuple[np.ndarray, np.ndarray]:
    """Places and headings as complex numbers, which a division takes into a section's axes."""
    return poses[:, 0] + 1j * poses[:, 1], poses[:, 3] + 1j * poses[:, 4]


def _splat(
    shape: tuple[int, int, int], section: np.ndarray, u: np.ndarray, v: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Bilinear sums on each section's grid."""
    row, column = u.astype(int), v.astype(int)
    first, u, v = (section * shape[1] + row) * shape[2] + column, u - row, v - column
    cells = np.concatenate([first, first + 1, first + shape[2], first + shape[2] + 1])
    lower, upper = weights * (1 - u), weights * u
    parts = np.concatenate([lower * (1 - v), lower * v, upper * (1 - v), upper * v])
    return np.bincount(cells, parts, np.prod(shape)).reshape(shape)
