"""Merges overlapping routes into one graph, so that a lane which several routes use exists once."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from csmap_jax.geometry.polyline import Points, length, resample, tangents

_SPACING = 1.0
_SAME_LANE = 1.3  # Metres. Points of two routes that are closer may be in one lane.
_TOUCHING = 0.4  # Metres. Forks and merges are placed where routes are this close, to avoid a step.
_SAME_HEADING = np.cos(np.radians(25))
_MIN_SHARED = 8  # Points. A shorter overlap in mid-route is a shallow crossing, not a shared lane.
_BLEND = 6  # Points over which the step at a fork or merge fades.
_CELL = 2 * _SAME_LANE


class RouteMerger:
    """Directed nodes about a metre apart. Earlier routes keep their shape, and later ones reuse them."""

    def __init__(self, routes: Sequence[Points]) -> None:
        self.points: list[np.ndarray] = []
        self.headings: list[np.ndarray] = []
        self.following: list[list[int]] = []
        self.paths: list[list[int]] = []  # Each route's nodes.
        self._cells: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        for route in routes:
            self.paths.append(self._add(resample(route, _SPACING)) if length(route) > 1e-3 else [])

    def lanes(self) -> list[list[int]]:
        """The chains of nodes between forks, merges and the ends of routes."""
        entering = np.bincount(
            [node for nodes in self.following for node in nodes], minlength=len(self.points)
        )
        cuts = {node for path in self.paths for node in path[:1] + path[-1:]}
        cuts |= {node for node, nodes in enumerate(self.following) if len(nodes) != 1 or entering[node] != 1}
        chains = [[cut, node] for cut in sorted(cuts) for node in self.following[cut]]
        for chain in chains:
            while chain[-1] not in cuts:
                chain.append(self.following[chain[-1]][0])
        return chains

    def _add(self, points: Points) -> list[int]:
        headings = tangents(points)
        shared = self._shared_runs([self._near(*pose) for pose in zip(points, headings, strict=True)], points)
        path: list[int] = []
        done = 0
        for first, last, nodes in [*shared, (len(points), len(points), [])]:
            own = np.arange(done, first)
            moved = points[own].copy()
            fade = 1 / min(_BLEND, len(own) + 1)
            for node, at in [(node, done - 1) for node in path[-1:]] + [(node, first) for node in nodes[:1]]:
                moved += np.maximum(1 - fade * np.abs(own - at), 0)[:, None] * (
                    self.points[node] - points[at]
                )
            path += [
                self._new_node(point, heading) for point, heading in zip(moved, headings[own], strict=True)
            ]
            path += nodes[1:] if path[-1:] == nodes[:1] else nodes
            done = last + 1
        if len(path) > 3 and np.array_equal(points[0], points[-1]) and not self.following[path[-1]]:
            path[-1] = path[0]
        for node, after in itertools.pairwise(path):
            if after not in self.following[node]:
                self.following[node].append(after)
        return path

    def _new_node(self, point: np.ndarray, heading: np.ndarray) -> int:
        self._cells[int(point[0] // _CELL), int(point[1] // _CELL)].append(len(self.points))
        self.points.append(point)
        self.headings.append(heading)
        self.following.append([])
        return len(self.points) - 1

    def _near(self, point: np.ndarray, heading: np.ndarray) -> list[int]:
        """The nodes in this pose's lane, nearest first. A coincident node may differ by up to 90 degrees."""
        column, row = ((point - _SAME_LANE) // _CELL).astype(int).tolist()
        cells = itertools.product((column, column + 1), (row, row + 1))
        found = []
        for node in itertools.chain.from_iterable(self._cells.get(cell, ()) for cell in cells):
            distance = float(np.hypot(*(self.points[node] - point)))
            if distance < _SAME_LANE and self.headings[node] @ heading > (
                _SAME_HEADING if distance > 0.01 else 0
            ):
                found.append((distance, node))
        return [node for _, node in sorted(found)]

    def _shared_runs(self, near: list[list[int]], points: Points) -> list[tuple[int, int, list[int]]]:
        """The first and last point of each run that follows the graph, and the nodes that it follows."""
        runs, first, end = [], 0, len(points) - 1
        while first <= end:
            if not near[first]:
                first += 1
                continue
            steps, came_from = self._search(
                near[first][0], {node for nodes in near[first:] for node in nodes}
            )
            matched = []
            for place, nodes in enumerate(near[first:]):
                reached = [node for node in nodes if abs(steps.get(node, np.inf) - place) <= 3 + 0.2 * place]
                if not reached:
                    break
                matched.append(reached[0])
            gaps = np.hypot(*(np.array([self.points[n] for n in matched]) - points[first:][: len(matched)]).T)
            touching = np.flatnonzero(gaps < _TOUCHING + _SPACING / 4).tolist()
            at_start, at_end = first == 0, first + len(matched) > end
            if at_end and matched[-1] != near[end][0] and first < end:
                # The route's end belongs to another branch, where the routes that follow it begin.
                touching, at_end = [place for place in touching if first + place < end - _BLEND], False
            touching = [0] * at_start + touching + [len(matched) - 1] * at_end
            if not touching or not (at_start or at_end or touching[-1] - touching[0] >= _MIN_SHARED):
                first += 1
                continue
            nodes = [matched[touching[-1]]]
            while steps[nodes[-1]] > steps[matched[touching[0]]]:
                nodes.append(came_from[nodes[-1]])
            runs.append((first + touching[0], first + touching[-1], nodes[::-1]))
            # The route needs two nodes of its own before it may join another lane.
            resume = first + touching[-1] + 1
            first = resume if resume > end else min(resume + 2, end)
        return runs

    def _search(self, start: int, allowed: set[int]) -> tuple[dict[int, int], dict[int, int]]:
        """The fewest edges from `start` to each allowed node, and the node before each."""
        steps, came_from, queue = {start: 0}, {}, [start]
        for node in queue:
            for after in self.following[node]:
                if after in allowed and after not in steps:
                    steps[after], came_from[after] = steps[node] + 1, node
                    queue.append(after)
        return steps, came_from
