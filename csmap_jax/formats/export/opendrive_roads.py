"""Groups a lane graph into OpenDRIVE's roads and junctions.

Lanes abreast are one road. Two roads are linked directly if their lanes continue one to one, and everything
else is a junction, to whose connecting roads both give up their ends.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from csmap_jax.formats.export.opendrive_curves import Cut, Shape, cut_across, fitted, stretch
from csmap_jax.geometry.lane_links import predecessors
from csmap_jax.geometry.lanes import Curve, curve_of, located, middle
from csmap_jax.geometry.polyline import length
from csmap_jax.records.lanes import Lane

Row = tuple[int, ...]  # Lanes abreast, from left to right.
_MARGIN = 0.5  # Metres that a road gives up to a junction, beyond what it takes to end square.
_LONGEST_LINK = 70.0  # Metres.


@dataclass(eq=False)
class Road:
    """One direction of a street. `links` has the road before (0) and after (-1), and its first lane."""

    lanes: Sequence[Lane]
    numbers: Row  # of those in the graph; none for a road that only joins two others
    shape: Shape
    links: dict[int, tuple["Road", int]] = field(default_factory=dict)


def road_network(lanes: Sequence[Lane]) -> tuple[list[Road], list[list[Road]]]:
    """The ordinary roads, and the connecting roads of each junction."""
    before, rows = predecessors(lanes), _rows(lanes)
    inside = _junction_rows(lanes, rows, before)
    ordinary = [row for row in rows if row not in inside]
    following, known = {}, set(ordinary)
    for row in ordinary:
        ahead = tuple(after for n in row for after in lanes[n].successors)
        if ahead in known and ahead != row and [before[n] for n in ahead] == [[n] for n in row]:
            following[row] = ahead
    leading = {ahead: row for row, ahead in following.items()}
    edges = {row: [curve_of(lanes[row[0]].left), *(curve_of(lanes[n].right) for n in row)] for row in rows}
    cuts = {}
    for row in ordinary:
        if row in following:
            cuts[row, -1] = cuts[following[row], 0] = _cut_between(edges[row], edges[following[row]])
        else:
            cuts[row, -1] = _cut_end(edges[row], -1, any(lanes[n].successors for n in row))
        if row not in leading:
            cuts[row, 0] = _cut_end(edges[row], 0, any(before[n] for n in row))
    roads = {}
    for row in ordinary:
        behind = edges[leading[row]] if row in leading else [edge[:1] for edge in edges[row]]
        beyond = edges[following[row]] if row in following else [edge[-1:] for edge in edges[row]]
        shape = _shape([behind, edges[row], beyond], cuts[row, 0], cuts[row, -1])
        roads[row] = Road([lanes[n] for n in row], row, shape)
    for row, ahead in following.items():
        roads[row].links[-1], roads[ahead].links[0] = (roads[ahead], 0), (roads[row], 0)

    connecting = []
    for count, path in _connections(lanes, rows, inside, [row for row in ordinary if row not in following]):
        (source, first), *via, (target, last) = path
        parts = [edges[row][place : place + count + 1] for row, place in path]
        shape = _shape(parts, cuts[source, -1].of_lanes(first, count), cuts[target, 0].of_lanes(last, count))
        numbers = tuple(n for row, place in via for n in row[place : place + count])
        joining = (
            _joining(lanes[a], lanes[b]) for a, b in zip(source[first:][:count], target[last:], strict=False)
        )
        links = {0: (roads[source], first), -1: (roads[target], last)}
        connecting.append(Road([lanes[n] for n in numbers] or list(joining), numbers, shape, links))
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

    chosen, ends = set(), set()
    for row in sorted(rows, key=lambda row: not any(lanes[n].turn in ("left", "right") for n in row)):
        linked = {other for n in row for other in (*before[n], *lanes[n].successors)}
        through = all(before[n] and lanes[n].successors for n in row)
        if through and any(map(crosses, row)) and ends.isdisjoint(row) and linked.isdisjoint(row):
            chosen.add(row)
            ends |= linked
    return chosen


def _cut_between(ending: Sequence[Curve], starting: Sequence[Curve]) -> Cut:
    first, second = (middle(edges[0], edges[-1])[:, :2] for edges in (ending, starting))
    edges = [np.vstack(pair) for pair in zip(ending, starting, strict=True)]
    return cut_across(edges, np.vstack([first, second]), length(first))


def _cut_end(edges: Sequence[Curve], end: int, at_junction: bool) -> Cut:
    centre = middle(edges[0], edges[-1])[:, :2]
    total, corners = length(centre), located(np.array([edge[end, :2] for edge in edges]), centre)
    skew = total - corners.min() if end else corners.max()
    trim = min(skew + _MARGIN, 0.45 * total) * at_junction
    return cut_across(edges, centre, total - trim if end else trim)


def _shape(rows: Sequence[Sequence[Curve]], start: Cut, stop: Cut) -> Shape:
    ends = zip(zip(*rows, strict=True), start.corners, stop.corners, strict=True)
    return fitted([stretch(parts, first, last) for parts, first, last in ends], start, stop)


def _connections(
    lanes: Sequence[Lane], rows: Sequence[Row], inside: set[Row], sources: Sequence[Row]
) -> Iterator[tuple[int, list[tuple[Row, int]]]]:
    """Each way through a junction: how many lanes take it abreast, and the first one's rows and places."""
    places = {n: (row, place) for row in rows for place, n in enumerate(row)}
    for source in sources:
        paths = {
            tuple(places[n] for n in (number, *onward)): None
            for number in source
            for after in lanes[number].successors
            for onward in (
                [(after, n) for n in lanes[after].successors] if places[after][0] in inside else [(after,)]
            )
        }
        for path in paths:
            shifted = (tuple((row, place + step) for row, place in path) for step in itertools.count(-1))
            if next(shifted) not in paths:
                yield len(list(itertools.takewhile(paths.__contains__, shifted))), list(path)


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
