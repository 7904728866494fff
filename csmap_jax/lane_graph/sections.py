"""Cross-sections of the road: where they are taken, and the evidence in each lateral bin."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.geometry.levels import CLEARANCE, apart
from csmap_jax.lane_graph.evidence import Kind, Samples

BIN, BINS = 0.5, 56  # Metres, and their number. Bins run from right to left.
WINDOWS = np.array([-16.0, -6.0, 0.0, 6.0, 16.0])  # Metres ahead of a section at which evidence is pooled.
REACH = 26.0  # Metres from a section's middle within which samples count.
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

_SEED_CELL = 4.0  # Metres. Each cell gets one section for each direction that its samples run in.
_SEED_DIRECTIONS = 8
_KNOTS = np.r_[-REACH, WINDOWS, REACH]
_SPANS = (_KNOTS[2:] - _KNOTS[:-2]) / 2  # The metres of a parallel line that each window sums.


def place_sections(samples: Samples) -> Samples:
    """The samples on which sections are centred: one in each cell and direction, lines before traffic."""
    usable = np.flatnonzero(samples.kinds != Kind.PARKED)
    usable = usable[np.lexsort((-samples.weights[usable], samples.kinds[usable]))]
    angles = np.arctan2(samples.headings[usable, 1], samples.headings[usable, 0])
    directions = np.rint(angles / np.pi * _SEED_DIRECTIONS) % _SEED_DIRECTIONS
    bands = np.nan_to_num(samples.z[usable] // CLEARANCE)
    keys = np.column_stack([samples.xy[usable] // _SEED_CELL, directions, bands])
    return samples.take(usable[np.unique(keys, axis=0, return_index=True)[1]])


def profiles(seeds: Samples, samples: Samples) -> Profiles:
    """The evidence around each section, from 0 to 1. A sample is shared among the four nearest cells."""
    result = np.zeros((len(seeds.xy), BINS, len(WINDOWS), len(CHANNELS)), np.float32)
    padded, tree = (len(seeds.xy), BINS + 2, len(_KNOTS)), KDTree(seeds.xy)
    for kind in Kind:
        some = samples.take(samples.kinds == kind)
        pairs = tree.sparse_distance_matrix(KDTree(some.xy), REACH - 1e-3, output_type="ndarray")
        section, sample = pairs["i"], pairs["j"]
        inverse = _complex(seeds.headings).conj()[section]
        place = (_complex(some.xy)[sample] - _complex(seeds.xy)[section]) * inverse
        near = (np.abs(place.imag) < BIN * BINS / 2) & ~apart(
            seeds.z[section] - some.z[sample], np.abs(place)
        )
        section, sample, place = section[near], sample[near], place[near]
        heading = _complex(some.headings)[sample] * inverse[near]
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


def _complex(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, 0] + 1j * vectors[:, 1]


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
