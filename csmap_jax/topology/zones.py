"""Splits the mapped area into convex zones, one for each junction, and cuts tracks to them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, length, resample
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.topology.cleaning import MIN_LENGTH, Passage, Stretch
from csmap_jax.topology.flow import end_poses
from csmap_jax.topology.junctions import find_junctions

_APPROACH = 10.0  # Metres of each arm that a junction's core includes.
_ONE_ZONE = 3.0  # Radii. A site up to this wide is not split, unless it has several junctions.
_ROAD_CELL = 5.0  # Metres. Roads are thinned to one point in each such square.
_ROAD_WIDTH = 15.0  # Metres around a point of road that are averaged to find the road's middle.
_SHORT_OF_BORDER = 4.0  # Metres. A track that stops this close to the border is extended to it.


class Zone(NamedTuple):
    """Routes are told apart inside the `core`, if there is one, so lane changes on the arms add none."""

    cell: shapely.Polygon
    core: shapely.Polygon | None = None

    @property
    def centre(self) -> Float[np.ndarray, "2"]:
        return np.reshape(self.cell.bounds, (2, 2)).mean(axis=0)


class Roads(NamedTuple):
    """All that dividing an area into zones needs of its traffic."""

    junctions: Sequence[Points]  # As `find_junctions` gives them.
    points: Points  # Thinned, and only those inside the region of interest.
    bounds: Float[np.ndarray, "4"]  # Of all the traffic.

    @classmethod
    def joined(cls, parts: Sequence["Roads"]) -> "Roads":
        corners = np.reshape([part.bounds for part in parts], (-1, 2))
        return cls(
            [junction for part in parts for junction in part.junctions],
            np.concatenate([part.points for part in parts]),
            np.r_[corners.min(axis=0), corners.max(axis=0)],
        )

    def where(self, owned: Callable[[Points], np.ndarray]) -> "Roads":
        junctions = [places for places in self.junctions if owned(places.mean(axis=0)[None])[0]]
        return Roads(junctions, self.points[owned(self.points)], self.bounds)


def find_roads(
    curves: Sequence[Points], roi: shapely.Polygon | None, radius: float, anchor: np.ndarray
) -> Roads:
    points = np.concatenate(curves)
    bounds = np.r_[points.min(axis=0), points.max(axis=0)]
    if roi is not None:
        parts = (
            ()
            if _is_one_zone(roi.bounds, radius)
            else (p for c in curves for p, _, _ in inside_parts(c, roi))
        )
        if not (curves := [part for part in parts if length(part) > 1]):
            return Roads([], np.zeros((0, 2)), bounds)
        points = np.concatenate(curves)
    thinned = points[np.unique((points - anchor) // _ROAD_CELL @ [1, 1j], return_index=True)[1]]
    return Roads(find_junctions(curves, anchor, _ONE_ZONE * radius / 2), thinned, bounds)


def find_zones(roads: Roads, roi: shapely.Polygon | None, radius: float) -> list[Zone]:
    """Zones that cover the roads, or their parts inside `roi`. A small `roi` is one zone as it is.

    Each junction gets a zone, and further zones are added along roads over `radius` metres from them all.
    """
    if roi is not None and _is_one_zone(roi.bounds, radius):
        return [Zone(roi)]
    zones = _split(roads.junctions, roads.points, radius) if len(roads.points) else []
    if roi is None:
        return zones
    return [_zone(zone.cell & roi, zone.core) for zone in zones if (zone.cell & roi).area > 0]


def _is_one_zone(corners: ArrayLike, radius: float) -> bool:
    return bool(np.ptp(np.reshape(corners, (-1, 2)), axis=0).max() <= _ONE_ZONE * radius)


def junction_cores(junctions: Sequence[Points]) -> tuple[list[shapely.Polygon], Points, np.ndarray]:
    """Each junction with the start of its arms, and the centre and radius of the circle around that."""
    cores = [shapely.multipoints(places).convex_hull.buffer(_APPROACH, quad_segs=3) for places in junctions]
    centres = shapely.get_coordinates(shapely.centroid(shapely.minimum_bounding_circle(cores)))
    return cores, centres, shapely.minimum_bounding_radius(cores)


def power_cells(
    centres: Float[np.ndarray, "n 2"], radii: Float[np.ndarray, "n"], reach: float
) -> list[shapely.Polygon]:
    """The power diagram of circles, with each cell cut to a square that extends `reach` from its centre.

    Unlike a Voronoi diagram's, its borders do not cut through a large circle that is next to a small one.
    """
    cells = []
    for index, near in enumerate(KDTree(centres).query_ball_point(centres, 3 * reach, return_sorted=True)):
        centre, cell = centres[index], shapely.box(*(centres[index] - reach), *(centres[index] + reach))
        for other in near:
            if (distance := np.hypot(*(centres[other] - centre))) > 0:
                axis = (centres[other] - centre) / distance
                border = centre + axis * (distance + (radii[index] ** 2 - radii[other] ** 2) / distance) / 2
                side, depth = 2 * reach * np.array([-axis[1], axis[0]]), 6 * reach * axis
                cell &= shapely.Polygon(border + np.array([side, -side, -side - depth, side - depth]))
        # Rounded to the millimetre, so that a distant centre does not change a cell's last digits.
        cells.append(shapely.transform(cell, lambda corners: corners.round(3)).convex_hull)
    return cells


def _split(junctions: Sequence[Points], road: Points, radius: float) -> list[Zone]:
    cores, centres, radii = junction_cores(junctions) if junctions else ([], np.zeros((0, 2)), np.zeros(0))
    if len(cores) <= 1 and _is_one_zone(road, radius):
        return [Zone(shapely.box(*(road.min(0) - radius), *(road.max(0) + radius)), *cores)]
    if not cores:
        centres = road[None, np.argmin(np.hypot(*(road - road.mean(0)).T))]
    tree, distances = KDTree(road), KDTree(centres).query(road)[0]
    while distances.max() > radius:
        # The nearest road beyond the radius, so that centres are evenly spaced along it.
        place = road[np.argmin(np.where(distances > radius, distances, np.inf))]
        middle = road[tree.query_ball_point(place, min(_ROAD_WIDTH, radius / 2))].mean(0)
        centres, distances = np.vstack([centres, middle]), np.minimum(distances, np.hypot(*(road - middle).T))
    cells = power_cells(centres, np.pad(radii, (0, len(centres) - len(radii))), 2 * radius)
    zones = (_zone(cell, core) for cell, core in itertools.zip_longest(cells, cores) if cell.area > 0)
    return list(zones)


def _zone(cell: shapely.Polygon, core: shapely.Polygon | None) -> Zone:
    return Zone(cell, (core & cell).convex_hull if core is not None and (core & cell).area > 0 else None)


def cut_to_core(passages: Sequence[Passage], zone: Zone) -> list[Passage]:
    """The passages cut to the zone's core. Those that bypass it are kept whole."""
    if zone.core is None:
        return list(passages)
    parts: list[Passage] = []
    for stretch, ends in passages:
        enters = shapely.intersects_xy(zone.core, stretch.xy).any()
        parts += cut_to_zone(stretch, zone.core) if enters else [(stretch, ends)]
    return parts


def cut_to_zone(stretch: Stretch, area: shapely.Polygon) -> Iterator[Passage]:
    """Each passage through a convex area, and how many of its two ends are on the border."""
    start, end = end_poses([stretch.xy])[0]
    before, after = start[:2] - _SHORT_OF_BORDER * start[2:], end[:2] + _SHORT_OF_BORDER * end[2:]
    for inside, entered, left in inside_parts(np.vstack([before, stretch.xy, after]), area):
        xy = inside[int(not entered) : len(inside) - int(not left)]
        if len(xy) > 1 and length(xy) >= MIN_LENGTH:
            broken = (stretch.broken[0] and not entered, stretch.broken[1] and not left)
            yield replace(stretch, xy=resample(xy, 1.0), broken=broken), entered + left


def inside_parts(xy: Points, area: shapely.Polygon) -> Iterator[tuple[Points, bool, bool]]:
    """The runs of a dense line in a convex area, and whether each starts and ends on its border.

    Shapely's own clipping would also cut a line where it crosses itself, and may reverse it.
    """
    corners = shapely.get_coordinates(area)
    corners = corners if shapely.is_ccw(area.exterior) else corners[::-1]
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
