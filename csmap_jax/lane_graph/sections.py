"""Cross-sections of the road: where they are taken, and the evidence in each lateral bin."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from csmap_jax.geometry.vectors import cross
from csmap_jax.lane_graph.evidence import Kind, Samples

BIN = 0.25  # Metres.
BINS = 112
OFFSETS = (np.arange(BINS) - (BINS - 1) / 2) * BIN  # Of each bin's middle, to the left of the section's.
REACH = 18.0  # Metres from a section's middle within which samples count.
_SEED_CELL = 3.0  # Metres. Each cell gets one section for each direction that its samples run in.
_SEED_DIRECTIONS = 8


class Channel(NamedTuple):
    """One kind of sample, pooled along the road."""

    kind: Kind
    along: float  # The standard deviation of the pooling window, in metres.
    across: float  # That of the lateral blur.
    direction: str  # parallel, forward, backward, oblique or any, with respect to the section's heading.
    full: float  # The pooled weight that counts as strong evidence.


CHANNELS = {
    "divider": Channel(Kind.DIVIDER, 2.0, 0.3, "parallel", 3.0),
    "divider_far": Channel(Kind.DIVIDER, 8.0, 0.3, "parallel", 10.0),
    "boundary": Channel(Kind.BOUNDARY, 2.0, 0.3, "parallel", 3.0),
    "boundary_far": Channel(Kind.BOUNDARY, 8.0, 0.4, "parallel", 10.0),
    "boundary_oblique": Channel(Kind.BOUNDARY, 3.0, 0.5, "oblique", 2.0),
    "divider_oblique": Channel(Kind.DIVIDER, 3.0, 1.5, "oblique", 3.0),
    "traffic_oblique": Channel(Kind.TRAFFIC, 3.0, 1.5, "oblique", 6.0),
    "crossing": Channel(Kind.CROSSING, 4.0, 0.4, "parallel", 1.5),
    "parked": Channel(Kind.PARKED, 8.0, 0.6, "any", 1.5),
    "forward": Channel(Kind.TRAFFIC, 8.0, 0.5, "forward", 15.0),
    "backward": Channel(Kind.TRAFFIC, 8.0, 0.5, "backward", 15.0),
}


def place_sections(samples: Samples) -> Samples:
    """The samples on which sections are centred: one in each cell and direction, lines before traffic."""
    usable = np.flatnonzero(samples.kinds != Kind.PARKED)
    usable = usable[np.lexsort((-samples.weights[usable], samples.kinds[usable]))]
    angles = np.arctan2(samples.headings[usable, 1], samples.headings[usable, 0])
    directions = np.rint(angles / np.pi * _SEED_DIRECTIONS) % _SEED_DIRECTIONS
    keys = np.column_stack([samples.xy[usable] // _SEED_CELL, directions])
    return samples.take(usable[np.unique(keys, axis=0, return_index=True)[1]])


def profiles(seeds: Samples, samples: Samples) -> Float[np.ndarray, "sections bins channels"]:
    """The evidence in each bin and channel, from 0 to 1. Bins run from right to left."""
    result = np.zeros((len(seeds.xy), BINS, len(CHANNELS)), np.float32)
    tree = KDTree(seeds.xy)
    for kind in Kind:
        some = samples.take(samples.kinds == kind)
        pairs = tree.sparse_distance_matrix(KDTree(some.xy), REACH, output_type="ndarray")
        section, sample = pairs["i"], pairs["j"]
        axis, heading, step = (
            seeds.headings[section],
            some.headings[sample],
            some.xy[sample] - seeds.xy[section],
        )
        ahead, aside = np.einsum("ij,ij->i", step, axis), cross(axis, step)
        cos, sin = np.einsum("ij,ij->i", heading, axis), cross(axis, heading)
        half_turn = np.sign(cos) * sin / (1 + np.abs(cos))  # The tangent of half the angle between the two.
        # On a bend, headings may differ more the further along the road a sample lies.
        parallel = np.exp(-((half_turn / (0.12 + 0.012 * np.abs(ahead))) ** 2))
        shares = {
            "parallel": parallel,
            "forward": parallel * (cos > 0),
            "backward": parallel * (cos < 0),
            "oblique": sin**2,
            "any": 1.0,
        }
        for number, channel in enumerate(CHANNELS.values()):
            if channel.kind == kind:
                # A parallel sample is carried to the section along a circular arc.
                offset = aside if channel.direction in ("oblique", "any") else aside - ahead * half_turn
                bins = np.floor(offset / BIN + BINS / 2).astype(int)
                weight = some.weights[sample] * shares[channel.direction]
                weight *= np.exp(-((ahead / channel.along) ** 2) / 2) * ((bins >= 0) & (bins < BINS))
                sums = np.bincount(section * BINS + bins % BINS, weight, result[..., 0].size)
                spread = channel.across / BIN
                blurred = gaussian_filter1d(sums.reshape(-1, BINS).astype(float), spread, mode="constant")
                result[..., number] = np.tanh(blurred * spread * np.sqrt(2 * np.pi) / channel.full)
    return result
