"""The passages of vehicles from one lane to the next, by junction, fork or merge, and their lane changes."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import unit
from csmap_jax.lane_graph.curves import (
    TURNED,
    Pose,
    Poses,
    near_pairs,
    offsets,
    pose_at,
    poses_along,
    searchable,
)
from csmap_jax.lane_graph.density import LANE_LEVEL
from csmap_jax.lane_graph.junctions import Junctions
from csmap_jax.lane_graph.matching import Matcher, Visit
from csmap_jax.lane_graph.network import Change
from csmap_jax.lane_graph.rules import Pair
from csmap_jax.lane_graph.tracing import MIN_SPACING
from csmap_jax.lane_graph.traffic import Stretch
from csmap_jax.topology.medoids import suppress

_NEAR_END = 12  # Metres from a lane's end within which a vehicle that leaves it does so at that end.
FEWEST = 3  # Tracks that it takes to show a lane by their ends, or a way of their own.
_IN_LANE = 0.8  # Metres from its middle within which a vehicle has reached a lane.
_EASE = 4  # Metres by which a link outside a junction begins early and ends late, so that it can bend.
_SAME_PLACE = 30  # Metres along a lane within which vehicles leave it at one place.
_MEAN_SHIFTS = 5
_SAME_GATE = 15.0  # Metres along the road within which tracks begin or end at one place.


class Port(NamedTuple):
    """A lane's point at which links begin or end. Where the view ends inside a junction, it has no lane."""

    lane: int | None
    point: int
    pose: Pose


class Site(NamedTuple):
    """A junction, or a fork, merge or gap outside one."""

    entries: list[Port]
    exits: list[Port]
    passages: dict[Pair, list[Stretch]]
    ends: dict[Pair, Port]  # Where those passages end, which may be beyond their exit.
    junction: bool


class Transit(NamedTuple):
    """A track between two visits. A visit is missing where the track begins or ends in a junction."""

    stretch: Stretch
    before: Visit | None
    after: Visit | None


class _Lanes:
    """The lanes, with the junction that each runs into (end 0) and comes out of (end 1), or -1."""

    def __init__(self, lanes: Sequence[Chain], junctions: Junctions) -> None:
        self.points = lanes
        tips = ([pose_at(lane, -1, 5) for lane in lanes], [pose_at(lane, 0, 5) * TURNED for lane in lanes])
        self.junction = [[junctions.ahead_of(tip) for tip in some] for some in tips]

    def inward(self, visit: Visit, end: int) -> int:
        """The metres from a lane's tip at which a vehicle left it (`end` 0) or joined it (1)."""
        along = visit.along if self.junction[end][visit.lane] >= 0 else visit.settled()
        return int(along[0] if end else len(self.points[visit.lane]) - 1 - along[-1])

    def port(self, lane: int, inward: float, end: int) -> Port:
        """Ports are a few metres apart, so that links share them. One near a junction is at its border."""
        last = len(self.points[lane]) - 1
        at_tip = 0 if self.junction[end][lane] >= 0 else min(_EASE, last // 3)
        inward = at_tip if inward < _NEAR_END else (inward // _EASE + 1) * _EASE
        index = int(np.clip(inward if end else last - inward, 0, last))
        return Port(lane, index, pose_at(self.points[lane], index, 3))

    def joining(self, exit: Port, visits: Sequence[Visit]) -> Port:
        """Where a link joins its lane: beyond the exit, if its vehicles reach the lane only there."""
        if exit.lane is None or len(visits) < FEWEST:
            return exit
        late = np.median([v.along[np.argmin(np.maximum(v.aside, _IN_LANE))] for v in visits]) - exit.point
        index = min(
            exit.point + int(min(late, 2 * _NEAR_END) // _EASE + 1) * _EASE, len(self.points[exit.lane]) - 2
        )
        return Port(exit.lane, index, pose_at(self.points[exit.lane], index, 3)) if late > _EASE else exit

    def sidesteps(self, before: Visit, after: Visit) -> bool:
        """Whether a vehicle changes to the lane alongside, other than from a lane's end or onto its start."""
        one, left = self.points[before.lane], before.along[-1]
        other, joined = self.points[after.lane], after.along[0]
        along, aside, cosine = offsets(pose_at(one, left), pose_at(other, joined))
        merges = (
            self.junction[0][before.lane] < 0
            and len(one) - left < _NEAR_END < len(other) - joined - _NEAR_END
        )
        forks = self.junction[1][after.lane] < 0 and joined < _NEAR_END < left - _NEAR_END
        return bool(cosine > 0.9 and along < _EASE and abs(aside) > MIN_SPACING / 2 and not (merges or forks))


def find_sites(
    lanes: Sequence[Chain], junctions: Junctions, traffic: Iterable[Stretch], reach: float
) -> tuple[list[Site], list[Change]]:
    """The places where lanes may be linked, with the traffic through each, and the lane changes."""
    own, matcher, changes = _Lanes(lanes, junctions), Matcher(lanes, reach), []
    through, between = defaultdict(list), defaultdict(list)
    for stretch in traffic:
        inside = junctions.at(stretch.points)
        for before, after in itertools.pairwise([None, *matcher.visits(stretch.points), None]):
            first, last = before.steps[-1] if before else 0, after.steps[0] if after else len(inside) - 1
            if before and after and own.sidesteps(before, after):
                changes += _change(before, after, lanes) if stretch.trust == 1 else []
            elif (junction := int(inside[first : last + 1].max())) >= 0:
                through[junction].append(_trimmed(Transit(stretch, before, after), first, last))
            elif before and after and not (before.lane == after.lane and is_ring(lanes[after.lane])):
                between[before.lane, after.lane].append(
                    _trimmed(Transit(stretch, before, after), first, last)
                )
    sites = [Site([], [], {}, {}, True) for _ in junctions.cores]
    for end, lane in itertools.product((0, 1), range(len(lanes))):
        if (junction := own.junction[end][lane]) >= 0:
            (sites[junction].exits if end else sites[junction].entries).append(own.port(lane, 0, end))
    sites = [_with_passages(site, through[number], own) for number, site in enumerate(sites)]
    elsewhere = [some for transits in between.values() for some in _by_place(transits)]
    return sites + [_with_passages(Site([], [], {}, {}, False), some, own) for some in elsewhere], changes


def _with_passages(site: Site, transits: Sequence[Transit], lanes: _Lanes) -> Site:
    numbers = _numbered(transits, 0, site.entries, lanes), _numbered(transits, 1, site.exits, lanes)
    groups = defaultdict(list)
    for transit, entry, exit in zip(transits, *(some.tolist() for some in numbers), strict=True):
        groups[entry, exit].append(transit)
    for (entry, exit), group in groups.items():
        if min(entry, exit) < 0:
            continue
        end = lanes.joining(site.exits[exit], [transit.after for transit in group if transit.after])
        for stretch, before, after in group:
            first = before.step_at(site.entries[entry].point) if before else 0
            last = after.step_at(end.point) if after else len(stretch.points) - 1
            if last > first + 1:
                passage = stretch._replace(points=stretch.points[first : last + 1])
                site.passages.setdefault((entry, exit), []).append(passage)
        site.ends[entry, exit] = end
    return site


def _change(before: Visit, after: Visit, lanes: Sequence[Chain]) -> list[Change]:
    """The lane change, if the vehicle was in the middle of both lanes and did not only stray over a line."""
    settled = all(np.sum(visit.aside < _IN_LANE) >= _EASE for visit in (before, after))
    left, joined = pose_at(lanes[before.lane], before.along[-1]), pose_at(lanes[after.lane], after.along[0])
    return [Change(left, int(offsets(left, joined)[1] < 0))] * settled


def _trimmed(transit: Transit, first: int, last: int) -> Transit:
    """Only the part of the track that a link could need, so that long tracks are not held in memory."""
    start, stop = max(first - 2 * _SAME_PLACE, 0), last + 2 * _SAME_PLACE
    stretch, visits = transit.stretch._replace(points=transit.stretch.points[start:stop].copy()), []
    for visit in transit[1:]:
        near = visit and (visit.steps >= start) & (visit.steps < stop)
        visits.append(
            visit and Visit(visit.lane, visit.steps[near] - start, visit.along[near], visit.aside[near])
        )
    return Transit(stretch, *visits)


def _by_place(transits: list[Transit]) -> list[list[Transit]]:
    places = np.array([transit.before.along[-1] if transit.before else 0 for transit in transits])
    order = np.argsort(places, kind="stable")
    groups = np.split(order, 1 + np.flatnonzero(np.diff(places[order]) > _SAME_PLACE))
    return [[transits[n] for n in group] for group in groups]


def _numbered(transits: Sequence[Transit], end: int, ports: list[Port], lanes: _Lanes) -> np.ndarray:
    """Each transit's entry (`end` 0) or exit (1) among the `ports`, which grow as needed, or -1."""
    numbers, places = np.full(len(transits), -1), defaultdict[int, dict[int, int]](dict)
    for number, transit in enumerate(transits):
        if visit := transit.after if end else transit.before:
            places[visit.lane][number] = lanes.inward(visit, end)
    for lane, own in sorted(places.items()):
        new, known = lanes.port(lane, np.median(list(own.values())), end), [port[:2] for port in ports]
        numbers[list(own)] = known.index(new[:2]) if new[:2] in known else len(ports)
        ports += [new] * (new[:2] not in known)
    if not len(free := np.flatnonzero(numbers < 0)):
        return numbers
    tips = np.array([pose_at(transits[n].stretch.points, -end, 5) for n in free.tolist()])
    numbers[free] = _nearest_port(tips, ports)
    # The view ends where most of the tracks that pass are about to. Elsewhere, a track that ends is broken.
    poses = poses_along(*(transit.stretch.points for transit in transits))
    sizes = np.array([len(transit.stretch.points) for transit in transits])
    owner, rank = ragged_range(sizes)
    ending = (numbers[owner] < 0) & ((sizes[owner] - rank if end else rank) < _NEAR_END)
    tip, point = near_pairs(searchable(tips, 3.0), KDTree(searchable(poses, 3.0)), 4.0)
    last = (numbers[free] < 0) & (np.bincount(tip, 2.0 * ending[point] - 1, len(tips)) > 0)
    gates = _gates(tips[last])
    found = _nearest_port(tips[last], gates)
    numbers[free[last]] = np.where(found < 0, -1, len(ports) + found)
    ports += gates
    return numbers


def _across(tips: Poses, others: Poses) -> np.ndarray:
    """The metres across the road between poses that are about abreast and run the same way, or infinity."""
    ahead, aside, cosine = offsets(tips[:, None], others[None])
    # A vehicle that turns may do so at once, so poses that are close together need not be parallel.
    close = np.where(cosine > 0, np.hypot(ahead, aside), np.inf)
    return np.where((np.abs(ahead) < _SAME_GATE) & (cosine > 0.7), np.abs(aside), close)


def _nearest_port(tips: Poses, ports: Sequence[Port]) -> np.ndarray:
    misses = _across(tips, np.reshape([port.pose for port in ports], (-1, 5)))
    return np.insert(misses, 0, MIN_SPACING, axis=1).argmin(axis=1) - 1


def _gates(tips: Poses) -> list[Port]:
    """Ports where the view ends inside a junction, one for each mode of the tracks across the road."""
    modes = tips
    for _ in range(_MEAN_SHIFTS):
        kernel = np.exp(-((_across(modes, tips) / LANE_LEVEL) ** 2) / 2) + 1e-9 * np.eye(len(tips))
        xy = kernel @ tips[:, :2] / kernel.sum(axis=1, keepdims=True)
        modes = np.column_stack([xy, tips[:, 2], unit(kernel @ tips[:, 3:])])
    return [
        Port(None, 0, modes[n]) for n in suppress(_across(modes, modes) < MIN_SPACING, kernel.sum(axis=1))
    ]
