"""The passages of vehicles from one lane to the next, by junction, fork or merge, and their lane changes."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import unit
from csmap_jax.lane_graph.curves import (
    TURNED,
    Curves,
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
from csmap_jax.lane_graph.tracing import MIN_SPACING
from csmap_jax.lane_graph.traffic import Stretch
from csmap_jax.topology.medoids import suppress

_NEAR_END = 12  # Metres from a lane's end within which a vehicle that leaves it does so at that end.
_EASE = 4  # Metres by which a link outside a junction begins early and ends late, so that it can bend.
_SAME_PLACE = 30  # Metres along a lane within which vehicles leave it at one place.
_SAME_GATE = 15.0  # Metres along the road within which tracks begin or end at one place.


class Port(NamedTuple):
    """A lane's point at which links begin or end. Where the view ends inside a junction, it has no lane."""

    lane: int | None
    index: int
    pose: Pose


class Site(NamedTuple):
    """A junction, or a fork, merge or gap outside one. Each passage names its entry and its exit."""

    entries: list[Port]
    exits: list[Port]
    passages: list[tuple[int, int, Stretch]]
    junction: bool


class Transit(NamedTuple):
    """A track between two visits. A visit is missing where the track begins or ends in a junction."""

    stretch: Stretch
    before: Visit | None
    after: Visit | None


def find_sites(
    lanes: Sequence[Chain], junctions: Junctions, kerbs: Curves, traffic: Iterable[Stretch], reach: float
) -> tuple[list[Site], list[tuple[Visit, Visit, Stretch]]]:
    """The places where lanes may be linked, with the traffic through each, and the lane changes."""
    ahead = [junctions.ahead_of(pose_at(lane, -1, 5), kerbs) for lane in lanes]
    behind = [junctions.ahead_of(pose_at(lane, 0, 5) * TURNED, kerbs) for lane in lanes]
    groups: dict[int | tuple[int, int], list[Transit]] = defaultdict(list)
    matcher, changes = Matcher(lanes, reach), []
    for stretch in traffic:
        inside = junctions.at(stretch.points)
        for before, after in itertools.pairwise([None, *matcher.visits(stretch.points), None]):
            first, last = before.steps[-1] if before else 0, after.steps[0] if after else len(inside) - 1
            if before and after and _sidesteps(before, after, lanes, ahead[before.lane], behind[after.lane]):
                changes.append((before, after, stretch))
            elif (junction := int(inside[first : last + 1].max())) >= 0:
                groups[junction].append(_trimmed(Transit(stretch, before, after), first, last))
            elif before and after and not (before.lane == after.lane and is_ring(lanes[after.lane])):
                groups[before.lane, after.lane].append(_trimmed(Transit(stretch, before, after), first, last))

    def port_on(lane: int, visits: Sequence[Visit], end: int) -> Port:
        """Where the vehicles leave (`end` 0) or join (1) the lane, or at its tip if that is near."""
        last, at_junction = len(lanes[lane]) - 1, (behind if end else ahead)[lane] >= 0
        places = [(visit.along if at_junction else visit.settled())[end - 1] for visit in visits] or [
            0 if end else last
        ]
        inward = np.median(places) if end else last - np.median(places)
        inward = (
            min(0 if at_junction else _EASE, last // 3)
            if inward < _NEAR_END
            else (inward // _EASE + 1) * _EASE
        )
        index = int(np.clip(inward if end else last - inward, 0, last))
        return Port(lane, index, pose_at(lanes[lane], index, 3))

    def site(transits: Sequence[Transit], entries: list[Port], exits: list[Port], junction: bool) -> Site:
        numbers, passages = (
            (_numbered(transits, end, ports, port_on) for end, ports in enumerate((entries, exits))),
            [],
        )
        for (stretch, before, after), entry, exit in zip(transits, *numbers, strict=True):
            first = before.step_at(entries[entry].index) if before else 0
            last = after.step_at(exits[exit].index) if after else len(stretch.points) - 1
            if min(entry, exit) >= 0 and last > first + 1:
                passages.append(
                    (int(entry), int(exit), stretch._replace(points=stretch.points[first : last + 1]))
                )
        return Site(entries, exits, passages, junction)

    arms: dict[tuple[int, int], list[Port]] = defaultdict(list)
    for end, table in enumerate((ahead, behind)):
        for lane, junction in enumerate(table):
            arms[junction, end].append(port_on(lane, (), end))
    sites = [site(groups.pop(n, []), arms[n, 0], arms[n, 1], True) for n in range(len(junctions.cores))]
    return sites + [
        site(some, [], [], False) for group in groups.values() for some in _by_place(group)
    ], changes


def _sidesteps(before: Visit, after: Visit, lanes: Sequence[Chain], ahead: int, behind: int) -> bool:
    """Whether a vehicle changes to the lane alongside, other than from a lane's end or onto its start."""
    one, other, left, joined = lanes[before.lane], lanes[after.lane], before.along[-1], after.along[0]
    along, aside, cosine = offsets(pose_at(one, left), pose_at(other, joined))
    merges = ahead < 0 and len(one) - left < _NEAR_END < len(other) - joined - _NEAR_END
    forks = behind < 0 and joined < _NEAR_END < left - _NEAR_END
    return bool(cosine > 0.9 and along < _EASE and abs(aside) > MIN_SPACING / 2 and not (merges or forks))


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


def _numbered(
    transits: Sequence[Transit], end: int, ports: list[Port], port_on: Callable[..., Port]
) -> np.ndarray:
    """Each transit's entry (`end` 0) or exit (1) among the `ports`, which grow as needed, or -1."""
    visits, numbers = [transit[1 + end] for transit in transits], np.full(len(transits), -1)
    for lane in sorted({visit.lane for visit in visits if visit}):
        own = [n for n, visit in enumerate(visits) if visit and visit.lane == lane]
        new, known = port_on(lane, [visits[n] for n in own], end), [port[:2] for port in ports]
        numbers[own] = known.index(new[:2]) if new[:2] in known else len(ports)
        ports += [new] * (new[:2] not in known)
    if not len(free := np.flatnonzero(numbers < 0)):
        return numbers
    tips = np.array([pose_at(transits[n].stretch.points, -end, 8) for n in free])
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
    return np.where((np.abs(ahead) < _SAME_GATE) & (cosine > 0.7), np.abs(aside), np.inf)


def _nearest_port(tips: Poses, ports: Sequence[Port]) -> np.ndarray:
    misses = _across(tips, np.reshape([port.pose for port in ports], (-1, 5)))
    return np.insert(misses, 0, MIN_SPACING, axis=1).argmin(axis=1) - 1


def _gates(tips: Poses) -> list[Port]:
    """Ports where the view ends inside a junction, one for each mode of the tracks across the road."""
    aside = _across(tips, tips)
    kernel = np.exp(-((aside / LANE_LEVEL) ** 2) / 2)
    modes = kernel[suppress(aside < MIN_SPACING, kernel.sum(axis=1))]
    return [
        Port(None, 0, np.r_[mean[:3], unit(mean[3:])]) for mean in modes @ tips / modes.sum(axis=1)[:, None]
    ]
