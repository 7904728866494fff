"""What the simulator's cameras look at: an HD map's tarmac, paint and kerbs, as coloured polygons in 3D."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Points, resample, tangents
from csmap_jax.geometry.poses import rotate, to_world
from csmap_jax.records import VectorMap

VERGE, TARMAC, PAINT, KERB_FACE, KERB_TOP = range(5)
_REACH = 50.0  # metres that are drawn around a vehicle
_STEP = 3.0  # metres; the length of a dash
_PAINT_WIDTH, _KERB_WIDTH, _KERB_HEIGHT, _STRIPE = 0.15, 0.25, 0.12, 0.5
_CAR = np.array([[2.2, 0.9], [-2.2, 0.9], [-2.2, -0.9], [2.2, -0.9]])
_CAR_GAP = 6.0  # least metres from the camera's vehicle to another
_LANE_PER_CAR = 70.0  # metres


class Polygons(NamedTuple):
    """Polygons in the order in which they are painted."""

    vertices: Float[np.ndarray, "vertices 3"]
    sizes: Int[np.ndarray, "polygons"]
    colours: Float[np.ndarray, "polygons 3"]


class Scenery:
    def __init__(self, hd_map: VectorMap, rng: np.random.Generator):
        self.road = shapely.union_all(shapely.make_valid(np.array(hd_map.areas.get("road", ()), object)))
        if self.road.is_empty:
            raise CsmapError("simulated cameras need a map with `road` polygons")
        paint = [
            _strip(line, _PAINT_WIDTH, 0.0)[:: rng.integers(1, 3)] for line in hd_map.curves("divider")
        ] + [quads for ring in hd_map.curves("ped_crossing") for quads in _zebra(ring)]
        kerbs = hd_map.curves("boundary")
        groups = {
            PAINT: paint,
            KERB_FACE: [_wall(resample(line, 1.0), _KERB_HEIGHT) for line in kerbs],
            KERB_TOP: [_strip(line, _KERB_WIDTH, _KERB_HEIGHT, 1.0) for line in kerbs],
        }
        stacks = [np.concatenate([np.zeros((0, 4, 3)), *parts]) for parts in groups.values()]
        self.quads, self.materials = np.concatenate(stacks), np.repeat(list(groups), list(map(len, stacks)))
        self.wear = rng.uniform(0.8, 1.0, (len(self.quads), 1))
        self.lane_poses = lane_poses(hd_map.curves("centerline"))

    def around(
        self, place: Float[np.ndarray, "2"], palette: Float[np.ndarray, "5 3"], rng: np.random.Generator
    ) -> Polygons:
        """The scenery near a place, with random other vehicles. `palette` has each material's colour."""
        near = shapely.intersection(self.road, shapely.box(*place - _REACH, *place + _REACH))
        # An island must be painted after the road around it, and before any road within it.
        rings = [
            (shapely.Polygon(ring), VERGE if index else TARMAC)
            for part in shapely.get_parts(near)
            for index, ring in enumerate(shapely.get_rings(part))
        ]
        rings.sort(key=lambda pair: -pair[0].area)
        ground = [shapely.get_coordinates(ring) for ring, _ in rings]
        chosen = np.hypot(*(self.quads[:, 0, :2] - place).T) < _REACH
        faces, paintwork = self._vehicles(place, rng)
        quads = np.concatenate([self.quads[chosen], faces])
        return Polygons(
            np.concatenate([*(np.pad(ring, ((0, 0), (0, 1))) for ring in ground), quads.reshape(-1, 3)]),
            np.array([*map(len, ground), *[4] * len(quads)], int),
            np.concatenate(
                [
                    palette[[material for _, material in rings]],
                    palette[self.materials[chosen]] * self.wear[chosen],
                    paintwork,
                ]
            ),
        )

    def _vehicles(self, place: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The sides of boxes as high as the cameras or higher, the farthest first, and their colours."""
        distance = np.hypot(*(self.lane_poses[:, :2] - place).T)
        free = self.lane_poses[(distance > _CAR_GAP) & (distance < _REACH)]
        poses = free[rng.random(len(free)) < rng.uniform(0, 2) / _LANE_PER_CAR]
        outlines = to_world(_CAR[[0, 1, 2, 3, 0]], poses[:, None])
        faces = np.concatenate(
            [np.zeros((0, 4, 3)), *(_wall(ring, rng.uniform(1.5, 2)) for ring in outlines)]
        )
        colours = np.repeat(rng.uniform(15, 230, (len(poses), 3)), 4, axis=0) * rng.uniform(
            0.6, 1, (len(faces), 1)
        )
        order = np.argsort(-np.hypot(*(faces[:, :, :2].mean(axis=1) - place).T))
        return faces[order], colours[order]


def lane_poses(lanes: Sequence[Points]) -> Float[np.ndarray, "poses 3"]:
    """A pose for each metre of these lanes."""
    points = [resample(lane, 1.0) for lane in lanes]
    poses = [np.c_[lane, np.arctan2(*tangents(lane).T[::-1])] for lane in points]
    return np.concatenate([np.zeros((0, 3)), *poses])


def _between(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "quads 4 3"]:
    return np.stack([first[:-1], first[1:], second[1:], second[:-1]], axis=1)


def _at(points: Points, height: float) -> Float[np.ndarray, "n 3"]:
    return np.c_[points, np.full(len(points), height)]


def _wall(points: Points, height: float) -> Float[np.ndarray, "quads 4 3"]:
    return _between(_at(points, 0.0), _at(points, height))


def _strip(line: Points, width: float, height: float, step: float = _STEP) -> Float[np.ndarray, "quads 4 3"]:
    points = resample(line, step)
    aside = rotate(tangents(points), np.pi / 2) * width / 2
    return _between(_at(points - aside, height), _at(points + aside, height))


def _zebra(ring: Points) -> list[Float[np.ndarray, "_quads 4 3"]]:
    """Stripes across a crossing, at right angles to its longest side."""
    area = shapely.make_valid(shapely.Polygon(ring)) if len(ring) > 3 else shapely.Polygon()
    sides = np.diff(ring, axis=0)
    side = sides[np.hypot(*sides.T).argmax()]
    span = np.hypot(*np.ptp(ring, axis=0))
    rank = np.arange(int(span / _STRIPE))
    local = np.stack([np.c_[2 * _STRIPE * rank - span, np.full(len(rank), y)] for y in (-span, span)], axis=1)
    bars = shapely.linestrings(to_world(local, np.r_[ring[0], np.arctan2(side[1], side[0])]))
    parts = shapely.get_parts(shapely.intersection(bars, area))
    return [_strip(shapely.get_coordinates(bar), _STRIPE, 0.0, span) for bar in parts if bar.length > _STRIPE]
