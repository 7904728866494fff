"""Groups a lane graph into OpenDRIVE's roads and junctions.

Lanes abreast are one road. Two roads are linked directly if their lanes continue one to one, and everything
else is a junction, to whose connecting roads both give up their ends.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from csmap_jax.formats.export.opendrive_curves import Cut, Shape, cut_across, fitted, stretch
from csmap_jax.geometry.chains import match_ends, walk
from csmap_jax.geometry.lanes import Curve, links_of, located, middle
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Points, interpolate, length
from csmap_jax.records.lanes import Lane

Row = tuple[int, ...]  # Lanes abreast, from left to right.
End = tuple[Row, int]  # A row's start (0) or end (-1).
Before = Mapping[int, Sequence[int]]  # The lanes that lead into each.
_MARGIN = 0.5  # Metres that a road gives up to a junction, beyond what it takes to end square.
_MOST_TRIMMED = 0.45  # Of a lane's length, at each end.
_LONGEST_LINK = 70.0  # Metres.


@dataclass(eq=False)
class Road:
    """One direction of a street. `links` has the road before (0) and after (-1), and its first lane."""

    lanes: Sequence[Lane]
    numbers: Row  # of those in the graph; none for a road that only joins two others
    shape: Shape
    centerlines: Sequence[Points]  # of its lanes, and of those before and after them
    left_hand: bool
    links: dict[int, tuple["Road", int]] = field(default_factory=dict)

    @property
    def inner_edge(self) -> int:
        return len(self.lanes) * self.left_hand

    def lane_id(self, place: int) -> int:
        """Traffic runs along the reference line, on its right, or on its left in left-hand traffic."""
        return len(self.lanes) - place if self.left_hand else -1 - place


class _Course(NamedTuple):
    """A road that is yet to be fitted: its lanes in each of some rows, between two cuts."""

    rows: Sequence[Row]
    start: tuple[End, int]  # with the place there of its first lane
    stop: tuple[End, int]


def road_network(lanes: Sequence[Lane], left_hand: bool) -> tuple[list[Road], list[list[Road]]]:
    """The ordinary roads, and the connecting roads of each junction."""
    before, rows = defaultdict(list), _rows(lanes)
    for number, after in links_of(lanes):
        before[after].append(number)
    inside = _junction_rows(lanes, rows, before)
    ordinary, following = dict.fromkeys(row for row in rows if row not in inside), {}
    for row in ordinary:
        ahead = tuple(after for n in row for after in lanes[n].successors)
        if ahead in ordinary and ahead != row and [before[n] for n in ahead] == [[n] for n in row]:
            following[row] = ahead
    leading, along = {ahead: row for row, ahead in following.items()}, {}
    for row in ordinary:
        around = [one for one in (leading.get(row), row, following.get(row)) if one]
        along[row] = _Course(around, ((leading[row], -1) if row in leading else (row, 0), 0), ((row, -1), 0))
    across = list(_connections(lanes, rows, inside, [row for row in ordinary if row not in following]))
    ends = {end for course in (*along.values(), *across) for end, _ in (course.start, course.stop)}
    cuts = {(row, end): _cut(lanes, row, end, following.get(row), before) for row, end in ends}

    def road(course: _Course, numbers: Row) -> Road:
        start, stop = (cuts[end].of_lanes(at, len(course.rows[0])) for end, at in (course.start, course.stop))
        parts = zip(*(_edges(lanes, row) for row in course.rows), strict=True)
        shape = fitted(list(map(stretch, parts, start.corners, stop.corners)), start, stop, left_hand)
        paths = [[lanes[n] for n in path] for path in zip(*course.rows, strict=True)]
        own = [lanes[n] for n in numbers] or [_joining(*path) for path in paths]
        centerlines = [np.vstack([lane.centerline for lane in path]) for path in paths]
        return Road(own, numbers, shape, centerlines, left_hand)

    roads = {row: road(course, row) for row, course in along.items()}
    for row, ahead in following.items():
        roads[row].links[-1], roads[ahead].links[0] = (roads[ahead], 0), (roads[row], 0)
    connecting = [road(course, course.rows[1] if len(course.rows) > 2 else ()) for course in across]
    for one, (_, ((source, _), first), ((target, _), last)) in zip(connecting, across, strict=True):
        one.links = {0: (roads[source], first), -1: (roads[target], last)}
    return list(roads.values()), _junctions(connecting)


def _edges(lanes: Sequence[Lane], row: Row) -> list[Curve]:
    return [lanes[row[0]].left.xyz, *(lanes[n].right.xyz for n in row)]


def _rows(lanes: Sequence[Lane]) -> list[Row]:
    """Of several lanes that share the same side of a bound, one that allows a lane change is preferred."""
    by_left = defaultdict(list)
    for number, lane in enumerate(lanes):
        by_left[lane.left.id, *lane.left.points[:2].flat].append(number)
    pairs = [(n, k) for n, x in enumerate(lanes) for k in by_left[x.right.id, *x.right.points[:2].flat]]
    closed = [lanes[n].right_neighbour != k and lanes[k].left_neighbour != n for n, k in pairs]
    sides = 2 * np.array(pairs, int).reshape(-1, 2) + [1, 0]  # Lane n has the sides 2n and 2n + 1.
    chains = (entered for entered, _ in walk(match_ends(sides, np.array(closed, float), 2 * len(lanes))))
    return sorted(tuple(side // 2 for side in chain[:: -1 if chain[0] % 2 else 1]) for chain in chains)


def _junction_rows(lanes: Sequence[Lane], rows: Sequence[Row], before: Before) -> set[Row]:
    """The rows that cross a junction. A connecting road needs an ordinary road at both ends."""

    def crosses(number: int) -> bool:
        """Some surveys give every lane a turn, and others none."""
        lane = lanes[number]
        forks = any(len(lanes[n].successors) > 1 for n in before[number])
        merges = any(len(before[n]) > 1 for n in lane.successors)
        signs = forks + merges + bool(lane.turn) * (1 if lane.source == "surveyed" else 2)
        return signs >= 2 and lane.length < _LONGEST_LINK

    chosen, ends = set[Row](), set[int]()
    for row in sorted(rows, key=lambda row: not any(lanes[n].turn in ("left", "right") for n in row)):
        linked = {other for n in row for other in (*before[n], *lanes[n].successors)}
        through = all(len(before[n]) == len(lanes[n].successors) == 1 for n in row)
        if through and any(map(crosses, row)) and ends.isdisjoint(row) and linked.isdisjoint(row):
            chosen.add(row)
            ends |= linked
    return chosen


def _cut(lanes: Sequence[Lane], row: Row, end: int, ahead: Row | None, before: Before) -> Cut:
    """Where a row meets the one `ahead`, or else where it stops, short of any junction."""
    edges = _edges(lanes, row)
    corners = np.array([edge[end, :2] for edge in edges])
    if end and ahead:
        edges = [np.vstack(pair) for pair in zip(edges, _edges(lanes, ahead), strict=True)]
        return cut_across(edges, (corners[0] + corners[-1]) / 2)
    centre = middle(edges[0], edges[-1])[:: -1 if end else 1, :2]
    trim = min(located(corners, centre).max() + _MARGIN, _MOST_TRIMMED * length(centre))
    at_junction = any(lanes[n].successors if end else before[n] for n in row)
    return cut_across(edges, interpolate(centre, np.array(trim * at_junction)))


def _connections(
    lanes: Sequence[Lane], rows: Sequence[Row], inside: set[Row], sources: Sequence[Row]
) -> Iterator[_Course]:
    """Each way through a junction. Lanes that take it abreast share a road."""
    places = {n: (row, place) for row in rows for place, n in enumerate(row)}
    for source in sources:
        links = ((number, after) for number in source for after in lanes[number].successors)
        ways = (link + lanes[link[1]].successors * (places[link[1]][0] in inside) for link in links)
        paths = dict.fromkeys(tuple(places[n] for n in way) for way in ways)
        for path in paths:
            shifted = (tuple((row, place + step) for row, place in path) for step in itertools.count(-1))
            if next(shifted) not in paths:
                count = len(list(itertools.takewhile(paths.__contains__, shifted)))
                abreast = [row[place : place + count] for row, place in path]
                yield _Course(abreast, ((source, -1), path[0][1]), ((path[-1][0], 0), path[-1][1]))


def _joining(ending: Lane, starting: Lane) -> Lane:
    """What holds between two lanes: the first one's rules, and only what both of them allow."""
    return replace(
        ending,
        id=None,
        turn=None,
        use=starting.use if ending.use == "road" else ending.use,
        routable=ending.routable and starting.routable,
        left_neighbour=None if starting.left_neighbour is None else ending.left_neighbour,
        right_neighbour=None if starting.right_neighbour is None else ending.right_neighbour,
    )


def _junctions(connecting: Sequence[Road]) -> list[list[Road]]:
    """Connecting roads that meet the same end of a road are in the same junction."""
    first, members = dict[tuple[Road, int], int](), defaultdict(list)
    ends = ((n, (road.links[end][0], end)) for n, road in enumerate(connecting) for end in (0, -1))
    labels = components(len(connecting), [(n, first.setdefault(end, n)) for n, end in ends])
    for label, road in zip(labels, connecting, strict=True):
        members[label].append(road)
    return list(members.values())
