"""Random routes over an HD map's lane centerlines."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Chain, length, spread
from csmap_jax.records import VectorMap

_JOIN = 0.25  # A lane follows another that ends this close to its start.
_LOOKAHEAD = 8  # Lanes.
_STREET_LENGTH = 25.0
_BLOCK = 50.0


@dataclass(frozen=True, eq=False)
class LaneNetwork:
    lanes: list[Chain]  # with a third column if the map has heights
    lengths: Float[np.ndarray, "lanes"]
    successors: list[list[int]]
    appeal: Float[np.ndarray, "lanes"]  # Zero on closed streets, and low towards dead ends.
    start_odds: Float[np.ndarray, "lanes"]  # Cumulative.


def lane_network(rng: np.random.Generator, town: VectorMap, closed_share: float) -> LaneNetwork:
    lanes = [line.xyz for line in town.lines if line.class_name == "centerline" and length(line.points) > 0.5]
    if not lanes:
        raise CsmapError("the map has no centerlines for a fleet to drive along")
    lengths = np.array([length(lane) for lane in lanes])
    lanes = lanes if all(np.isfinite(lane).all() for lane in lanes) else [lane[:, :2] for lane in lanes]
    successors = KDTree([lane[0, :2] for lane in lanes]).query_ball_point([x[-1, :2] for x in lanes], _JOIN)
    # A street's lanes have their middles close together, so closing by block closes them all.
    middles = np.array([spread(lane, 3)[1, :2] for lane in lanes])
    _, block = np.unique(middles // _BLOCK, axis=0, return_inverse=True)
    is_open = (rng.random(block.max() + 1)[block] >= closed_share) | (lengths < _STREET_LENGTH)
    if not is_open.any():
        raise CsmapError("every street is closed: lower simulation.closed_share")
    ahead = np.zeros(len(lanes))
    for _ in range(_LOOKAHEAD):
        ahead = is_open * (lengths + [max(ahead[following], default=0.0) for following in successors])
    appeal = np.minimum(ahead, 80.0) ** 3
    appeal *= [
        1 + 9 * (np.ptp(lane[:, 2:], axis=0) > 5).sum() for lane in lanes
    ]  # A flyover is the quick way.
    return LaneNetwork(lanes, lengths, list(successors), appeal, np.cumsum(appeal * lengths))


def random_route(rng: np.random.Generator, network: LaneNetwork, distance: float) -> tuple[Chain, float]:
    """A path, and a start along it that leaves `distance` to go unless the road ends first."""
    lane = int(np.searchsorted(network.start_odds, rng.random() * network.start_odds[-1], side="right"))
    start = rng.uniform(0, 0.7) * network.lengths[lane]
    route, total = [lane], network.lengths[lane]
    while total < start + distance:
        following = network.successors[route[-1]]
        appeal = network.appeal[following]
        if not appeal.any():
            break
        route.append(rng.choice(following, p=appeal / appeal.sum()))
        total += network.lengths[route[-1]]
    return np.concatenate([network.lanes[lane] for lane in route]), start
