"""Works out which ways and nodes of a Lanelet2 map some changes would touch, and where they would go."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely

from csmap_jax.formats.patching.osm import Key, OsmEditor, Position
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import Change

AT_NODE = 0.02  # metres along a way within which a cut or a new vertex falls on an existing node
_STILL = 1e-3  # metres that do not count as moving


class Vertex(NamedTuple):
    at: float  # metres along the way as it was
    xy: Position
    node: str | None = None  # None for a new one


@dataclass
class Plan:
    """What becomes of each changed way: the runs of vertices that are left of it, in order."""

    editor: OsmEditor
    runs: dict[str, list[list[Vertex]]] = field(default_factory=dict)
    # By node: where each way that moves it would put it.
    moves: defaultdict[str, dict[str, Position]] = field(default_factory=lambda: defaultdict(dict))

    @classmethod
    def of(cls, editor: OsmEditor, changes: Sequence[tuple[Change, Sequence[Key]]]) -> "Plan":
        """`changes` are moves and removals, each with the elements that its line is drawn by."""
        plan, by_way = cls(editor), defaultdict(list)
        for change, elements in changes:
            for way in (name for kind, name in elements if kind == "way"):
                by_way[way].append(change)
        for way, own in by_way.items():
            points = editor.points(way)
            vertices = list(map(Vertex, polyline.arc_length(points), points, editor.osm.ways[way].nodes))
            crossing = own[0].class_name == "ped_crossing"
            plan.runs[way] = _carried_whole(vertices, own[0]) if crossing else _redrawn(vertices, own)
            for _, xy, node in (vertex for run in plan.runs[way] for vertex in run):
                if node is not None and np.hypot(*(xy - editor.places[node])) > _STILL:
                    plan.moves[node][way] = xy
        return plan

    def place(self, node: str) -> Position:
        moves: Mapping[str, Position] = self.moves.get(node, {})
        return np.mean(list(moves.values()), axis=0) if moves else self.editor.places[node]

    def points(self, way: str) -> Points:
        """The course of a way that stays in one piece. It follows nodes that other ways move."""
        if len(self.runs.get(way, ())) != 1:
            return np.array([self.place(node) for node in self.editor.osm.ways[way].nodes])
        return np.array([xy if node is None else self.place(node) for _, xy, node in self.runs[way][0]])


def _carried_whole(vertices: Sequence[Vertex], change: Change) -> list[list[Vertex]]:
    """A crossing's ways go with it, as one rigid shape."""
    if change.new is None:
        return []
    old, new = (shapely.get_coordinates(shapely.LineString(x).centroid)[0] for x in (change.old, change.new))
    return [[vertex._replace(xy=vertex.xy + new - old) for vertex in vertices]]


def _redrawn(vertices: Sequence[Vertex], changes: Sequence[Change]) -> list[list[Vertex]]:
    points, along = np.array([v.xy for v in vertices]), np.array([v.at for v in vertices])
    for change in changes:
        start, stop = change.span
        course = polyline.interpolate(points, np.array(change.span)) if change.new is None else change.new
        at = np.interp(polyline.arc_length(course), (0, polyline.length(course)), change.span)
        at[[0, -1]] = change.span
        if change.new is not None:  # The way's own nodes keep their ids, and are spread over its new course.
            spread = np.stack([np.interp([v.at for v in vertices], at, axis) for axis in course.T], axis=1)
            vertices = [
                v._replace(xy=xy) if start - _STILL < v.at < stop + _STILL else v
                for v, xy in zip(vertices, spread, strict=True)
            ]
        extra = [Vertex(a, xy) for a, xy in zip(at, course, strict=True) if np.abs(along - a).min() > AT_NODE]
        vertices = sorted([*vertices, *extra], key=lambda vertex: vertex.at)
        along = np.array([vertex.at for vertex in vertices])
    runs = [[vertices[0]]]
    for vertex, middle in zip(vertices[1:], (along[1:] + along[:-1]) / 2, strict=True):
        if any(c.new is None and c.span[0] - _STILL < middle < c.span[1] + _STILL for c in changes):
            runs.append([])
        runs[-1].append(vertex)
    return [run for run in runs if run[-1].at > run[0].at]
