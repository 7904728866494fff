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
from scipy.cluster.hierarchy import DisjointSet

from csmap_jax.formats.export.opendrive_curves import Cut, Shape, cut_across, fitted, stretch
from csmap_jax.geometry.lane_links import predecessors
from csmap_jax.geometry.lanes import Curve, curve_of, located, middle
from csmap_jax.geometry.polyline import Points, interpolate, length
from csmap_jax.records.lanes import Lane

Row = tuple[int, ...]  # Lanes abreast, from left to right.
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
    links: dict[int, tuple["Road", int]] = field(default_factory=dict)


class _Course(NamedTuple):
    """A road that is yet to be fitted: lanes `abreast`, through some rows and between two cuts."""

    path: Sequence[tuple[Row, int]]  # each row, and the place in it of the first lane
    abreast: int
    start: tuple[Row, int]  # a row's start (0) or end (-1)
    stop: tuple[Row, int]

    def ends(self, cuts: Mapping[tuple[Row, int], Cut]) -> tuple[Cut, Cut]:
        return cuts[self.start].of_lanes(self.path[0][1], self.abreast), cuts[self.stop].of_lanes(
            self.path[-1][1], self.abreast
        )


def road_network(lanes: Sequence[Lane], left_hand: bool) -> tuple[list[Road], list[list[Road]]]:
    """The ordinary roads, and the connecting roads of each junction."""
    before, rows = predecessors(lanes), _rows(lanes)
    inside = _junction_rows(lanes, rows, before)
    ordinary = dict.fromkeys(row for row in rows if row not in inside)
    following = {}
    for row in ordinary:
        ahead = tuple(after for n in row for after in lanes[n].successors)
        if ahead in ordinary and ahead != row and [before[n] for n in ahead] == [[n] for n in row]:
            following[row] = ahead
    leading = {ahead: row for row, ahead in following.items()}
    along = [
        _Course(
            [(one, 0) for one in (leading.get(row), row, following.get(row)) if one],
            len(row),
            (leading[row], -1) if row in leading else (row, 0),
            (row, -1),
        )
        for row in ordinary
    ]
    across = list(_connections(lanes, rows, inside, [row for row in ordinary if row not in following]))
    edges = {row: [curve_of(lanes[row[0]].left), *(curve_of(lanes[n].right) for n in row)] for row in rows}

    def cut(row: Row, end: int, turned: float) -> Cut:
        if end and row in following:
            return _cut_between(edges[row], edges[following[row]], turned)
        return _cut_end(edges[row], end, any(lanes[n].successors if end else before[n] for n in row), turned)

    cuts = {key: cut(*key, 0) for course in along for key in (course.start, course.stop)}
    for turned in (0.25, 0.5, 0.75, 1):
        crossed = [course for course in (*along, *across) if Cut.crosses(*course.ends(cuts))]
        cuts |= {key: cut(*key, turned) for course in crossed for key in (course.start, course.stop)}

    def road(course: _Course, numbers: Row, own: Sequence[Lane]) -> Road:
        paths = list(zip(*(row[place:][: course.abreast] for row, place in course.path), strict=True))
        parts = zip(*(edges[row][place:][: course.abreast + 1] for row, place in course.path), strict=True)
        start, stop = course.ends(cuts)
        shape = fitted(list(map(stretch, parts, start.corners, stop.corners)), start, stop, left_hand)
        centerlines = [np.concatenate([lanes[n].centerline for n in path]) for path in paths]
        return Road(own, numbers, shape, centerlines)

    roads = {
        row: road(course, row, [lanes[n] for n in row]) for row, course in zip(ordinary, along, strict=True)
    }
    for row, ahead in following.items():
        roads[row].links[-1], roads[ahead].links[0] = (roads[ahead], 0), (roads[row], 0)
    connecting = []
    for course in across:
        first, *via, last = (row[place:][: course.abreast] for row, place in course.path)
        own = (
            [lanes[n] for n in via[0]]
            if via
            else [_joining(lanes[a], lanes[b]) for a, b in zip(first, last, strict=True)]
        )
        connecting.append(road(course, via[0] if via else (), own))
        connecting[-1].links = {end: (roads[course.path[end][0]], course.path[end][1]) for end in (0, -1)}
    return list(roads.values()), _junctions(connecting)


def _rows(lanes: Sequence[Lane]) -> list[Row]:
    """Of several lanes that share the same side of a bound, one that allows a lane change is preferred."""
    by_left = defaultdict(list)
    for number, lane in enumerate(lanes):
        by_left[lane.left.id, *lane.left.points[:2].flat].append(number)
    pairs = [
        (n, k) for n, lane in enumerate(lanes) for k in by_left[lane.right.id, *lane.right.points[:2].flat]
    ]
    pairs.sort(
        key=lambda pair: (
            lanes[pair[0]].right_neighbour != pair[1] and lanes[pair[1]].left_neighbour != pair[0]
        )
    )
    on_right, placed, abreast = {}, set(), DisjointSet(range(len(lanes)))
    for left, right in pairs:
        if left not in on_right and right not in placed and abreast.merge(left, right):
            on_right[left] = right
            placed.add(right)
    rows = [[number] for number in range(len(lanes)) if number not in placed]
    for row in rows:
        while row[-1] in on_right:
            row.append(on_right[row[-1]])
    return [tuple(row) for row in rows]


def _junction_rows(lanes: Sequence[Lane], rows: Sequence[Row], before: Sequence[Sequence[int]]) -> set[Row]:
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


def _cut_between(ending: Sequence[Curve], starting: Sequence[Curve], turned: float) -> Cut:
    ends = np.array([edge[-1, :2] for edge in ending])
    edges = [np.vstack(pair) for pair in zip(ending, starting, strict=True)]
    return cut_across(edges, (ends[0] + ends[-1]) / 2, ends, turned)


def _cut_end(edges: Sequence[Curve], end: int, at_junction: bool, turned: float) -> Cut:
    centre, ends = middle(edges[0], edges[-1])[:, :2], np.array([edge[end, :2] for edge in edges])
    total, corners = length(centre), located(ends, centre)
    skew = total - corners.min() if end else corners.max()
    trim = min(skew + _MARGIN, _MOST_TRIMMED * total) * at_junction
    return cut_across(edges, interpolate(centre, np.array(total - trim if end else trim)), ends, turned)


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
                yield _Course(path, count, (source, -1), (path[-1][0], 0))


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
    pairs = [[(id(road.links[end][0]), end) for end in (0, -1)] for road in connecting]
    ends = DisjointSet(itertools.chain.from_iterable(pairs))
    for pair in pairs:
        ends.merge(*pair)
    members = defaultdict(list)
    for road, (end, _) in zip(connecting, pairs, strict=True):
        members[ends[end]].append(road)
    return list(members.values())
