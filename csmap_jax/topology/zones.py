"""Splits a district into convex zones, one for each junction, and cuts tracks to them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, length, resample, tangents
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.topology.cleaning import MIN_LENGTH, Stretch
from csmap_jax.topology.flow import end_poses

_CELL = 1.5
_CONFLICT = np.cos(np.radians(35))  # Flows that meet at a wider angle, and not head on, cross or fork.
_LINK = 25.0  # Conflicts closer than this belong to one junction.
_ROAD_CELL = 5.0
_SHORT_OF_BORDER = 4.0  # A track that stops this close to the border is carried on to it.


def find_junctions(curves: Sequence[Points], anchor: np.ndarray | None = None) -> list[Points]:
    """For each junction, the places where flows cross, fork or merge. `anchor` fixes the grid used."""
    points, headings = np.concatenate(curves), np.concatenate([tangents(curve) for curve in curves])
    anchor = points.min(0) if anchor is None else anchor
    sector = np.round(np.arctan2(headings[:, 1], headings[:, 0]) * 8 / np.pi) % 16
    keys = np.column_stack([(points - anchor) // _CELL, sector])
    first = np.unique(keys, axis=0, return_index=True)[1]
    points, headings = points[first], headings[first]
    a, b = KDTree(points).query_pairs(2.5, output_type="ndarray").T
    conflicts = points[np.unique(a[np.abs((headings[a] * headings[b]).sum(-1)) < _CONFLICT])]
    if not len(conflicts):
        return []
    conflicts = _one_per_cell(conflicts, 2 * _CELL, anchor)
    tree = KDTree(conflicts)
    count, labels = connected_components(tree.sparse_distance_matrix(tree, _LINK), directed=False)
    return [conflicts[labels == label] for label in range(count)]


def split_district(curves: Sequence[Points], radius: float, anchor: np.ndarray) -> list[shapely.Polygon]:
    """The Voronoi cells of the junctions, and of further centres wherever a road is far from them all."""
    centres = [(places.min(0) + places.max(0)) / 2 for places in find_junctions(curves, anchor)]
    road = _one_per_cell(np.concatenate(curves), _ROAD_CELL, anchor)
    if not centres:
        centres = [road[np.argmin(np.hypot(*(road - road.mean(0)).T))]]
    tree, distances = KDTree(road), KDTree(centres).query(road)[0]
    while distances.max() > radius:
        # The nearest road beyond the radius, so that centres march along it at even steps.
        place = road[np.argmin(np.where(distances > radius, distances, np.inf))]
        centres.append(road[tree.query_ball_point(place, min(15.0, radius / 2))].mean(0))
        distances = np.minimum(distances, np.hypot(*(road - centres[-1]).T))
    return voronoi_cells(np.array(centres), 2 * radius)


def voronoi_cells(centres: Points, reach: float) -> list[shapely.Polygon]:
    """Each centre's cell, cut to a square that extends `reach` from it."""
    squares = shapely.box(*(centres - reach).T, *(centres + reach).T)
    if len(centres) == 1:
        return list(squares)
    frame = shapely.box(*shapely.total_bounds(squares))
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=frame, ordered=True)
    cells = shapely.intersection(shapely.get_parts(cells), squares)
    # To the millimetre, so that a distant centre does not change a cell's last digits.
    return list(shapely.convex_hull(shapely.transform(cells, lambda corners: corners.round(3))))


def cut_to_zone(stretch: Stretch, zone: shapely.Polygon) -> Iterator[tuple[Stretch, int]]:
    """Each passage through a convex zone, and how many of its two ends are on the border."""
    start, end = end_poses([stretch.xy])[0]
    before, after = start[:2] - _SHORT_OF_BORDER * start[2:], end[:2] + _SHORT_OF_BORDER * end[2:]
    for inside, entered, left in inside_parts(np.vstack([before, stretch.xy, after]), zone):
        xy = inside[int(not entered) : len(inside) - int(not left)]
        if len(xy) > 1 and length(xy) >= MIN_LENGTH:
            broken = (stretch.broken[0] and not entered, stretch.broken[1] and not left)
            yield replace(stretch, xy=resample(xy, 1.0), broken=broken), entered + left


def inside_parts(xy: Points, zone: shapely.Polygon) -> Iterator[tuple[Points, bool, bool]]:
    """The runs of a dense line in a convex zone, and whether each starts and ends on its border.

    Shapely's own clipping would also cut a line where it crosses itself, and may turn it round.
    """
    corners = shapely.get_coordinates(zone)
    corners = corners if shapely.is_ccw(zone.exterior) else corners[::-1]
    depths = cross(unit(np.diff(corners, axis=0)), xy[:, None] - corners[:-1])

    def crossing(inner: int, outer: int) -> np.ndarray:
        beyond = depths[outer] < 0
        share = (depths[inner, beyond] / (depths[inner, beyond] - depths[outer, beyond])).min()
        return xy[inner] + share * (xy[outer] - xy[inner])

    changes = np.flatnonzero(np.diff(np.r_[False, (depths >= 0).all(axis=1), False]))
    for first, stop in changes.reshape(-1, 2).tolist():
        head = [crossing(first, first - 1)] if first > 0 else []
        tail = [crossing(stop - 1, stop)] if stop < len(xy) else []
        yield np.vstack([*head, xy[first:stop], *tail]), bool(head), bool(tail)


def _one_per_cell(points: Points, cell: float, anchor: np.ndarray) -> Points:
    return points[np.unique((points - anchor) // cell, axis=0, return_index=True)[1]]
