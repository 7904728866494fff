"""The passages of vehicles from one lane to the next, by junction, fork or merge, and their lane changes."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.vectors import unit
from csmap_jax.lane_graph.curves import Curves, Pose, Poses, offsets, pose_at, poses_along, searchable
from csmap_jax.lane_graph.density import LANE_LEVEL, Density
from csmap_jax.lane_graph.junctions import Junctions
from csmap_jax.lane_graph.matching import IN_LANE, Visit, visits_of
from csmap_jax.lane_graph.network import Change
from csmap_jax.lane_graph.tracing import MIN_SPACING
from csmap_jax.lane_graph.traffic import Stretch
from csmap_jax.topology.medoids import suppress

Pair = tuple[int, int]  # An entry and an exit.

FEWEST = 3  # Tracks that it takes to show a lane by their ends, or a way of their own.
_NEAR_END = 12  # Metres from a lane's end within which a vehicle that leaves it does so at that end.
_EASE = 4  # Metres by which a link outside a junction begins early and ends late, so that it can bend.
_SAME_PLACE = 30  # Metres along a lane within which vehicles leave it at one place.
_SAME_GATE = 15.0  # Metres along the road within which tracks begin or end at one place.
_MEAN_SHIFTS = 5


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
    ends: dict[Pair, Pose]  # Where those passages end, which may be beyond their exit.
    junction: bool


class Transit(NamedTuple):
    """A track around the gap between two visits. One is missing if it begins or ends in a junction."""

    stretch: Stretch
    visits: tuple[Visit | None, Visit | None]


class Sites:
    """Finds where lanes may be linked, and the traffic there. A link leaves at end 0 and joins at end 1."""

    def __init__(self, lanes: Sequence[Chain], junctions: Junctions, density: Density) -> None:
        self._lanes, self._junctions, self._density = lanes, junctions, density
        self._at = np.array([junctions.at_ends(lane) for lane in lanes], int).reshape(-1, 2)
        self._transits: dict[int | Pair, list[Transit]] = defaultdict(list)  # By junction, or by two lanes.
        self.changes: list[Change] = []

    def passed_by(self, traffic: Iterable[Stretch], reach: float) -> Iterator[Site]:
        """Also notes the `changes` of these tracks. A track is in a lane within `reach` metres."""
        lanes = Curves(self._lanes)
        for stretch in traffic:
            inside = self._junctions.at(stretch.points)
            for before, after in itertools.pairwise([None, *visits_of(stretch.points, lanes, reach), None]):
                self._note(stretch, inside, before, after)
        for junction in range(len(self._junctions.cores)):
            entries, exits = (
                [self._port(lane, 0, end) for lane in np.flatnonzero(self._at[:, end] == junction).tolist()]
                for end in (0, 1)
            )
            yield self._site(entries, exits, self._transits.pop(junction, []), junction=True)
        for transits in self._transits.values():
            places = np.array([before.along[-1] for _, (before, _) in transits if before])
            order = np.argsort(places, kind="stable")
            for group in np.split(order, 1 + np.flatnonzero(np.diff(places[order]) > _SAME_PLACE)):
                yield self._site([], [], [transits[n] for n in group], junction=False)

    def _note(self, stretch: Stretch, inside: np.ndarray, before: Visit | None, after: Visit | None) -> None:
        first, last = before.steps[-1] if before else 0, after.steps[0] if after else len(inside) - 1
        place: int | Pair = int(inside[first : last + 1].max())
        if before and after:
            left = pose_at(self._lanes[before.lane], before.along[-1])
            along, aside, cosine = offsets(left, pose_at(self._lanes[after.lane], after.along[0]))
            alongside = cosine > 0.9 and along < _EASE and abs(aside) > MIN_SPACING / 2
            if alongside and not self._tapers(before, after):
                # A vehicle that only strays over a line has not changed lanes.
                settled = all(np.sum(visit.aside < IN_LANE) >= _EASE for visit in (before, after))
                self.changes += [Change(left, int(aside < 0))] * (settled and stretch.trust == 1)
                return
            if place == -1 and not (before.lane == after.lane and is_ring(self._lanes[after.lane])):
                place = before.lane, after.lane
        if place != -1:  # Only what a link could need is copied, so that long tracks are not held in memory.
            points = stretch.points[max(first - 2 * _SAME_PLACE, 0) : last + 2 * _SAME_PLACE].copy()
            self._transits[place].append(Transit(stretch._replace(points=points), (before, after)))

    def _tapers(self, before: Visit, after: Visit) -> bool:
        """Whether a vehicle moves over because its lane ends, or because the other begins."""
        left, joined = before.along[-1], after.along[0]
        to_go, beyond = len(self._lanes[before.lane]) - left, len(self._lanes[after.lane]) - joined
        merges = self._at[before.lane, 0] < 0 and to_go < _NEAR_END and beyond > 2 * _NEAR_END
        forks = self._at[after.lane, 1] < 0 and joined < _NEAR_END and left > 2 * _NEAR_END
        return bool(merges or forks)

    def _port(self, lane: int, inward: float, end: int) -> Port:
        """The port about `inward` metres from a lane's tip. They are spaced out, so that links share them."""
        last = len(self._lanes[lane]) - 1
        at_tip = 0 if self._at[lane, end] >= 0 else min(_EASE, last // 3)
        inward = min(at_tip if inward < _NEAR_END else int(inward // _EASE + 1) * _EASE, last)
        point = inward if end else last - inward
        return Port(lane, point, pose_at(self._lanes[lane], point, 3))

    def _site(
        self, entries: list[Port], exits: list[Port], transits: list[Transit], *, junction: bool
    ) -> Site:
        site, groups = Site(entries, exits, {}, {}, junction), defaultdict(list)
        numbers = self._numbered(transits, 0, entries), self._numbered(transits, 1, exits)
        for transit, entry, exit in zip(transits, *numbers, strict=True):
            groups[entry, exit].append(transit)
        for (entry, exit), group in groups.items():
            if min(entry, exit) >= 0:
                site.ends[entry, exit] = end = self._joining(exits[exit], [v for _, (_, v) in group if v])
                for passage in filter(None, (_between(one, entries[entry].pose, end) for one in group)):
                    site.passages.setdefault((entry, exit), []).append(passage)
        return site

    def _numbered(self, transits: Sequence[Transit], end: int, ports: list[Port]) -> list[int]:
        """Each transit's entry (`end` 0) or exit (1) among the `ports`, which grow as needed, or -1."""
        numbers, inward = np.full(len(transits), -1), defaultdict[int, dict[int, int]](dict)
        for number, transit in enumerate(transits):
            if visit := transit.visits[end]:
                last = len(self._lanes[visit.lane]) - 1
                inward[visit.lane][number] = visit.along[0] if end else last - visit.settled()[-1]
        for lane, own in sorted(inward.items()):
            new, known = self._port(lane, np.median(list(own.values())), end), [port[:2] for port in ports]
            numbers[list(own)] = known.index(new[:2]) if new[:2] in known else len(ports)
            ports += [new] * (new[:2] not in known)
        free = np.flatnonzero(numbers < 0)
        tips = np.reshape([pose_at(transits[n].stretch.points, -end, 5) for n in free.tolist()], (-1, 5))
        numbers[free] = _nearest_port(tips, ports)
        if len(loose := np.flatnonzero(numbers[free] < 0)):
            vehicles = np.array([transits[n].stretch.vehicles for n in free[loose]])
            ports += _gates(tips[loose], vehicles, self._density)
            numbers[free[loose]] = _nearest_port(tips[loose], ports)
        return numbers.tolist()

    def _joining(self, exit: Port, visits: Sequence[Visit]) -> Pose:
        """Where a link joins its lane: beyond the exit, if its vehicles reach the lane only there."""
        if exit.lane is None or len(visits) < FEWEST:
            return exit.pose
        late = np.median([v.settled()[0] for v in visits]) - exit.point
        point = exit.point + int(min(late, 2 * _NEAR_END) // _EASE + 1) * _EASE
        lane = self._lanes[exit.lane]
        return pose_at(lane, min(point, len(lane) - 2), 3) if late > _EASE else exit.pose


def _between(transit: Transit, *ends: Pose) -> Stretch | None:
    points = transit.stretch.points
    first, last = KDTree(searchable(poses_along(points), 3.0)).query(searchable(np.array(ends), 3.0))[1]
    return transit.stretch._replace(points=points[first : last + 1]) if last > first + 1 else None


def _across(tips: Poses, others: Poses) -> np.ndarray:
    """The metres across the road between poses that are about abreast and run the same way, or infinity."""
    ahead, aside, cosine = offsets(tips[:, None], others[None])
    # A vehicle that turns may do so at once, so poses that are close together need not be parallel.
    close = np.where(cosine > 0, np.hypot(ahead, aside), np.inf)
    return np.where((np.abs(ahead) < _SAME_GATE) & (cosine > 0.7), np.abs(aside), close)


def _nearest_port(tips: Poses, ports: Sequence[Port]) -> np.ndarray:
    misses = _across(tips, np.reshape([port.pose for port in ports], (-1, 5)))
    return np.insert(misses, 0, MIN_SPACING, axis=1).argmin(axis=1) - 1


def _gates(tips: Poses, vehicles: np.ndarray, density: Density) -> list[Port]:
    """Ports where the view ends inside a junction, one for each mode of the tracks' ends across the road.

    Where most of the traffic goes on, the tracks that end are only broken.
    """
    modes = tips
    for _ in range(_MEAN_SHIFTS):
        kernel = np.exp(-((_across(modes, tips) / LANE_LEVEL) ** 2) / 2) + 1e-9 * np.eye(len(tips))
        xy = kernel @ tips[:, :2] / kernel.sum(axis=1, keepdims=True)
        modes = np.column_stack([xy, tips[:, 2], unit(kernel @ tips[:, 3:])])
    kept = suppress(_across(modes, modes) < MIN_SPACING, kernel.sum(axis=1))
    ending = kernel[kept] @ vehicles  # Each counts as half a vehicle in the traffic at its own end.
    return [Port(None, 0, modes[n]) for n in kept[ending > density.passing(modes[kept]) - ending / 2]]
