"""Groups a lane graph into OpenDRIVE's roads and junctions, and fits their reference lines."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.polyline import Points, interpolate, length
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.records.lanes import BoundKind, Lane, LaneGraph

Row = tuple[int, ...]  # Lanes side by side, from left to right.

_TRIM = 2.0  # Metres that a road gives up to a junction at its end, to make room for the connecting roads.
_SPACING = 4.0  # Metres between knots. Connecting roads use half of it.
_MIN_WIDTH = 0.5


class Road(NamedTuple):
    """A one-way road at its knots. The reference line is its left edge."""

    xy: Float[np.ndarray, "knots 2"]
    headings: Float[np.ndarray, "knots 2"]
    widths: Float[np.ndarray, "knots lanes"]
    kinds: Sequence[Sequence[BoundKind]]  # At each knot, for each lane edge from left to right.

    def contact(self, lane: int, end: int) -> tuple[np.ndarray, np.ndarray, float]:
        """A lane's left corner, heading and width at the road's start (0) or end (-1)."""
        heading = self.headings[end]
        right = np.array([heading[1], -heading[0]])
        return self.xy[end] + self.widths[end, :lane].sum() * right, heading, self.widths[end, lane]


class Connection(NamedTuple):
    """A connecting road of one lane, between two (road, lane) pairs. Lanes count from 0 on the left."""

    road: Road
    source: tuple[int, int]
    target: tuple[int, int]


def road_network(graph: LaneGraph) -> tuple[list[Road], list[Connection]]:
    """A road lasts as long as its lanes continue one to one. Everything else is a connection."""
    lanes, before = graph.lanes, defaultdict(list)
    for number, lane in enumerate(lanes):
        for after in lane.successors:
            before[after].append(number)
    # A connecting road needs a road at both ends, which a link at the map's edge lacks.
    links = {n for n, lane in enumerate(lanes) if lane.turn and lane.successors and before[n]}
    chains = list(_chains(lanes, links, before))
    roads = [
        _road(lanes, chain, any(before[n] for n in chain[0]), any(lanes[n].successors for n in chain[-1]))
        for chain in chains
    ]
    starts = {n: (road, place) for road, chain in enumerate(chains) for place, n in enumerate(chain[0])}
    connections = [
        Connection(
            _connecting(roads, (road, place), starts[last], [lanes[n] for n in via]),
            (road, place),
            starts[last],
        )
        for road, chain in enumerate(chains)
        for place, number in enumerate(chain[-1])
        for *via, last in _ways_on(lanes, number, links)
    ]
    return roads, connections


def _chains(lanes: Sequence[Lane], links: set[int], before: dict[int, list[int]]) -> Iterator[list[Row]]:
    rows, free = [], set(range(len(lanes))) - links
    for number in sorted(free, key=lambda n: (lanes[n].left_neighbour in free, n)):
        row: list[int] = []
        current: int | None = number
        while current in free:
            free.remove(current)
            row.append(current)
            current = lanes[current].right_neighbour
        rows += [tuple(row)] if row else []
    following, waiting = {}, set(rows)
    for lanes_abreast in rows:
        ahead = tuple(after for n in lanes_abreast for after in lanes[n].successors)
        if ahead in waiting and [before[n] for n in ahead] == [[n] for n in lanes_abreast]:
            following[lanes_abreast] = ahead
    continued = set(following.values())
    for first in sorted(rows, key=lambda row: row in continued):
        chain, step = [], first
        while step in waiting:
            waiting.remove(step)
            chain.append(step)
            step = following.get(step, ())
        # A ring is two roads, since a road should not be its own successor.
        half = len(chain) // 2 if step == first else 0
        yield from filter(None, [chain[:half], chain[half:]])


def _ways_on(lanes: Sequence[Lane], start: int, links: set[int]) -> Iterator[list[int]]:
    """The path over the fewest links to each lane that is not a link, ending with that lane."""
    paths = [[after] for after in lanes[start].successors]
    seen = set()
    for path in paths:
        if path[-1] not in seen:
            seen.add(path[-1])
            if path[-1] in links:
                paths += [[*path, after] for after in lanes[path[-1]].successors]
            else:
                yield path


def _road(lanes: Sequence[Lane], chain: Sequence[Row], entered: bool, left: bool) -> Road:
    bounds = [[lanes[row[0]].left, *(lanes[n].right for n in row)] for row in chain]
    reference, *edges = (
        np.concatenate([bound.points for bound in edge]) for edge in zip(*bounds, strict=True)
    )
    total = length(reference)
    trim = min(_TRIM, total / 3)
    along = np.linspace(trim * entered, total - trim * left, int(total / _SPACING) + 2)
    xy, headings = _poses(reference, along)
    offsets = np.column_stack([np.zeros(len(xy)), *(_to_the_right(xy, headings, edge) for edge in edges)])
    row_at = np.searchsorted(np.cumsum([length(row[0].points) for row in bounds])[:-1], along)
    kinds = [[bound.kind for bound in bounds[row]] for row in row_at]
    return Road(xy, headings, np.maximum(np.diff(offsets, axis=1), _MIN_WIDTH), kinds)


def _connecting(
    roads: Sequence[Road], source: tuple[int, int], target: tuple[int, int], via: Sequence[Lane]
) -> Road:
    """Follows the links, if there are any, and meets both roads exactly."""
    contacts = roads[source[0]].contact(source[1], -1), roads[target[0]].contact(target[1], 0)
    ends, directions, end_widths = map(np.array, zip(*contacts, strict=True))
    xy, headings, widths = ends, directions, end_widths
    if via:
        reference = np.concatenate([lane.left.points for lane in via])
        total = length(reference)
        xy, headings = _poses(reference, np.linspace(0, total, int(2 * total / _SPACING) + 2)[1:-1])
        widths = _to_the_right(xy, headings, np.concatenate([lane.right.points for lane in via]))
        xy, headings, widths = (
            np.concatenate([outer[:1], inner, outer[1:]])
            for outer, inner in (
                (ends, xy),
                (directions, headings),
                (end_widths, np.maximum(widths, _MIN_WIDTH)),
            )
        )
    return Road(xy, headings, widths[:, None], [["virtual", "virtual"]] * len(xy))


def _poses(line: Points, along: Float[np.ndarray, "n"]) -> tuple[Points, Points]:
    return interpolate(line, along), unit(interpolate(line, along + 1.5) - interpolate(line, along - 1.5))


def _to_the_right(xy: Points, headings: Points, edge: Points) -> Float[np.ndarray, "n"]:
    """The sideways distance from each pose to the nearest point of a line."""
    nearest = shapely.get_coordinates(shapely.shortest_line(shapely.points(xy), shapely.LineString(edge)))[
        1::2
    ]
    return cross(nearest - xy, headings)
