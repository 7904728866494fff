"""Cuts an HD map into vector tiles turned along its lanes. They are drawn only after augmentation."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.config.prior import TileSpec
from csmap_jax.geometry.polyline import interpolate, length, resample
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.geometry.raster import draw_lines, fill_rings
from csmap_jax.records import VectorMap
from csmap_jax.training.tiles.packing import KNOWN, OTHER_ROUTE, ROUTE, SD_MAP, VectorTile
from csmap_jax.training.tiles.skeleton import road_skeleton

_MARGIN = 1.35  # room for augmentation to shift, turn and shrink into
_LEAST_KNOWN = 0.2
_ROUTE_OVERHANG = 40.0  # frames beyond a tile's end still see into it


def draw_tile(tile: VectorTile, spec: TileSpec) -> Float[np.ndarray, "H W classes"]:
    """On the host, with no augmentation."""
    layers = [
        fill_rings(tile.segments(index), spec.shape, spec.cell)
        if name in spec.filled
        else draw_lines(tile.segments(index), spec.shape, spec.cell, spec.line_sigma)
        for index, name in enumerate(spec.classes)
    ]
    return np.stack(layers, axis=-1, dtype=np.float32)


class Routes:
    """Random drives along lanes that meet end to end."""

    def __init__(self, hd_map: VectorMap):
        lanes = hd_map.curves("centerline") or _beside(hd_map.curves("divider") or hd_map.curves("boundary"))
        self.lanes = [resample(lane, 1.0) for lane in lanes if length(lane) > 0.5]
        starts, ends = (np.array([lane[i] for lane in self.lanes]).reshape(-1, 2) for i in (0, -1))
        self._links = {
            1: KDTree(starts).query_ball_point(ends, 1.0),
            -1: KDTree(ends).query_ball_point(starts, 1.0),
        }

    def through(
        self, place: Int[np.ndarray, "2"], reach: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ways back and ahead from a lane's point, each `reach` long unless the lanes end."""
        lane, point = place
        return self._walk(lane, point, -1, reach, rng), self._walk(lane, point, 1, reach, rng)

    def _walk(self, lane: int, point: int, way: int, reach: float, rng: np.random.Generator) -> np.ndarray:
        path = self.lanes[lane][point::way]
        while length(path) < reach and (options := self._links[way][lane]):
            lane = options[rng.integers(len(options))]
            # Most traffic goes straight on.
            other = options[rng.integers(len(options))]
            lane = min(lane, other, key=lambda index: _detour(self.lanes[index]))
            path = np.concatenate([path, self.lanes[lane][::way]])
        return interpolate(path, np.linspace(0, min(reach, length(path)), int(reach) + 1))


def cut_tiles(
    hd_map: VectorMap,
    known: shapely.Geometry,
    tile: TileSpec,
    spacing: float,
    seed: int = 0,
    poses: Float[np.ndarray, "poses 3"] | None = None,
) -> Iterator[tuple[Float[np.ndarray, "3"], shapely.Geometry, VectorTile]]:
    """A tile for about every `spacing` metres of lane, after its pose and its known part in the world.

    With `poses`, tiles are cut there instead. Those with little known ground are left out either way.
    """
    rng, routes = np.random.default_rng(seed), Routes(hd_map)
    if not routes.lanes:
        return
    layers = {index: _shapes(hd_map, name, name in tile.filled) for index, name in enumerate(tile.classes)}
    layers |= {KNOWN: [known], SD_MAP: [shapely.LineString(line) for line in road_skeleton(hd_map)]}
    trees = {layer: shapely.STRtree(shapes) for layer, shapes in layers.items()}
    places = np.concatenate(
        [np.c_[np.full(len(p), i), np.arange(len(p))] for i, p in enumerate(routes.lanes)]
    )
    positions = np.concatenate(routes.lanes)
    nearby, reach = KDTree(positions), tile.size[0] / 2 + _ROUTE_OVERHANG
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * np.array(tile.size) / 2 * _MARGIN
    candidates = np.flatnonzero(shapely.contains_xy(known, *positions.T))
    count = int(np.ceil(len(candidates) / spacing))
    for number, place in enumerate(
        rng.choice(candidates, count) if poses is None else nearby.query(poses[:, :2])[1]
    ):
        back, ahead = routes.through(places[place], reach, rng)
        chord = np.subtract(*(interpolate(way, np.array([tile.size[0] / 4]))[0] for way in (ahead, back)))
        pose = (
            np.array([*positions[place], np.arctan2(chord[1], chord[0])]) if poses is None else poses[number]
        )
        window = shapely.Polygon(to_world(corners, pose))
        region = window & known
        if region.area < _LEAST_KNOWN * window.area:
            continue
        around = nearby.query_ball_point(positions[place], reach / 2)  # A pose may lie far from any lane.
        other = routes.through(places[rng.choice(around)], reach, rng)
        curves = [(ROUTE, np.r_[back[:0:-1], ahead]), (OTHER_ROUTE, np.r_[other[0][:0:-1], other[1]])]
        for layer, tree in trees.items():
            curves += [(layer, curve) for curve in _clipped(tree, region)]
        counts = [len(curve) for _, curve in curves]
        yield (
            pose,
            region,
            VectorTile(
                to_local(np.concatenate([curve for _, curve in curves]), pose).astype(np.float32),
                np.repeat(np.arange(len(curves), dtype=np.int32), counts),
                np.repeat(np.array([layer for layer, _ in curves], np.int8), counts),
            ),
        )


def _beside(curves: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Stand-in lanes for a map that has none: half a lane to the side of its lines."""
    shifted = shapely.offset_curve([shapely.LineString(curve) for curve in curves], 1.75) if curves else []
    return [shapely.get_coordinates(part) for part in shapely.get_parts(shifted) if part.length > 10]


def _detour(lane: np.ndarray) -> float:
    return length(lane) - float(np.hypot(*(lane[-1] - lane[0])))


def _shapes(hd_map: VectorMap, name: str, filled: bool) -> list[shapely.Geometry]:
    areas, curves = list(hd_map.areas.get(name, ())), hd_map.curves(name)
    if filled:
        areas += [shapely.Polygon(curve) for curve in curves if len(curve) > 3]
        valid = shapely.make_valid(np.array(areas, object), method="structure", keep_collapsed=False)
        return list(shapely.get_parts(shapely.union_all(valid)))
    lines = [*(area.boundary for area in areas), *(shapely.LineString(curve) for curve in curves)]
    return [line.simplify(0.02) for line in lines]


def _clipped(tree: shapely.STRtree, region: shapely.Geometry) -> list[np.ndarray]:
    shapes = tree.geometries[tree.query(region, "intersects")]
    areas = shapely.get_dimensions(shapes) == 2
    rings = shapely.get_rings(shapely.get_parts(shapely.intersection(shapes[areas], region)))
    lines = shapely.get_parts(shapely.line_merge(shapely.intersection(shapes[~areas], region)))
    return [
        shapely.get_coordinates(line) for line in shapely.segmentize([*rings, *lines], 1.0) if line.length
    ]
