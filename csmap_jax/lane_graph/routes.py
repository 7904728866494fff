"""Routes: the paths in the lane network that lead through a junction, from one arm to another."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.neighbours import components
from csmap_jax.lane_graph.curves import pose_at, searchable
from csmap_jax.lane_graph.matching import Matcher
from csmap_jax.lane_graph.movements import select_pairs
from csmap_jax.lane_graph.network import Edge, predecessors, successors
from csmap_jax.lane_graph.passages import Pair
from csmap_jax.lane_graph.traffic import Stretch

Table = Sequence[list[int]]  # For each edge, those that follow it or those that precede it.

_CLOSE, _SHORT = 15.0, 8  # Metres between the middles of one junction's links, or between their ends.
_ONE_REGION = 3.0  # Radii. A region of interest up to this wide is not split.


class Path(NamedTuple):
    edges: list[int]
    region: int
    support: float


def in_regions(
    edges: Sequence[Edge], radius: float, roi: shapely.Polygon | None
) -> tuple[list[Edge], list[int]]:
    """The edges, and the region of each. A lane from one region to another is cut in the middle.

    A region is a junction, with the forks and merges within `radius`, or all that a small `roi` holds.
    """
    after, before = successors(edges), predecessors(edges)
    branches = [
        any(len(after[m]) > 1 for m in before[n]) or any(len(before[m]) > 1 for m in after[n])
        for n in range(len(edges))
    ]
    knots = [n for n, edge in enumerate(edges) if edge.turn or (edge.status and branches[n])]
    labels = _grouped(edges, knots, after, radius)
    if roi is not None and np.ptp(np.reshape(roi.bounds, (2, 2)), axis=0).max() <= _ONE_REGION * radius:
        labels[[roi.intersects(shapely.LineString(edges[n].points[:, :2])) for n in knots]] = len(edges)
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
    edges: Sequence[Edge],
    regions: Sequence[int],
    traffic: Iterable[Stretch],
    reach: float,
    settings: LaneSettings,
) -> list[Path]:
    """A path for each entry and exit that a region's traffic joins, and more until each edge is on one."""
    after, before = (
        [[m for m in others if regions[m] == regions[n] and m != n] for n, others in enumerate(table)]
        for table in (successors(edges), predecessors(edges))
    )
    arms = [n for n, edge in enumerate(edges) if bool(after[n]) != bool(before[n]) and not edge.turn]
    matcher = Matcher([edges[n].points for n in arms], reach)
    counts: dict[int, dict[Pair, float]] = defaultdict(lambda: defaultdict(float))
    for stretch in traffic:
        for first, second in itertools.pairwise(matcher.visits(stretch.points)):
            entry, exit = arms[first.lane], arms[second.lane]
            if after[entry] and before[exit] and regions[entry] == regions[exit]:
                counts[regions[entry]][entry, exit] += stretch.vehicles
    paths = []
    for region, driven in counts.items():
        found = {pair: path for pair in driven if (path := _busiest_path(*pair, edges, after))}
        ends = sorted({n for pair in found for n in pair})
        poses = np.reshape([pose_at(edges[n].points, -1 if after[n] else 0) for n in ends], (-1, 5))
        local = {(ends.index(a), ends.index(b)): driven[a, b] for a, b in found}
        for a, b in select_pairs(local, poses, poses, settings.selection.link_cost):
            paths.append(Path(found[ends[a], ends[b]], region, local[a, b]))
    return _with_remaining(paths, edges, regions, after, before)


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


def _with_remaining(
    paths: list[Path], edges: Sequence[Edge], regions: Sequence[int], after: Table, before: Table
) -> list[Path]:
    """Adds the busiest way through each edge that is on no path."""

    def onward(path: list[int], table: Table) -> list[int]:
        while options := [n for n in table[path[-1]] if n not in path]:
            path.append(max(options, key=lambda n: edges[n].support))
        return path

    covered = {n for path in paths for n in path.edges}
    for number in sorted(range(len(edges)), key=lambda n: (edges[n].turn is None, -edges[n].support)):
        if number not in covered:
            way = onward(onward([number], before)[::-1], after)
            paths.append(Path(way, regions[number], edges[number].support))
            covered.update(way)
    return sorted(paths, key=lambda path: (path.region, -path.support))
