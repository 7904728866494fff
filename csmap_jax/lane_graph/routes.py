"""Routes: the paths in the lane network that lead through a junction, from one arm to another."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Chain, resample
from csmap_jax.lane_graph.curves import Curves, pose_at, searchable
from csmap_jax.lane_graph.matching import visits_of
from csmap_jax.lane_graph.network import Edge, joined, predecessors, successors
from csmap_jax.lane_graph.traffic import Stretch

Table = Sequence[list[int]]  # For each edge, those that follow it or those that precede it.

_CLOSE, _SHORT = 15.0, 8  # Metres between the middles of one junction's links, or between their ends.
_ONE_REGION = 3.0  # Radii. A region of interest up to this wide is not split.


class Path(NamedTuple):
    edges: list[Edge]
    points: Chain
    region: int
    support: float


def in_regions(edges: Sequence[Edge], radius: float, extent: float) -> tuple[list[Edge], list[int]]:
    """The edges, and the region of each. A lane from one region to another is cut in the middle.

    A region is a junction, with the forks and merges within `radius`, or a whole area of small `extent`.
    """
    after, before = successors(edges), predecessors(edges)
    branches = [
        any(len(after[m]) > 1 for m in before[n]) or any(len(before[m]) > 1 for m in after[n])
        for n in range(len(edges))
    ]
    knots = [n for n, edge in enumerate(edges) if edge.turn or (edge.status and branches[n])]
    labels = _grouped(edges, knots, after, radius) * (extent > _ONE_REGION * radius)
    own, parts, regions = dict(zip(knots, labels.tolist(), strict=True)), [], []
    region_at = {node: label for n, label in own.items() for node in (edges[n].start, edges[n].end)}
    for number, edge in enumerate(edges):
        ends = [region_at[node] for node in (edge.start, edge.end) if node in region_at]
        ends = [own[number]] if number in own else ends
        split = len(ends) == 2 and len(edge.points) > (2 if ends[0] != ends[1] else 2 * radius)
        parts += edge.cut([len(edge.points) // 2] * split)
        regions += ends if split else ends[:1] or [len(edges) + 1 + number]
    return parts, regions


def _grouped(edges: Sequence[Edge], knots: list[int], after: Table, radius: float) -> np.ndarray:
    """The region of each knot. Links that touch or lie close together share one."""
    middles = np.reshape([edges[n].points[len(edges[n].points) // 2, :2] for n in knots], (-1, 2))
    pairs = [KDTree(middles).query_pairs(_CLOSE, output_type="ndarray")]
    for end in (0, -1):  # Ends that face opposite ways may be those of the next junction.
        tips = np.reshape([pose_at(edges[n].points, end) for n in knots], (-1, 5))
        pairs.append(KDTree(searchable(tips, _SHORT)).query_pairs(_SHORT, output_type="ndarray"))
    # A fork or a merge belongs to the nearest junction within the radius, or else to the others there.
    turns = np.flatnonzero([edges[n].turn is not None for n in knots])
    distance, nearest = KDTree(middles[turns]).query(middles)
    near, lone = np.flatnonzero(distance <= radius), np.flatnonzero(distance > radius)
    together = KDTree(middles[lone]).query_pairs(radius, output_type="ndarray")
    pairs += [np.c_[near, turns[nearest[near]]], lone[together]]
    is_knot = set(knots)
    joints = [(n, m) for n in knots for m in after[n] if m in is_knot]
    return components(len(edges), [*joints, *np.array(knots, int)[np.vstack(pairs)]])[knots]


def find_paths(
    edges: Sequence[Edge], regions: Sequence[int], traffic: Iterable[Stretch], reach: float
) -> list[Path]:
    """A path for each entry and exit that a region's traffic joins, and more until each edge is on one."""
    after, before = (
        [[m for m in others if regions[m] == regions[n] and m != n] for n, others in enumerate(table)]
        for table in (successors(edges), predecessors(edges))
    )
    arms = [n for n, edge in enumerate(edges) if bool(after[n]) != bool(before[n]) and not edge.turn]
    lanes, counts = Curves([edges[n].points for n in arms]), defaultdict[tuple[int, int], float](float)
    for stretch in traffic:
        for first, second in itertools.pairwise(visits_of(stretch.points, lanes, reach)):
            counts[arms[first.lane], arms[second.lane]] += stretch.vehicles
    found = ((_busiest_path(*ends, edges, after), vehicles) for ends, vehicles in sorted(counts.items()))
    ways = [(way, vehicles) for way, vehicles in found if len(way) > 1]
    covered = {n for way, _ in ways for n in way}
    for number in sorted(range(len(edges)), key=lambda n: (edges[n].turn is None, -edges[n].support)):
        if number not in covered:
            way = _onward(_onward([number], edges, before)[::-1], edges, after)
            ways.append((way, edges[number].support))
            covered.update(way)
    paths, uses = [], Counter(n for way, _ in ways for n in way)
    for way, vehicles in ways:
        # Arms that converge are easily confused, so an edge of this path alone gives the better count.
        support = max((edges[n].support for n in way if uses[n] == 1), default=vehicles)
        own = [edges[n] for n in way]
        paths.append(Path(own, resample(joined(own)[:, :3], 1.0), regions[way[0]], support))
    return sorted(paths, key=lambda path: (path.region, -path.support))


def _busiest_path(entry: int, exit: int, edges: Sequence[Edge], after: Table) -> list[int]:
    """The path between two edges that is shortest for its traffic, by Dijkstra. Empty if there is none."""
    waiting, reached = [(0.0, [entry])], {entry}
    while waiting:
        cost, path = heapq.heappop(waiting)
        if path[-1] == exit:
            return path
        for n in set(after[path[-1]]) - reached:
            heapq.heappush(waiting, (cost + len(edges[n].points) / (1 + edges[n].support), [*path, n]))
            reached.add(n)
    return []


def _onward(path: list[int], edges: Sequence[Edge], table: Table) -> list[int]:
    """The path, continued over the busiest edge at each fork."""
    while options := [n for n in table[path[-1]] if n not in path]:
        path.append(max(options, key=lambda n: edges[n].support))
    return path
