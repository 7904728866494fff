"""Decides which clusters are routes, and which are lane changes, driving styles or strays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from csmap_jax.config.lanes import SelectionSettings
from csmap_jax.geometry.polyline import Points, length, tangents
from csmap_jax.geometry.vectors import cross
from csmap_jax.topology.flow import IN_LANE, end_poses, manoeuvre, runs_along, side_gap

_SAME_ROADS = 9.0  # Routes closer than this, between the same two roads, make the same manoeuvre.
_WIDEST_LANE = 4.5
_DRIFT = 20.0
_BEND = np.cos(np.radians(30))
_FORK = np.sin(np.radians(12))  # Ends over a lane apart that splay by more are on different roads.
_NEAR = 3.0  # A lone track this close to a route is a poor record of that route.
# Shares of a stronger route's traffic, below which the weaker one beside it is...
_SIDE_LANE_SHARE = 0.02  # overtaking or parking,
_SECOND_TURN_SHARE = 0.15  # the same bend taken very wide or tight,
_OWN_LANE_SHARE = 0.1  # a late change out of a lane that is otherwise empty,
_WRONG_WAY_SHARE = 0.25  # or reversing.
# The most tracks among which one alone makes a route, by how many of its lanes no other cluster uses.
_LONE_TRACK_AMONG = (1500, 1000, 100)
_TRUSTED = 0.6  # The confidence that a lone track needs.


@dataclass(frozen=True, eq=False)
class Candidates:
    """The clusters of one zone that NMS has left."""

    medoids: Sequence[Points]
    distances: Float[np.ndarray, "n n"]
    evidence: Float[np.ndarray, "n"]  # Tracks, with fragments counted by half.
    confidences: Float[np.ndarray, "n"]  # The medoids'.
    border_ends: Int[np.ndarray, "n"]  # How many of a medoid's ends are on the zone's border.
    member_ends: Sequence[Float[np.ndarray, "members 2 4"]]


def end_gaps(a: Sequence[Points], b: Sequence[Points]) -> Float[np.ndarray, "a b 2"]:
    """How far to the left of each of `a` each of `b` begins, and ends."""
    return side_gap(end_poses(a)[:, None], end_poses(b)[None])


def shared_distances(
    medoids: Sequence[Points], distances: Float[np.ndarray, "n n"]
) -> Float[np.ndarray, "n n"]:
    """CDTW distances less what it costs that one medoid starts earlier or ends later on the same road."""
    ends, gaps = end_poses(medoids)[..., :2], end_gaps(medoids, medoids)
    overhang = np.sqrt(np.maximum(((ends[:, None] - ends[None]) ** 2).sum(-1) - gaps**2, 0))
    lengths = np.array([length(medoid) for medoid in medoids])
    excess = (overhang**3).sum(-1) / 3 / (lengths[:, None] + lengths[None])
    return np.sqrt(np.maximum(distances**2 - excess, 0))


def same_lanes(
    medoids: Sequence[Points], distances: Float[np.ndarray, "n n"], lane_gap: float
) -> Bool[np.ndarray, "n n"]:
    """Whether two medoids go from the same lane to the same lane, however widely each turns."""
    return (np.abs(end_gaps(medoids, medoids)) < lane_gap).all(-1) & (distances < _SAME_ROADS)


def real_routes(candidates: Candidates, settings: SelectionSettings) -> list[int]:
    """The clusters to keep, strongest first."""
    judge = _Judge(candidates, settings)
    kept: list[int] = []
    for index in np.lexsort((-candidates.confidences, -candidates.evidence)).tolist():
        needed = max([judge.needed_alone(index), *(judge.needed_beside(index, other) for other in kept)])
        if candidates.evidence[index] >= needed and not judge.is_lane_change(index):
            kept.append(index)
    routes = [candidates.medoids[index] for index in kept]
    lengths = np.array([length(route) for route in routes])
    contained = (runs_along(routes, routes) & (lengths[:, None] < lengths[None])).any(axis=1)
    stub = contained & (candidates.border_ends[kept] < 2)
    return [index for index, is_stub in zip(kept, stub, strict=True) if not is_stub]


class _Judge:
    """How the candidates lie to each other, and how much evidence each therefore needs."""

    def __init__(self, candidates: Candidates, settings: SelectionSettings) -> None:
        medoids = candidates.medoids
        self.candidates, self.settings, self.evidence = candidates, settings, candidates.evidence
        self.poses, self.gaps = end_poses(medoids), end_gaps(medoids, medoids)
        self.shares_lane = np.abs(self.gaps) < IN_LANE
        # Siblings make the same manoeuvre. Parallel ones neither share a lane nor cross.
        headings = self.poses[..., 2:]
        splay = cross(headings[:, None], headings[None]) * np.sign(self.gaps) * [-1, 1]
        same_road = np.isfinite(self.gaps) & ((np.abs(self.gaps) < _WIDEST_LANE) | (splay < _FORK))
        self.siblings = same_road.all(-1) & (candidates.distances < _SAME_ROADS)
        self.parallel = self.siblings & ~self.shares_lane.any(-1) & (np.sign(self.gaps).prod(-1) > 0)
        self.against = runs_along([medoid[::-1] for medoid in medoids], medoids)

    def is_lane_change(self, index: int) -> bool:
        """It leaves one well-used route for the one that runs beside it."""
        own = self.evidence[index]
        used = self.siblings[index] & (self.evidence >= 0.3 * own)
        used[index] = False
        # A change may be unfinished at the border, so its ends get more room than a lane's.
        left, joined = (used & (np.abs(self.gaps[index, :, end]) < self.settings.lane_gap) for end in (0, 1))
        together = self.evidence[left, None] + self.evidence[joined]
        return bool((self.parallel[np.ix_(left, joined)] & (together > own)).any())

    def needed_alone(self, index: int) -> float:
        candidates, total, usual = self.candidates, self.evidence.sum(), self.settings.min_support
        medoid = candidates.medoids[index]
        # Ending in mid-zone is suspect where hardly any route does, or if a parked car could drift as far.
        unusual = self.evidence[candidates.border_ends == 2].sum() > 0.9 * total
        if candidates.border_ends[index] < 2 and (unusual or length(medoid) < _DRIFT):
            return max(2 * usual, 0.01 * total)
        # Drivers turn round where no lane does.
        if not shapely.LineString(medoid).is_simple or manoeuvre(medoid) == "u_turn":
            return usual + (total > _LONE_TRACK_AMONG[-1])
        unknown_lanes = (self.shares_lane[index].sum(axis=0) == 1).sum()
        trusted = candidates.confidences[index] >= _TRUSTED and total <= _LONE_TRACK_AMONG[unknown_lanes]
        return usual / 2 if trusted else usual

    def needed_beside(self, index: int, other: int) -> float:
        """`other` is stronger, and is kept."""
        own, stronger = self.evidence[index], self.evidence[other]
        if self.against[index, other]:
            return _WRONG_WAY_SHARE * stronger
        distance = self.candidates.distances[index, other]
        if distance < self.settings.nms_distance:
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
        # An entry lane leads where most of its traffic goes, or where much of it goes without merging early.
        of_entry_lane = own / self.evidence[self.shares_lane[index, :, 0]].sum()
        if not same_entry and of_entry_lane >= (0.25 if distance > self.settings.lane_gap else 0.5):
            return max(_OWN_LANE_SHARE * stronger, self.settings.min_support + 1)
        share = self._fan_share(index, other) if same_entry else self.settings.branch_share
        # With one standard deviation of the count, so that chance alone seldom makes a branch.
        return max(share * stronger + np.sqrt(own), self.settings.min_support + 1)

    def _fan_share(self, index: int, other: int) -> float:
        """The share of `other`'s traffic that makes a second exit from the same entry lane a route."""
        side = {"left": 1, "right": -1}.get(manoeuvre(self.candidates.medoids[other]), 0)
        if side * self.gaps[other, index, 1] > 0:
            return self.settings.turn_share / 3  # The nearer lane is the lawful one, even if most swing wide.
        feeds_lane = self.evidence[index] > self.evidence[self.shares_lane[index, :, 1]].sum() / 2
        return self.settings.turn_share if side or feeds_lane else self.settings.branch_share

    def _is_own_lane(self, index: int, other: int, end: int) -> bool:
        """Whether traffic thins out between the two at this end, or one is just the other's fringe."""
        gap = self.gaps[other, index, end]
        poses = np.concatenate(
            [self.candidates.member_ends[i] for i in np.flatnonzero(self.siblings[index]).tolist()]
        )
        offsets = side_gap(self.poses[other, end], poses[:, end])
        half = np.clip(gap / 2, -IN_LANE, IN_LANE)
        edge, centre = ((np.abs(offsets - place) < abs(half) / 2.5).sum() for place in (gap - half, gap))
        return not self.shares_lane[index, other, end] and bool(centre > 1.5 * edge)
