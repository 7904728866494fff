"""Simulated vehicle tracks over an HD map's centerlines, with the faults of real ones."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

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


@dataclass(frozen=True, eq=False)
class _Network:
    lanes: list[Points]  # A point about every metre.
    following: list[list[int]]
    appeal: np.ndarray  # The relative traffic of each lane.
    ending: np.ndarray  # True for a lane that tapers into its neighbour.
    positions: KDTree
    lane: np.ndarray  # Of each of those positions.
    index: np.ndarray  # Its place in that lane.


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
    lanes = [resample(lane, 1.0) for lane in town.curves("centerline")]
    if not lanes:
        raise CsmapError("the map has no centerlines for traffic to drive along")
    appeal = np.exp(rng.normal(0, 0.9, len(lanes)))
    ending = np.array(
        [bool(x.properties.get("lane_ends")) for x in town.lines if x.class_name == "centerline"]
    )
    places = KDTree(np.concatenate(lanes)), *ragged_range(np.array([len(lane) for lane in lanes]))
    network = _Network(lanes, following_lanes(lanes), appeal, ending, *places)
    # Most trips begin where a lane does; a few begin anywhere, so that closed loops are driven too.
    odds = appeal.copy()
    odds[[lane for following in network.following for lane in following]] *= 0.02
    tracks = []
    for number in range(count):
        first = int(rng.choice(len(lanes), p=odds / odds.sum()))
        path = _trip(rng, network, first, 0)
        if ending[first] and rng.random() < _EARLY_MERGES:
            path = _change_lane(rng, network, path)
        for _ in range(1 + len(path) // 200):
            if rng.random() < lane_change_share:
                path = _change_lane(rng, network, path)
        xy = _drive(rng, _with_style(rng, path, turn_spread))
        if rng.random() < fault_share:
            xy = _with_fault(rng, xy)
        xy = xy + rng.normal(0, noise, xy.shape)
        times = 2.0 * number + _INTERVAL * np.arange(len(xy))
        for name, part in _parts(rng, len(xy), rng.random() < broken_share):
            tracks.append(Track(f"{number}{name}", xy[part], times[part]))
    return tracks


def _trip(rng: np.random.Generator, network: _Network, lane: int, start: int) -> Points:
    parts = [network.lanes[lane][start:]]
    while network.following[lane] and sum(map(len, parts)) < _MAX_TRIP:
        appeal = network.appeal[network.following[lane]]
        lane = int(rng.choice(network.following[lane], p=appeal / appeal.sum()))
        parts.append(network.lanes[lane][1:])
    return np.concatenate(parts)


def _change_lane(rng: np.random.Generator, network: _Network, path: Points) -> Points:
    """Drifts onto a lane that runs alongside, if there is one, and carries on from there."""
    headings = tangents(path)
    for at in rng.permutation(max(len(path) - _CHANGE, 0))[:10]:
        near = np.array(network.positions.query_ball_point(path[at], 4.2), int)
        offsets = network.positions.data[near] - path[at]
        beside = (np.abs(cross(headings[at], offsets)) > 2.5) & (np.abs(offsets @ headings[at]) < 0.6)
        beside &= ~network.ending[network.lane[near]]
        for point in rng.permutation(near[beside]).tolist():
            other = _trip(rng, network, int(network.lane[point]), int(network.index[point]))
            if len(other) <= _CHANGE:
                continue
            # Changing onto a lane that merges with this one would create a route that the map lacks.
            apart = np.hypot(*(other[:_CHANGE] - path[at : at + _CHANGE]).T)
            if apart.max() < 6 and KDTree(other).query(path[at : at + _CHANGE])[0].min() > 2:
                share = (1 - np.cos(np.linspace(0, np.pi, _CHANGE)))[:, None] / 2
                blend = (1 - share) * path[at : at + _CHANGE] + share * other[:_CHANGE]
                return np.concatenate([path[:at], blend, other[_CHANGE:]])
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


def _parts(rng: np.random.Generator, points: int, broken: bool) -> Iterator[tuple[str, slice]]:
    if not broken or points < 20:
        yield "", slice(None)
        return
    cut = int(rng.uniform(0.25, 0.65) * points)
    yield "a", slice(cut)
    yield "b", slice(cut + int(rng.uniform(0, 0.1) * points), None)
