"""Random routes over an HD map's lane centerlines."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Chain, length, spread
from csmap_jax.records import VectorMap

_JOIN = 0.25  # A lane follows another that ends this close to its start.
_LOOKAHEAD = 8  # lanes
_STREET_LENGTH, _BLOCK = 25.0, 50.0  # metres


class LaneNetwork(NamedTuple):
    lanes: list[Chain]  # with a third column if the map has heights
    lengths: np.ndarray
    successors: list[list[int]]
    appeal: Float[np.ndarray, "lanes"]  # the odds that a driver turns into each

    def walk(self, rng: np.random.Generator, first: int, distance: float) -> list[Chain]:
        """Lanes from `first` on that add up to `distance`, unless the road ends sooner."""
        route, total = [first], self.lengths[first]
        while total < distance and (odds := self.appeal[self.successors[route[-1]]]).any():
            route.append(rng.choice(self.successors[route[-1]], p=odds / odds.sum()))
            total += self.lengths[route[-1]]
        return [self.lanes[lane] for lane in route]


def lane_network(rng: np.random.Generator, town: VectorMap, closed_share: float) -> LaneNetwork:
    """A mapping fleet's network. It shuns closed streets and dead ends, and favours a flyover."""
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
    climbs = [(np.ptp(lane[:, 2:], axis=0) > 5).any() for lane in lanes]
    return LaneNetwork(lanes, lengths, list(successors), np.minimum(ahead, 80) ** 3 * np.where(climbs, 10, 1))


def random_route(rng: np.random.Generator, network: LaneNetwork, distance: float) -> tuple[Chain, float]:
    """A path, and a start along it that leaves `distance` to go unless the road ends first."""
    odds = network.appeal * network.lengths
    lane = rng.choice(len(odds), p=odds / odds.sum())
    start = rng.uniform(0, 0.7) * network.lengths[lane]
    return np.concatenate(network.walk(rng, lane, start + distance)), start
