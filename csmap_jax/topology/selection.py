"""Decides which clusters are routes, and which are lane changes, driving styles or outliers.

Two clusters are "siblings" if they run from the same road to the same road, and "parallel" if they are
siblings that neither share a lane nor cross. The evidence for a cluster is its number of tracks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from csmap_jax.config.lanes import SelectionSettings
from csmap_jax.geometry.polyline import Points, length, tangents
from csmap_jax.geometry.vectors import cross
from csmap_jax.topology.flow import IN_LANE, end_poses, manoeuvre, runs_along, side_gap

_SIBLING_DISTANCE = 9.0  # The largest CDTW distance between siblings, in metres.
_WIDEST_LANE = 4.5  # Metres.
_FORK = np.sin(np.radians(12))  # Ends over a lane apart that diverge by more are on different roads.
_BEND = np.cos(np.radians(30))  # A route bends if its heading changes by more.
_PARKED_DRIFT = 20.0  # Metres that the track of a parked car may drift.
_NEAR = 3.0  # Metres. A single track this close to a route is a poor recording of that route.

# The share of a stronger sibling's evidence that a cluster needs, if it is...
_SIDE_LANE_SHARE = 0.02  # parallel on a straight (less is overtaking or parking),
_SECOND_TURN_SHARE = 0.15  # parallel round a bend (less is the same turn taken wide or tight),
_OWN_LANE_SHARE = 0.1  # the main traffic of another entry lane (less is a late lane change),
_WRONG_WAY_SHARE = 0.25  # or on the same path in the opposite direction (less is reversing).
_NEAR_LANE_FACTOR = 1 / 3  # Multiplies `turn_share` for a turn into the nearer lane, which is the lawful one.
_LANE_CHANGE_SHARE = 0.3  # Of a cluster's evidence, which the lanes need that it is said to change between.
# The share of an entry lane's traffic that makes a cluster its main traffic: in general, and if the cluster
# stays within a lane's width of its sibling on average.
_MAIN_TRAFFIC, _MAIN_TRAFFIC_IF_CLOSE = 0.25, 0.5

# Where this share of the evidence crosses the whole zone, a cluster that stops short needs this share.
_MOSTLY_CROSSING, _STOPS_SHORT_SHARE = 0.9, 0.01
# One track makes a route if it has this confidence, and if the zone has at most this many tracks. The limit
# depends on whether no other cluster uses none, one or both of the track's entry and exit lanes.
_LONE_TRACK_CONFIDENCE, _LONE_TRACK_AMONG = 0.6, (1500, 1000, 100)
# Two lanes are distinct if the density of traffic in the second is this many times that between them. It is
# counted in windows of this share of half their gap, to each side.
_DENSITY_DIP, _DENSITY_WINDOW = 1.5, 0.4


@dataclass(frozen=True, eq=False)
class Candidates:
    """The clusters of one zone that NMS has left."""

    medoids: Sequence[Points]
    distances: Float[np.ndarray, "n n"]
    evidence: Float[np.ndarray, "n"]  # Tracks, with fragments counted by half.
    confidences: Float[np.ndarray, "n"]  # Of the medoids.
    border_ends: Int[np.ndarray, "n"]  # How many of a medoid's ends are on the zone's border.
    member_ends: Sequence[Float[np.ndarray, "_members 2 4"]]


def end_gaps(a: Sequence[Points], b: Sequence[Points]) -> Float[np.ndarray, "a b 2"]:
    """The leftward offset of each curve in `b` from each in `a`, at their starts and at their ends."""
    return side_gap(end_poses(a)[:, None], end_poses(b)[None])


def shared_distances(
    medoids: Sequence[Points], distances: Float[np.ndarray, "n n"]
) -> Float[np.ndarray, "n n"]:
    """CDTW distances without the part that comes from one medoid starting earlier or ending later."""
    ends, gaps = end_poses(medoids)[..., :2], end_gaps(medoids, medoids)
    overhang = np.sqrt(np.maximum(((ends[:, None] - ends[None]) ** 2).sum(-1) - gaps**2, 0))
    lengths = np.array([length(medoid) for medoid in medoids])
    excess = (overhang**3).sum(-1) / 3 / (lengths[:, None] + lengths[None])
    return np.sqrt(np.maximum(distances**2 - excess, 0))


def same_lanes(
    medoids: Sequence[Points], distances: Float[np.ndarray, "n n"], lane_gap: float
) -> Bool[np.ndarray, "n n"]:
    """Whether two medoids go from the same lane to the same lane, however widely each turns."""
    return (np.abs(end_gaps(medoids, medoids)) < lane_gap).all(-1) & (distances < _SIBLING_DISTANCE)


def real_routes(candidates: Candidates, settings: SelectionSettings) -> list[int]:
    """The clusters to keep, strongest first."""
    judge = _Judge(candidates, settings)
    changes = judge.lane_changes()
    kept: list[int] = []
    for index in np.lexsort((-candidates.confidences, -candidates.evidence)).tolist():
        needed = max([judge.needed_alone(index), *(judge.needed_beside(index, other) for other in kept)])
        if candidates.evidence[index] >= needed and not changes[index]:
            kept.append(index)
    routes = [candidates.medoids[index] for index in kept]
    lengths = np.array([length(route) for route in routes])
    contained = (runs_along(routes, routes) & (lengths[:, None] < lengths[None])).any(axis=1)
    stub = contained & (candidates.border_ends[kept] < 2)
    return [index for index, is_stub in zip(kept, stub, strict=True) if not is_stub]


class _Judge:
    """The geometric relations between the candidates, and the evidence that each needs to be a route."""

    def __init__(self, candidates: Candidates, settings: SelectionSettings) -> None:
        medoids = candidates.medoids
        self.candidates, self.settings, self.evidence = candidates, settings, candidates.evidence
        self.poses, self.gaps = end_poses(medoids), end_gaps(medoids, medoids)
        self.shares_lane = np.abs(self.gaps) < IN_LANE
        headings = self.poses[..., 2:]
        splay = cross(headings[:, None], headings[None]) * np.sign(self.gaps) * [-1, 1]
        same_road = np.isfinite(self.gaps) & ((np.abs(self.gaps) < _WIDEST_LANE) | (splay < _FORK))
        self.siblings = same_road.all(-1) & (candidates.distances < _SIBLING_DISTANCE)
        self.parallel = self.siblings & ~self.shares_lane.any(-1) & (np.sign(self.gaps).prod(-1) > 0)
        self.against = runs_along([medoid[::-1] for medoid in medoids], medoids)

    def lane_changes(self) -> Bool[np.ndarray, "n"]:
        """The clusters that start on one well-used route and end on a parallel one.

        The weakest are tested first, so that a lane change never serves as one of those two routes.
        """
        changes = np.zeros(len(self.evidence), bool)
        for index in np.argsort(self.evidence, kind="stable"):
            own = self.evidence[index]
            used = self.siblings[index] & ~changes & (self.evidence >= _LANE_CHANGE_SHARE * own)
            used[index] = False
            # A lane change may be unfinished at the border, so the tolerance is over half a lane.
            left, joined = used & (np.abs(self.gaps[index].T) < self.settings.lane_gap)
            together = self.evidence[left, None] + self.evidence[joined]
            changes[index] = (self.parallel[np.ix_(left, joined)] & (together > own)).any()
        return changes

    def needed_alone(self, index: int) -> float:
        """The evidence that the cluster needs whatever else is kept."""
        candidates, total, usual = self.candidates, self.evidence.sum(), self.settings.min_support
        medoid = candidates.medoids[index]
        unusual = self.evidence[candidates.border_ends == 2].sum() > _MOSTLY_CROSSING * total
        if candidates.border_ends[index] < 2 and (unusual or length(medoid) < _PARKED_DRIFT):
            return max(2 * usual, _STOPS_SHORT_SHARE * total)
        # Drivers make U-turns and loops where there is no such lane.
        if not shapely.LineString(medoid).is_simple or manoeuvre(medoid) == "u_turn":
            return usual + (total > _LONE_TRACK_AMONG[-1])
        unknown_lanes = (self.shares_lane[index].sum(axis=0) == 1).sum()
        trusted = (
            candidates.confidences[index] >= _LONE_TRACK_CONFIDENCE
            and total <= _LONE_TRACK_AMONG[unknown_lanes]
        )
        return usual / 2 if trusted else usual

    def needed_beside(self, index: int, other: int) -> float:
        """The evidence that the cluster needs, given that the stronger cluster `other` is kept."""
        own, stronger = self.evidence[index], self.evidence[other]
        if self.against[index, other]:
            return _WRONG_WAY_SHARE * stronger
        distance = self.candidates.distances[index, other]
        of_entry_lane = own / self.evidence[self.shares_lane[index, :, 0]].sum()
        # In a long zone, the mean distance between two merging lanes is small although both are real.
        merges = abs(self.gaps[index, other, 0]) > self.settings.lane_gap
        if distance < self.settings.nms_distance and not (merges and of_entry_lane >= _MAIN_TRAFFIC_IF_CLOSE):
            return np.inf
        if not self.siblings[index, other]:
            return self.settings.min_support if distance < _NEAR else 0.0
        if not any(self._is_own_lane(index, other, end) for end in (0, 1)):
            return np.inf
        if self.parallel[index, other]:
            headings = tangents(self.candidates.medoids[other])
            bends = (headings @ headings[0]).min() < _BEND
            return (_SECOND_TURN_SHARE if bends else _SIDE_LANE_SHARE) * stronger
        same_entry = self.shares_lane[index, other, 0]
        if not same_entry and of_entry_lane >= (
            _MAIN_TRAFFIC if distance > self.settings.lane_gap else _MAIN_TRAFFIC_IF_CLOSE
        ):
            return max(_OWN_LANE_SHARE * stronger, self.settings.min_support + 1)
        share = self._fan_share(index, other) if same_entry else self.settings.branch_share
        # One Poisson standard deviation is added, so that chance alone seldom makes a branch.
        return max(share * stronger + np.sqrt(own), self.settings.min_support + 1)

    def _fan_share(self, index: int, other: int) -> float:
        """The share of `other`'s traffic that makes a second exit from the same entry lane a route."""
        side = {"left": 1, "right": -1}.get(manoeuvre(self.candidates.medoids[other]), 0)
        if side * self.gaps[other, index, 1] > 0:
            return _NEAR_LANE_FACTOR * self.settings.turn_share
        feeds_lane = self.evidence[index] > self.evidence[self.shares_lane[index, :, 1]].sum() / 2
        return self.settings.turn_share if side or feeds_lane else self.settings.branch_share

    def _is_own_lane(self, index: int, other: int, end: int) -> bool:
        """Whether the density of traffic has a dip between the two clusters at this end."""
        gap = self.gaps[other, index, end]
        poses = np.concatenate(
            [self.candidates.member_ends[i] for i in np.flatnonzero(self.siblings[index]).tolist()]
        )
        offsets = side_gap(self.poses[other, end], poses[:, end])
        half = np.clip(gap / 2, -IN_LANE, IN_LANE)
        edge, centre = (
            (np.abs(offsets - place) < _DENSITY_WINDOW * abs(half)).sum() for place in (gap - half, gap)
        )
        return not self.shares_lane[index, other, end] and bool(centre > _DENSITY_DIP * edge)
