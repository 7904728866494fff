"""The simulator's cameras: views of a flat HD map, from six cameras placed as on nuScenes' cars."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import shapely
from jaxtyping import Float
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Points, resample, tangents
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.records import CameraFrame, Photo, VectorMap

# Each camera's x and y in metres, and its yaw and horizontal field of view in degrees.
_RIG = np.c_[
    [1.7, 1.5, 1.5, 1, 1, 0], [0, 0.5, -0.5, 0.5, -0.5, 0], [0, 55, -55, 110, -110, 180], [65] * 5 + [90]
]
_HEIGHT, _HORIZON = 1.5, 0.15  # metres, and the share of an image that is sky
_MOUNTING = np.radians([1.0, 0.7, 0.7])  # spread of yaw, pitch and roll, which the calibration knows
_AXES = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])  # from forward, left, up to right, down, forward
_REACH, _CELL = 50.0, 0.05  # metres that the top view shows around a vehicle, and of its pixels
_SUPERSAMPLING = 3
_DASH, _PAINT, _KERB, _STRIPE = 3.0, 0.15, 0.25, 0.5  # metres: a dash's length, and widths
_CAR = np.array([[2.2, 0.9], [-2.2, 0.9], [-2.2, -0.9], [2.2, -0.9]])
_CAR_GAP, _LANE_PER_CAR = 6.0, 70.0  # least metres to another vehicle, and metres of lane for each


def simulate_cameras(
    hd_map: VectorMap,
    poses: Float[np.ndarray, "frames 3"],
    shape: tuple[int, ...] = (128, 384),
    seed: int | Sequence[int] = 0,
) -> list[CameraFrame]:
    """A frame at each pose, half a second apart. Light, colours and other vehicles change in every frame.

    The map needs `road` polygons. `shape` is the images' height and width.
    """
    scenery = _Scenery(hd_map, np.random.default_rng(seed))
    seeds = np.random.SeedSequence(seed).spawn(len(poses))
    return [
        CameraFrame("simulated", index / 2, pose, partial(_photos, scenery, pose, shape, own), hd_map.city)
        for index, (pose, own) in enumerate(zip(poses, seeds, strict=True))
    ]


def lane_poses(lanes: Sequence[Points]) -> Float[np.ndarray, "poses 3"]:
    """A pose for each metre of these lanes."""
    points = [resample(lane, 1.0) for lane in lanes]
    return np.concatenate([np.zeros((0, 3)), *(np.c_[xy, np.angle(tangents(xy) @ [1, 1j])] for xy in points)])


class _Scenery:
    def __init__(self, hd_map: VectorMap, rng: np.random.Generator) -> None:
        road = shapely.union_all(shapely.make_valid(np.array(hd_map.areas.get("road", ()), object)))
        if road.is_empty:
            raise CsmapError("simulated cameras need a map with `road` polygons")
        # An island must be painted after the road around it, and before any road within it.
        rings = [pair for part in shapely.get_parts(road) for pair in enumerate(shapely.get_rings(part))]
        rings.sort(key=lambda pair: -shapely.Polygon(pair[1]).area)
        self.rings = [("verge" if hole else "tarmac", shapely.get_coordinates(ring)) for hole, ring in rings]
        self.strokes = [("kerb", _KERB, line) for line in hd_map.curves("boundary")]
        for line in (resample(line, _DASH) for line in hd_map.curves("divider")):
            dashes = range(0, len(line) - 1, rng.integers(1, 3))
            self.strokes += [("paint", _PAINT, line[at : at + 2]) for at in dashes]
        crossings = hd_map.curves("ped_crossing")
        self.strokes += [("paint", _STRIPE, stripe) for ring in crossings for stripe in _zebra(ring)]
        self.tree = shapely.STRtree([shapely.LineString(line) for *_, line in self.strokes])
        self.lane_poses = lane_poses(hd_map.curves("centerline"))

    def from_above(self, pose: np.ndarray, colours: dict[str, np.ndarray]) -> Image.Image:
        """The ground around a pose. Columns follow its x, and rows its y."""
        image = Image.new("RGB", (round(2 * _REACH / _CELL),) * 2, _ink(colours["verge"]))
        draw = ImageDraw.Draw(image)
        for material, ring in self.rings:
            draw.polygon(((to_local(ring, pose) + _REACH) / _CELL).ravel().tolist(), _ink(colours[material]))
        for index in np.sort(self.tree.query(shapely.Point(pose[:2]), "dwithin", _REACH)):
            material, width, line = self.strokes[index]
            pixels, wear = (to_local(line, pose) + _REACH) / _CELL, 1 - 0.2 * (index * 0.618 % 1)
            draw.line(pixels.ravel().tolist(), _ink(wear * colours[material]), round(width / _CELL))
        return image

    def vehicles(self, pose: np.ndarray, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
        """The corners of random boxes on the lanes, in the pose's axes, and their colours. Farthest first."""
        distance = np.hypot(*(self.lane_poses[:, :2] - pose[:2]).T)
        free = np.flatnonzero((distance > _CAR_GAP) & (distance < _REACH))
        taken = free[rng.random(len(free)) < rng.uniform(0, 2) / _LANE_PER_CAR]
        outlines = to_local(to_world(_CAR, self.lane_poses[taken[np.argsort(-distance[taken])], None]), pose)
        boxes = [np.c_[np.r_[xy, xy], np.repeat([0, rng.uniform(1.5, 2)], 4)] for xy in outlines]
        return [(box, rng.uniform(15, 230, 3)) for box in boxes]


def _photos(
    scenery: _Scenery, pose: np.ndarray, shape: tuple[int, ...], seed: np.random.SeedSequence
) -> list[Photo]:
    rng = np.random.default_rng(seed)
    colours = {
        "verge": rng.uniform(90, 160) * rng.uniform([0.75, 0.9, 0.6], 1.1),
        "tarmac": np.full(3, rng.uniform(55, 120)),
        "kerb": np.full(3, rng.uniform(140, 200)),
        "paint": rng.uniform(190, 250) * np.array([1, 1, rng.choice([1, 1, 0.5])]),
        "sky": rng.uniform([130, 160, 190], 240),
    }
    ground, vehicles = scenery.from_above(pose, colours), scenery.vehicles(pose, rng)
    light, photos = rng.uniform(0.45, 1.1) * rng.uniform(0.9, 1.1, 3), []
    for x, y, yaw, view in _RIG:
        turn = Rotation.from_euler("ZYX", rng.normal([np.radians(yaw), 0, 0], _MOUNTING)).as_matrix()
        extrinsics = _AXES @ turn.T @ np.c_[np.eye(3), [-x, -y, -_HEIGHT]]
        focal = shape[1] / 2 / np.tan(np.radians(view / 2))
        intrinsics = np.array([[focal, 0, shape[1] / 2], [0, focal, _HORIZON * shape[0]], [0, 0, 1]])
        image = _render(ground, vehicles, intrinsics @ extrinsics, shape, colours)
        photos.append(Photo(_exposed(image, light * rng.uniform(0.85, 1.15), rng), intrinsics, extrinsics))
    return photos


def _render(
    ground: Image.Image, vehicles: list, projection: np.ndarray, shape: tuple[int, ...], colours: dict
) -> Image.Image:
    """Warps the top view by the ground's homography, and paints the sky and the vehicles over it."""
    projection = np.diag([_SUPERSAMPLING, _SUPERSAMPLING, 1]) @ projection
    back = np.linalg.inv(projection[:, [0, 1, 3]] @ [[_CELL, 0, -_REACH], [0, _CELL, -_REACH], [0, 0, 1]])
    back, (height, width) = back / back[2, 2], (_SUPERSAMPLING * side for side in shape)
    warp = Image.Transform.PERSPECTIVE, back.ravel()[:8].tolist()
    image = ground.transform((width, height), *warp, fillcolor=_ink(colours["verge"]))
    draw = ImageDraw.Draw(image)
    horizon = [(u, -(back[2, 0] * u + 1) / back[2, 1]) for u in (0, width)]
    draw.polygon([*horizon, (width, -height), (0, -height)], _ink(colours["sky"]))
    for corners, colour in vehicles:
        seen = corners @ projection[:, :3].T + projection[:, 3]
        if seen[:, 2].min() > 0.5:
            outline = shapely.multipoints(seen[:, :2] / seen[:, 2:]).convex_hull
            draw.polygon(shapely.get_coordinates(outline).ravel().tolist(), _ink(colour))
    return image.reduce(_SUPERSAMPLING)


def _exposed(image: Image.Image, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Adds the light's colour, soft patches of shade, and sensor noise."""
    patches = Image.fromarray(rng.uniform(rng.uniform(0.55, 1), 1.1, (5, 9)).astype(np.float32))
    shade = np.asarray(patches.resize(image.size, Image.Resampling.BILINEAR))[..., None]
    noise = (rng.random(shade.shape, np.float32) - 0.5) * rng.uniform(4, 16)
    return np.clip(np.asarray(image) * (shade * light.astype(np.float32)) + noise, 0, 255).astype(np.uint8)


def _ink(colour: np.ndarray) -> tuple[int, ...]:
    return tuple(colour.astype(int).tolist())


def _zebra(ring: Points) -> list[Points]:
    """Stripes across a crossing, at right angles to its longest side."""
    area = shapely.make_valid(shapely.Polygon(ring)) if len(ring) > 3 else shapely.Polygon()
    sides, span = np.diff(ring, axis=0) @ [1, 1j], np.hypot(*np.ptp(ring, axis=0))
    local = np.array([[[x, -span], [x, span]] for x in np.arange(-span, span + 1, 2 * _STRIPE)])
    bars = shapely.linestrings(to_world(local, np.r_[ring[0], np.angle(sides[np.abs(sides).argmax()])]))
    return [shapely.get_coordinates(bar) for bar in shapely.get_parts(bars & area) if bar.length > _STRIPE]
