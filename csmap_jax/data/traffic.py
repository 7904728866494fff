"""Simulated vehicle tracks over an HD map's centerlines, with the faults of real ones."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from csmap_jax.data.fleet_routes import LaneNetwork
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Points, arc_length, interpolate, resample, tangents
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import cross
from csmap_jax.lane_graph.curves import following_lanes
from csmap_jax.records import Track, VectorMap

_INTERVAL = 0.1
_MAX_TRIP = 600  # Metres.
_EARLY_MERGES = 0.7  # The share of drivers who leave a lane that ends before its taper.
_CHANGE = 25  # Metres that a lane change takes.


def simulate_tracks(
    town: VectorMap,
    seed: int = 0,
    count: int = 400,
    *,
    lane_change_share: float = 0.15,
    broken_share: float = 0.2,
    fault_share: float = 0.04,
    turn_spread: float = 1.0,
    noise: float = 0.08,
) -> list[Track]:
    """Tracks at 10 Hz of vehicles that drive the map's centerlines, with very uneven traffic between routes.

    Args:
        town: A map with directed centerlines, in metres. Most drivers leave a line early, by changing lanes,
            if it has the property `lane_ends`.
        seed: Seeds every random choice.
        count: The number of vehicles. They wander within their lane, and some stop for a while.
        lane_change_share: The probability of a lane change in each 200 m.
        broken_share: The share of vehicles whose track is split in two by a gap.
        fault_share: The share of tracks that are parked, reverse or jump.
        turn_spread: The standard deviation of how wide or tight drivers take a turn, in metres.
        noise: The standard deviation of the white noise on each fix, in metres.
    """
    if seed < 0 or count < 0:
        raise CsmapError(f"the seed and the number of tracks cannot be negative: got {seed} and {count}")
    rng = np.random.default_rng(seed)
    roads, tracks = _Roads(rng, town), []
    for number in range(count):
        first = rng.choice(len(roads.start_odds), p=roads.start_odds)
        path = roads.trip(first, 0)
        if roads.ending[first] and rng.random() < _EARLY_MERGES:
            path = roads.change_lane(path)
        for _ in range(1 + len(path) // 200):
            if rng.random() < lane_change_share:
                path = roads.change_lane(path)
        xy = _drive(rng, _with_style(rng, path, turn_spread))
        if rng.random() < fault_share:
            xy = _with_fault(rng, xy)
        xy = xy + rng.normal(0, noise, xy.shape)
        times = 2.0 * number + _INTERVAL * np.arange(len(xy))
        parts = {"": slice(None)}
        if rng.random() < broken_share and len(xy) >= 20:
            cut, gap = (rng.uniform([0.25, 0], [0.65, 0.1]) * len(xy)).astype(int)
            parts = {"a": slice(cut), "b": slice(cut + gap, None)}
        tracks += [Track(f"{number}{name}", xy[part], times[part]) for name, part in parts.items()]
    return tracks


class _Roads:
    """A map's lanes, with a point about every metre."""

    def __init__(self, rng: np.random.Generator, town: VectorMap) -> None:
        lines = [line for line in town.lines if line.class_name == "centerline"]
        if not (lanes := [resample(line.points, 1.0) for line in lines]):
            raise CsmapError("the map has no centerlines for traffic to drive along")
        sizes, appeal = np.array([len(lane) for lane in lanes]), np.exp(rng.normal(0, 0.9, len(lanes)))
        self.rng, self.network = rng, LaneNetwork(lanes, sizes - 1, following_lanes(lanes), appeal)
        self.ending = np.array([bool(line.properties.get("lane_ends")) for line in lines])
        self.positions, (self.lane_of, self.rank) = KDTree(np.concatenate(lanes)), ragged_range(sizes)
        # Most trips begin where a lane does; a few begin anywhere, so that closed loops are driven too.
        odds = appeal.copy()
        odds[[lane for following in self.network.successors for lane in following]] *= 0.02
        self.start_odds = odds / odds.sum()

    def trip(self, lane: int, start: int) -> Points:
        first, *later = self.network.walk(self.rng, lane, start + _MAX_TRIP - 1)
        return np.concatenate([first[start:], *(one[1:] for one in later)])

    def change_lane(self, path: Points) -> Points:
        """Drifts onto a lane that runs alongside, if there is one, and carries on from there."""
        headings = tangents(path)
        for at in self.rng.permutation(max(len(path) - _CHANGE, 0))[:10]:
            near = np.array(self.positions.query_ball_point(path[at], 4.2), int)
            offsets, own = self.positions.data[near] - path[at], path[at : at + _CHANGE]
            beside = (np.abs(cross(headings[at], offsets)) > 2.5) & (np.abs(offsets @ headings[at]) < 0.6)
            for point in self.rng.permutation(near[beside & ~self.ending[self.lane_of[near]]]):
                other = self.trip(self.lane_of[point], self.rank[point])
                alongside = len(other) > _CHANGE and np.hypot(*(other[:_CHANGE] - own).T).max() < 6
                # Changing onto a lane that merges with this one would create a route that the map lacks.
                if alongside and KDTree(other).query(own)[0].min() > 2:
                    share = (1 - np.cos(np.linspace(0, np.pi, _CHANGE)))[:, None] / 2
                    return np.r_[path[:at], (1 - share) * own + share * other[:_CHANGE], other[_CHANGE:]]
        return path


def _with_style(rng: np.random.Generator, path: Points, turn_spread: float) -> Points:
    headings = tangents(path)
    turning = gaussian_filter1d(cross(headings, np.gradient(headings, axis=0)), 6, mode="nearest")
    wander = gaussian_filter1d(rng.normal(0, 1.3, len(path) + 80), 12)[40:-40]
    offsets = rng.normal(0, 0.2) + wander + rng.normal(0.2, 1) * turn_spread * np.tanh(turning / 0.04)
    return path + offsets[:, None] * headings[:, ::-1] * [-1, 1]


def _drive(rng: np.random.Generator, path: Points) -> Points:
    along = arc_length(path)
    distances = np.arange(rng.uniform(0, min(4, along[-1] / 4)), along[-1], rng.uniform(4, 12) * _INTERVAL)
    if len(distances) and rng.random() < 0.3:
        distances = np.sort(np.r_[distances, np.full(rng.integers(20, 100), rng.choice(distances))])
    return interpolate(path, np.r_[distances, along[-1]])


def _with_fault(rng: np.random.Generator, xy: Points) -> Points:
    at, kind = rng.integers(len(xy)), rng.choice(["parked", "reverses", "jumps"])
    if kind == "parked":
        return xy[at] + rng.normal(0, 3, 2) + rng.normal(0, 0.2, xy.shape)
    if kind == "reverses":
        back = max(at - 15, 0)
        return np.concatenate([xy[:at], xy[back:at][::-1], xy[back:]])
    jumped = xy.copy()
    jumped[at : at + rng.integers(1, 30)] += rng.normal(0, 10, 2)
    return jumped
