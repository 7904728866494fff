"""The layout of one cross-section, as a semi-Markov conditional random field.

From right to left, a section is a sequence of segments: ground off the road, shoulder, median, and lanes
that run forward or backward. A layout's score is linear in the evidence under each segment and at each
border between two. The model is written for traffic that keeps right: mirror the bins for the other side.
"""

import functools
import json
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.lane_graph.sections import BIN, CHANNELS

VERSION = 1  # Of layout.json.
WIDTHS = np.arange(10, 24)  # Of a lane, in bins: 2.5 to 5.75 m.
STATES = ("off", "shoulder", "median", "forward", "backward")
# The borders that may occur, from right to left. Each also stands for its image under a half turn.
BORDERS = (
    ("off", "shoulder"),
    ("off", "forward"),
    ("off", "backward"),
    ("shoulder", "forward"),
    ("shoulder", "backward"),
    ("forward", "median"),
    ("forward", "forward"),
    ("forward", "backward"),
    ("backward", "forward"),
)
_GAPS = 3  # The first states, whose segments are one bin wide and may repeat.
_EDGE = 3  # Bins at each side of a lane in which its own lines may lie.
_IMPOSSIBLE = -1e4
_TURNED = {"forward": "backward", "backward": "forward"}
_TURNED_CHANNELS = np.array([list(CHANNELS).index(_TURNED.get(name, name)) for name in CHANNELS])


class Weights(NamedTuple):
    """Each row has a weight for every channel, and then a constant."""

    gaps: Float[Array, "3 features"]  # For each metre of off-road ground, shoulder and median.
    lane: Float[Array, "2 features"]  # For each metre inside a forward lane, and at its middle.
    borders: Float[Array, "borders features"]
    widths: Float[Array, "widths"]


@functools.cache
def shipped_weights() -> Weights:
    """The weights that `experiments/fit_lane_layout.py` fitted."""
    stored = json.loads(resources.files(__package__).joinpath("layout.json").read_text("utf-8"))
    return Weights(*(np.array(stored[name], np.float32) for name in Weights._fields))  # type: ignore[arg-type]


@jax.jit
@jax.default_matmul_precision("highest")
def infer_lanes(
    weights: Weights, profiles: Float[Array, "sections bins channels"]
) -> tuple[Float[Array, "sections"], Float[Array, "sections bins 2"]]:
    """Each section's log partition function, and the probability that a lane's middle is in each bin.

    The last axis is for forward and backward lanes. The probabilities are exact marginals: they are the
    gradient of the log partition function with respect to a bonus for a lane centred on that bin.
    """
    bonus = jnp.zeros((*profiles.shape[:2], 2), profiles.dtype)
    return jax.vmap(jax.value_and_grad(_log_partition), (0, None, 0))(bonus, weights, profiles)


def segment_scores(
    weights: Weights, profile: Float[Array, "bins channels"]
) -> tuple[Float[Array, "bins 3"], Float[Array, "bins widths 2"], Float[Array, "bins 5 5"]]:
    """The scores of a gap in each bin, of a lane that ends with it, and of a border just before it."""
    one = jnp.ones((len(profile), 1), profile.dtype)
    views = jnp.stack([jnp.hstack([profile, one]), jnp.hstack([profile[:, _TURNED_CHANNELS], one])], axis=1)
    gaps = BIN * views.mean(axis=1) @ weights.gaps.T

    last = np.arange(len(profile))[:, None]
    inside = jnp.cumsum(BIN * views @ weights.lane[0], axis=0)
    inside = inside[np.maximum(last - _EDGE, 0)] - inside[np.maximum(last - WIDTHS + _EDGE, 0)]
    lanes = inside + _at_middles(views @ weights.lane[1]) + weights.widths[None, :, None]

    between = (views + jnp.concatenate([views[:1], views[:-1]])) / 2
    placement, allowed = _border_table()
    borders = jnp.einsum("bvf,kf,vkij->bij", between, weights.borders, placement) + allowed[None]
    return gaps, lanes, borders


def _at_middles(values: Float[Array, "bins 2"]) -> Float[Array, "bins widths 2"]:
    """The value at the middle of each lane, by its last bin and width. It may lie between two bins."""
    last = np.arange(len(values))[:, None]
    return (values[np.maximum(last - WIDTHS // 2, 0)] + values[np.maximum(last - (WIDTHS - 1) // 2, 0)]) / 2


def _border_table() -> tuple[np.ndarray, np.ndarray]:
    """Which pair of states each border scores, as seen and half turned; and the score of all other pairs."""
    placement = np.zeros((2, len(BORDERS), len(STATES), len(STATES)), np.float32)
    for number, (right, left) in enumerate(BORDERS):
        placement[0, number, STATES.index(right), STATES.index(left)] = 1
        placement[1, number, *(STATES.index(_TURNED.get(name, name)) for name in (left, right))] = 1
    uses = placement.sum(axis=(0, 1))
    repeats = np.diag(np.arange(len(STATES)) < _GAPS)
    return placement / np.maximum(uses, 1), np.where((uses > 0) | repeats, 0, _IMPOSSIBLE).astype(np.float32)


def _log_partition(
    bonus: Float[Array, "bins 2"], weights: Weights, profile: Float[Array, "bins channels"]
) -> Array:
    gaps, lanes, borders = segment_scores(weights, profile)

    def step(
        carry: tuple[Array, Array], scores: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        """`ended` sums the layouts that end before this bin; `begun`, those where a lane began recently."""
        (ended, begun), (gap, lane, border) = carry, scores
        beginning = jax.nn.logsumexp(ended[:, None] + border, axis=0)
        begun = jnp.concatenate([beginning[None, _GAPS:], begun[:-1]])
        whole_lanes = jax.nn.logsumexp(begun[WIDTHS[0] - 1 :] + lane, axis=0)
        return (jnp.concatenate([beginning[:_GAPS] + gap, whole_lanes]), begun), None

    # The section may begin and end in any state, but holds only whole lanes.
    start = jnp.zeros(len(STATES), gaps.dtype), jnp.full((WIDTHS[-1], 2), _IMPOSSIBLE, gaps.dtype)
    (ended, _), _ = jax.lax.scan(step, start, (gaps, lanes + _at_middles(bonus), borders))
    return jax.nn.logsumexp(ended)
