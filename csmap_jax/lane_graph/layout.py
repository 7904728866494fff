"""The cross-section model, a small dilated convolution across the road, and the lanes that it finds."""

import functools
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from jaxtyping import Array, ArrayLike, Float
from scipy.ndimage import maximum_filter1d
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import expit

from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross, normals, unit
from csmap_jax.lane_graph.curves import Poses, advanced, offsets
from csmap_jax.lane_graph.sections import (
    BIN,
    BINS,
    CHANNELS,
    REACH,
    Kind,
    Profiles,
    Samples,
    place_sections,
    profiles,
)
from csmap_jax.lane_graph.tracing import Crests

DILATIONS = (1, 2, 4, 8, 16, 3, 1)
TRUSTED = 8.0  # Metres from a section's middle. Further out, it sees too little of a lane's surroundings.
STEP = BIN / 2  # Metres between the places at which a lane's middle is predicted.
OFFSETS = np.arange(-TRUSTED + STEP / 2, TRUSTED, STEP)  # Of those places, to the left of the middle.
_MARGIN = (BINS - len(OFFSETS) // 2) // 2
_MIRRORED = [0, 1, 3, 2, *range(4, len(CHANNELS))]  # In a mirror, the road is on a boundary's other side.
_TURNED = [0, 1, 3, 2, 4, 6, 5, *range(7, len(CHANNELS))]  # Forward and backward, exchanged.
_BATCH = 64  # Sections in one call, so that there is one compilation.
_HELD = 8 * _BATCH  # Sections whose evidence is gathered at once, at about 0.1 MB each.
HALO = REACH + 2 * TRUSTED + 4  # Metres from a crest within which samples affect it.
_LEAST = 0.15  # The probability below which a lane ends.
_SHIFTS = np.arange(-4, 5)  # Steps to either side in which a lane's middle is looked for.
_ALONG, _ACROSS, _TURN = 2.5, 5.0, 0.25  # Standard deviations of a section's weight: metres, metres, radians.
_PRIOR_WEIGHT = 0.1  # The weight of "no lane", which decides where no section is near.
_PROBES = 128  # Places in the traffic that vote on the driving side.
_ONCOMING = (2.0, 12.0)  # Metres sideways between two vehicles that pass each other.
_DOUBT = 30.0  # Metres of traffic that it takes to overrule the commoner side.


class Weights(NamedTuple):
    embedding: Float[ArrayLike, "inputs width"]
    kernels: Float[ArrayLike, "layers taps width"]  # Three taps of `width` channels each.
    biases: Float[ArrayLike, "layers width"]
    head: Float[ArrayLike, "width 4"]  # Two places in each bin, and two directions.


@functools.cache
def shipped_weights(name: str) -> Weights:
    """The weights that `experiments/lane_model` fitted: "nuscenes" or "open"."""
    data = resources.files(__package__).joinpath("shipped", f"{name}.safetensors").read_bytes()
    return Weights(**{key: part.astype(np.float32) for key, part in safetensors.numpy.load(data).items()})


@jax.jit
@jax.default_matmul_precision("highest")
def lane_logits(
    weights: Weights, evidence: Float[ArrayLike, "sections bins windows channels"]
) -> Float[Array, "sections offsets 2"]:
    """The log-odds of the middle of a forward lane, and of a backward one, at each of `OFFSETS`."""
    embedding, kernels, biases, head = map(jnp.asarray, weights)
    count, bins = np.shape(evidence)[:2]
    x = 4 * jnp.reshape(evidence, (count, bins, -1)) @ embedding
    for kernel, bias, dilation in zip(kernels, biases, DILATIONS, strict=True):
        padded = jnp.pad(x, ((0, 0), (dilation, dilation), (0, 0)))
        taps = jnp.concatenate([padded[:, tap * dilation :][:, :bins] for tap in range(3)], axis=-1)
        x = x + jax.nn.relu(taps @ kernel + bias[None, None])
    return (x[:, _MARGIN:-_MARGIN] @ head).reshape(count, len(OFFSETS), 2) - 2.5  # Most places have no lane.


def lane_probabilities(
    weights: Weights, evidence: Profiles, keeps_left: bool = False
) -> Float[np.ndarray, "sections offsets 2"]:
    """`lane_logits` as probabilities, averaged over a section's two ways of facing along the road."""
    if keeps_left:  # The model's traffic keeps right.
        return lane_probabilities(weights, evidence[:, ::-1, :, _MIRRORED])[:, ::-1]
    both = np.concatenate([evidence, half_turned(evidence)])
    padded = np.pad(both, ((0, -len(both) % _BATCH), (0, 0), (0, 0), (0, 0)))
    batches = [lane_logits(weights, batch) for batch in padded.reshape(-1, _BATCH, *padded.shape[1:])]
    logits = np.concatenate([np.zeros((0, len(OFFSETS), 2), np.float32), *batches])
    ahead, behind = np.split(expit(logits[: len(both)]), 2)
    return (ahead + behind[:, ::-1, ::-1]) / 2


def half_turned(evidence: Profiles) -> Profiles:
    """The profiles of the same sections, facing the other way."""
    return evidence[:, ::-1, ::-1, _TURNED]


def traffic_keeps_left(samples: Samples, weights: Weights) -> bool:
    """True only if the traffic clearly says so.

    Traffic votes by the side on which oncoming traffic passes it. Where there is none, it votes by the side
    under which the lines alone predict its direction.
    """
    traffic = samples.take(samples.kinds == Kind.TRAFFIC)
    probes = traffic.poses[evenly(len(traffic.poses), _PROBES)]
    lines = profiles(probes, samples) * np.array([kind != Kind.TRAFFIC for kind, _ in CHANNELS], np.float32)
    right, left = (
        lane_probabilities(weights, lines, side)[:, np.abs(OFFSETS) < 1].max(axis=1) @ [1, -1]
        for side in (False, True)
    )
    passing = oncoming_on_left(probes, traffic.poses)
    votes = np.where(passing != 0, passing, (right - left) / 2)
    return bool(votes.sum() * np.minimum(traffic.weights, 1).sum() < -_DOUBT * len(probes))


def oncoming_on_left(probes: Poses, traffic: Poses) -> np.ndarray:
    """For each probe, 1 if oncoming traffic passes mostly on its left, -1 on its right, or else 0."""
    probe, other = near_pairs(probes, KDTree(traffic[:, :2]), _ONCOMING[1])
    _, aside, cosine = offsets(probes[probe], traffic[other])
    votes = np.sign(aside) * (cosine < -0.95) * (np.abs(aside) > _ONCOMING[0]) * np.isfinite(aside)
    return np.sign(np.bincount(probe, votes, len(probes)))


def lane_crests(samples: Samples, keeps_left: bool, weights: Weights) -> Crests:
    """Poses in the middle of each probable lane, ranked by that probability."""
    sections = place_sections(samples)
    batches = (profiles(some, samples) for some in np.split(sections, range(_HELD, len(sections), _HELD)))
    lanes = np.concatenate([lane_probabilities(weights, evidence, keeps_left) for evidence in batches])
    total = lanes.sum(axis=-1)
    section, place = np.nonzero((total >= _LEAST) & (total == maximum_filter1d(total, 9, axis=1)))
    poses = sections[section]
    poses[:, :2] += OFFSETS[place, None] * normals(poses[:, 3:])
    crests = _climbed(poses, sections, lanes)
    crests = crests[crests[:, 5] >= _LEAST, :5]
    crests = _climbed(np.vstack([advanced(crests, step) for step in (-1.5, 1.5)]), sections, lanes)
    return crests[crests[:, 5] >= _LEAST]


def _climbed(poses: Poses, sections: Poses, lanes: Float[np.ndarray, "_n offsets 2"]) -> Crests:
    """Moves each pose up to a metre sideways, onto the best lane that runs along it or against it."""
    own, near = near_pairs(poses, KDTree(sections[:, :2]), TRUSTED - 1.25)
    axes, steps = sections[near, 3:], poses[own, :2] - sections[near, :2]
    ahead, aside, cos = (axes * steps).sum(axis=1), cross(axes, steps), (axes * poses[own, 3:]).sum(axis=1)
    weights = np.exp(-((ahead / _ALONG) ** 2 + (aside / _ACROSS) ** 2 + (1 - cos**2) / _TURN**2) / 2)
    weights *= ~apart(poses[own, 2] - sections[near, 2])
    pool = csr_array((weights, (own, np.arange(len(own)))), (len(poses), len(own)))
    signs = np.where(cos < 0, -1, 1)
    bins = ((aside + TRUSTED) / STEP).astype(int)[:, None] + signs[:, None] * _SHIFTS
    pooled = pool @ lanes.sum(axis=-1)[near[:, None], bins] / (pool.sum(axis=1)[:, None] + _PRIOR_WEIGHT)
    best = np.argmax(pooled - 0.004 * _SHIFTS**2, axis=1)  # Of two equal peaks, a pose stays on its own.
    votes = lanes[near, bins[np.arange(len(own)), best[own]]]
    forward, backward = (pool @ np.where(signs[:, None] > 0, votes, votes[:, ::-1])).T
    probability = np.minimum(pooled[np.arange(len(poses)), best], 1)
    odds = np.log((forward + 0.002 * backward + 1e-9) / (backward + 0.002 * forward + 1e-9))
    xy = poses[:, :2] + STEP * _SHIFTS[best, None] * normals(poses[:, 3:])
    headings = unit(pool @ ((votes.sum(axis=1) * signs)[:, None] * axes))
    return np.column_stack([xy, poses[:, 2], headings, probability, probability * odds])
