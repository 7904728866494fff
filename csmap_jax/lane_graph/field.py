"""The probability of a lane between the mapped lines, pooled from the cross-sections, and its crests."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.lane_graph.curves import Poses, advanced, near_pairs, normals
from csmap_jax.lane_graph.driving_side import Side
from csmap_jax.lane_graph.evidence import Samples
from csmap_jax.lane_graph.layout import OFFSETS, STEP, TRUSTED, Weights, lane_probabilities
from csmap_jax.lane_graph.sections import REACH, place_sections, profiles
from csmap_jax.lane_graph.tracing import Crests

HALO = REACH + 2 * TRUSTED + 4  # Metres from a crest within which samples affect it.
_LEAST = 0.25  # The probability below which a lane ends.
_SHIFTS = np.arange(-4, 5)  # Steps to either side in which a lane's middle is looked for.
_ALONG, _ACROSS, _TURN = 2.5, 5.0, 0.25  # Standard deviations of a section's weight: metres, metres, radians.
_PRIOR_WEIGHT = 0.1  # The weight of "no lane", which decides where no section is near.


def lane_crests(samples: Samples, side: Side, weights: Weights) -> Crests:
    """Poses in the middle of each probable lane, ranked by that probability."""
    sections = place_sections(samples)
    if side == "right":
        lanes = lane_probabilities(weights, profiles(sections, samples))
    else:
        axes = sections._replace(xy=sections.xy * [1, -1], headings=sections.headings * [1, -1])
        lanes = lane_probabilities(weights, profiles(axes, samples.mirrored()))[:, ::-1]
    total = lanes.sum(axis=-1)
    section, place = np.nonzero((total >= _LEAST) & (total == maximum_filter1d(total, 9, axis=1)))
    poses = sections.poses[section]
    poses[:, :2] += OFFSETS[place, None] * normals(poses[:, 3:])
    crests = _climbed(poses, sections.poses, lanes)
    crests = crests[crests[:, 5] >= _LEAST, :5]
    crests = _climbed(np.vstack([advanced(crests, step) for step in (-1.5, 1.5)]), sections.poses, lanes)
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
    best = np.argmax(
        pooled - 0.004 * _SHIFTS**2, axis=1
    )  # The penalty keeps a pose on one of two equal peaks.
    votes = lanes[near, bins[np.arange(len(own)), best[own]]]
    forward, backward = (pool @ np.where(signs[:, None] > 0, votes, votes[:, ::-1])).T
    probability = np.minimum(pooled[np.arange(len(poses)), best], 1)
    odds = np.log((forward + 0.002 * backward + 1e-9) / (backward + 0.002 * forward + 1e-9))
    xy = poses[:, :2] + STEP * _SHIFTS[best, None] * normals(poses[:, 3:])
    headings = unit(pool @ ((votes.sum(axis=1) * signs)[:, None] * axes))
    return np.column_stack([xy, poses[:, 2], headings, probability, probability * odds])
