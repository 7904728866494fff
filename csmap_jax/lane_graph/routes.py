"""Routes: the paths in the lane network that lead through a junction, from one arm to another."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.polyline import Chain, spread
from csmap_jax.lane_graph.curves import components, pose_at, strongest
from csmap_jax.lane_graph.matching import Matcher
from csmap_jax.lane_graph.movements import select_pairs
from csmap_jax.lane_graph.network import Edge, predecessors, successors
from csmap_jax.lane_graph.rules import Pair
from csmap_jax.lane_graph.traffic import Stretch

_CLOSE, _SHORT = 15.0, 8  # Metres between the links of one junction, and between junctions of one region.
_EXAMPLES = 16  # Tracks that choose the path between two arms.
ONE_REGION = 3.0  # Radii. A region of interest up to this wide is not split.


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
    if roi is not None and np.ptp(np.reshape(roi.bounds, (2, 2)), axis=0).max() <= ONE_REGION * radius:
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


def _grouped(
    edges: Sequence[Edge], knots: list[int], after: Sequence[list[int]], radius: float
) -> np.ndarray:
    """The region of each knot. Junctions share one only if a short lane joins them."""
    starts, middles, ends = np.reshape(
        [spread(edges[n].points[:, :2], 3) for n in knots], (-1, 3, 2)
    ).swapaxes(0, 1)
    places = (starts, _SHORT), (middles, _CLOSE), (ends, _SHORT)
    close = np.vstack([KDTree(xy).query_pairs(reach, output_type="ndarray") for xy, reach in places])
    short = {*knots, *(n for n, edge in enumerate(edges) if len(edge.points) < _SHORT)}
    joints = [(n, m) for n in short for m in after[n] if m in short]
    whole = components(len(edges), [*joints, *np.take(knots, close).tolist()] if knots else [])[knots]
    turns = np.array([edges[n].turn is not None for n in knots], bool)
    order = np.lexsort((-np.array([edges[n].support for n in knots]), ~turns))
    rivals = KDTree(middles[order]).query_pairs(radius, output_type="ndarray")
    first, second = order[rivals.T]
    rivals = rivals[(whole[first] == whole[second]) | ~turns[second]]
    leads, labels = strongest(len(knots), rivals), np.arange(len(knots))
    np.minimum.at(labels, *rivals[leads[rivals[:, 0]]].T[::-1])
    # Links that touch or cross stay together, wherever the radius ends.
    sites, labels = components(len(knots), close), labels[np.argsort(order)]
    least = np.full(len(knots), len(knots))
    np.minimum.at(least, sites, labels)
    return least[sites]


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
    examples: dict[Pair, list[Chain]] = defaultdict(list)
    for stretch in traffic:
        for first, second in itertools.pairwise(matcher.visits(stretch.points)):
            entry, exit = arms[first.lane], arms[second.lane]
            if after[entry] and before[exit] and regions[entry] == regions[exit]:
                counts[regions[entry]][entry, exit] += stretch.vehicles
                if len(examples[entry, exit]) < _EXAMPLES:
                    examples[entry, exit].append(
                        stretch.points[first.steps[-1] : second.steps[0] + 1, :2].copy()
                    )
    paths = []
    for region, driven in counts.items():
        found = {pair: path for pair in driven if (path := _closest_path(pair, edges, after, examples[pair]))}
        ends = sorted({n for pair in found for n in pair})
        poses = np.reshape([pose_at(edges[n].points, -1 if after[n] else 0) for n in ends], (-1, 5))
        local = {(ends.index(a), ends.index(b)): driven[a, b] for a, b in found}
        for a, b in select_pairs(local, poses, poses, settings.selection.link_cost):
            paths.append(Path(found[ends[a], ends[b]], region, local[a, b]))
    return _with_remaining(paths, edges, regions, after, before)


def _closest_path(
    pair: Pair, edges: Sequence[Edge], after: Sequence[list[int]], tracks: Sequence[Chain]
) -> list[int]:
    """The path between two edges that stays closest to the tracks. It is empty if there is none."""
    entry, exit = pair
    reached, trees = [entry], [KDTree(track) for track in tracks]
    for number in reached:
        reached += [following for following in after[number] if following not in reached]
    if exit not in reached:
        return []
    costs = [
        sum(np.minimum(tree.query(edges[n].points[:, :2])[0], 5).sum() for tree in trees) + 1e-3
        for n in reached
    ]
    a, b = np.array([(i, reached.index(m)) for i, n in enumerate(reached) for m in after[n]], np.int32).T
    came_from = dijkstra(
        csr_array((np.take(costs, b), (a, b)), (len(reached),) * 2), indices=0, return_predecessors=True
    )[1]
    path = [reached.index(exit)]
    while path[-1]:
        path.append(came_from[path[-1]])
    return [reached[index] for index in path[::-1]]


def _with_remaining(
    paths: list[Path],
    edges: Sequence[Edge],
    regions: Sequence[int],
    after: Sequence[list[int]],
    before: Sequence[list[int]],
) -> list[Path]:
    """Adds the busiest way through each edge that is on no path."""

    def onward(path: list[int], table: Sequence[list[int]]) -> list[int]:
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
