"""Finds junctions where lanes cross or would cross, and cuts the lanes back to their borders."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool
from scipy.ndimage import binary_propagation
from scipy.spatial import KDTree

from csmap_jax.config.lane_graph import LaneGraphSettings
from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.polyline import Points, tangents
from csmap_jax.lane_graph.curves import CROSSING, Curves, Pose, components, pose_at
from csmap_jax.lane_graph.network import Edge

_STUB = 3  # Metres that are kept of an arm which was seen no further than the junction's margin.
_CORE = 3.0  # Metres around the crossing points in which no lane may begin or end.
_NEAREST_STOP = 4.0  # Metres from the crossing points up to which a lane follows its lines into the margin.
_BESIDE = 3.0  # Metres from a lane's middle to its lines.


class Port(NamedTuple):
    """Where a lane enters or leaves a junction."""

    pose: Pose
    confidence: float


class Junction(NamedTuple):
    area: shapely.Polygon  # Convex.
    entries: list[Port]
    exits: list[Port]


def find_junctions(
    edges: Sequence[Edge], dividers: Curves, kerbs: Curves, settings: LaneGraphSettings
) -> tuple[list[Edge], list[Junction]]:
    """The parts of the lanes that lie outside junctions, and the junctions with the lane ends at each."""
    cores = _cores(_crossing_points(edges, kerbs, settings.junction_reach), settings.junction_margin)
    junctions = [Junction(core.buffer(settings.junction_margin), [], []) for core in cores]
    tree = shapely.STRtree([junction.area for junction in junctions])
    lanes = [part for edge in edges for part in _outside(edge, _lined(edge, dividers, kerbs), tree, cores)]
    for lane in lanes:
        for arriving in (True, False):
            tip = pose_at(lane.points, -1 if arriving else 0, baseline=5)
            ray = np.array([tip[:2], tip[:2] + settings.junction_reach * tip[2:] * (1 if arriving else -1)])
            met = tree.query(shapely.LineString(ray), "intersects")
            distances = shapely.distance(tree.geometries[met], shapely.Point(tip[:2]))
            if len(met) and distances.min() < max(kerbs.free_length(ray), 1.5):
                junction = junctions[met[distances.argmin()]]
                (junction.entries if arriving else junction.exits).append(Port(tip, lane.confidence))
    return lanes, junctions


def _crossing_points(edges: Sequence[Edge], kerbs: Curves, reach: float) -> Points:
    """Where the lanes cross, once each is extended at both ends as far as the road is free."""
    curves = []
    for points in (edge.points for edge in edges):
        for _ in ("end", "start"):
            tip = pose_at(points, -1, baseline=8)
            free = min(kerbs.free_length(np.array([tip[:2], tip[:2] + reach * tip[2:]])), reach)
            points = np.vstack([points, tip[:2] + np.arange(1, free)[:, None] * tip[2:]])[::-1]
        curves.append(points)
    xy = np.concatenate([np.zeros((0, 2)), *curves])
    headings = np.concatenate([np.zeros((0, 2)), *map(tangents, curves)])
    a, b = KDTree(xy).query_pairs(0.75, output_type="ndarray").T
    return ((xy[a] + xy[b]) / 2)[np.abs((headings[a] * headings[b]).sum(axis=1)) < CROSSING]


def _cores(points: Points, margin: float) -> np.ndarray:
    """The convex hulls of groups of crossing points, far enough apart to leave a lane between them."""
    cores = shapely.points(points)
    while len(cores):
        labels = components(len(cores), shapely.STRtree(cores).query(cores, "dwithin", 2 * margin + _STUB).T)
        if labels.max() + 1 == len(cores):
            break
        order = np.argsort(labels, kind="stable")
        cores = shapely.convex_hull(shapely.geometrycollections(cores[order], indices=labels[order]))
    return cores


def _lined(edge: Edge, dividers: Curves, kerbs: Curves) -> Bool[np.ndarray, "n"]:
    """Where a divider runs beside the lane, or a boundary on both sides."""
    paint, kerb = (
        c.beside(edge.points, tangents(edge.points), _BESIDE, 0.95).curve >= 0 for c in (dividers, kerbs)
    )
    return paint.max(axis=1) | kerb.min(axis=1)


def _outside(
    edge: Edge, lined: Bool[np.ndarray, "n"], areas: shapely.STRtree, cores: np.ndarray
) -> list[Edge]:
    places = shapely.points(edge.points)
    point, junction = areas.query(places, "intersects")
    free = np.ones(len(places), bool)
    free[point] = False
    allowed = free | lined
    allowed[point[shapely.distance(places[point], cores[junction]) < _NEAREST_STOP]] = False
    free = binary_propagation(free, mask=allowed)
    for end, inward in (
        (np.arange(len(places))[: _STUB + 1], 1),
        (np.arange(len(places))[: -_STUB - 2 : -1], -1),
    ):
        for core in cores[np.unique(junction[np.isin(point, end)])]:
            distances = shapely.distance(places[end], core)
            if distances.min() > _CORE and distances[0] - distances[-1] > 0.5 * (len(end) - 1):
                free[end[::inward]] = True
    return [edge.part(run.start, run.stop - 1) for run in runs(free) if run.stop - run.start > 2]
