"""The simulator's cameras: perspective views of an HD map, from six cameras placed as on nuScenes' cars."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation

from csmap_jax.data.scenery import VERGE, Polygons, Scenery
from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import CameraFrame, Photo, VectorMap

# Each camera's x and y in metres, and its yaw and horizontal field of view in degrees.
_RIG = (
    (1.7, 0, 0, 65),
    (1.5, 0.5, 55, 65),
    (1.5, -0.5, -55, 65),
    (1, 0.5, 110, 65),
    (1, -0.5, -110, 65),
    (0, 0, 180, 90),
)
_HEIGHT = 1.5  # metres
_HORIZON = 0.15  # share of an image that is above it
_MOUNTING = np.radians([1.0, 0.7, 0.7])  # spread of yaw, pitch and roll, which the calibration knows
_NEAR = 0.5  # metres from a camera at which polygons are clipped
_SUPERSAMPLING = 3
_AXES = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])  # from forward, left, up to right, down, forward


def simulate_cameras(
    hd_map: VectorMap,
    poses: Float[np.ndarray, "frames 3"],
    shape: tuple[int, ...] = (128, 384),
    seed: int | Sequence[int] = 0,
) -> list[CameraFrame]:
    """A frame at each pose, half a second apart. Light, colours and other vehicles change in every frame.

    The map needs `road` polygons. `shape` is the images' height and width.
    """
    scenery = Scenery(hd_map, np.random.default_rng(seed))
    seeds = np.random.SeedSequence(seed).spawn(len(poses))
    return [
        CameraFrame("simulated", index / 2, pose, partial(_photos, scenery, pose, shape, own), hd_map.city)
        for index, (pose, own) in enumerate(zip(poses, seeds, strict=True))
    ]


def _photos(
    scenery: Scenery, pose: np.ndarray, shape: tuple[int, ...], seed: np.random.SeedSequence
) -> list[Photo]:
    rng = np.random.default_rng(seed)
    tarmac, kerb = rng.uniform(55, 120), rng.uniform(140, 200)
    verge = rng.uniform(90, 160) * rng.uniform([0.75, 0.9, 0.6], 1.1)
    paint = rng.uniform(190, 250) * np.array([1, 1, rng.choice([1, 1, 0.5])])
    palette = np.array([verge, [tarmac] * 3, paint, [0.5 * kerb] * 3, [kerb] * 3])
    world = scenery.around(pose[:2], palette, rng)
    local = np.c_[to_local(world.vertices[:, :2], pose), world.vertices[:, 2]]
    light, sky = rng.uniform(0.45, 1.1) * rng.uniform(0.9, 1.1, 3), rng.uniform([130, 160, 190], 240)
    photos = []
    for x, y, yaw, view in _RIG:
        turn = Rotation.from_euler("ZYX", rng.normal([np.radians(yaw), 0, 0], _MOUNTING)).as_matrix()
        extrinsics = _AXES @ turn.T @ np.c_[np.eye(3), [-x, -y, -_HEIGHT]]
        focal = shape[1] / 2 / np.tan(np.radians(view / 2))
        intrinsics = np.array([[focal, 0, shape[1] / 2], [0, focal, _HORIZON * shape[0]], [0, 0, 1]])
        image = render(world._replace(vertices=local), intrinsics @ extrinsics, shape, sky, palette[VERGE])
        photos.append(Photo(_exposed(image, light * rng.uniform(0.85, 1.15), rng), intrinsics, extrinsics))
    return photos


def render(
    polygons: Polygons,
    projection: Float[np.ndarray, "3 4"],
    shape: tuple[int, ...],
    sky: Float[np.ndarray, "3"],
    ground: Float[np.ndarray, "3"],
) -> UInt8[np.ndarray, "height width 3"]:
    """Paints polygons in order, over endless flat ground under a plain sky."""
    plane = 1e3 * np.array([[1.0, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
    projected = np.concatenate([plane, polygons.vertices]) @ projection[:, :3].T + projection[:, 3]
    points, owner = _in_front(projected, np.r_[4, polygons.sizes])
    size = np.array(shape[::-1]) * _SUPERSAMPLING
    pixels = np.floor(points[:, :2] / points[:, 2:] * _SUPERSAMPLING).astype(int)
    kept, starts = np.unique(owner, return_index=True)
    ends, flat = np.r_[starts[1:], len(owner)], pixels.ravel().tolist()
    visible = ((np.maximum.reduceat(pixels, starts) >= 0) & (np.minimum.reduceat(pixels, starts) < size)).all(
        1
    )
    colours = np.concatenate([[ground], polygons.colours]).astype(int)[kept[visible]].tolist()
    image = Image.new("RGB", tuple(size), tuple(sky.astype(int)))
    draw = ImageDraw.Draw(image)
    for start, end, colour in zip(starts[visible].tolist(), ends[visible].tolist(), colours, strict=True):
        draw.polygon(flat[2 * start : 2 * end], tuple(colour))
    return np.asarray(image.reduce(_SUPERSAMPLING))


def _in_front(points: Float[np.ndarray, "n 3"], sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sutherland-Hodgman clipping at the near plane. Returns the vertices, and the polygon of each."""
    owner, rank = ragged_range(sizes)
    following = points[np.arange(len(points)) - rank + (rank + 1) % sizes[owner]]
    inside = points[:, 2] > _NEAR
    crosses = inside != (following[:, 2] > _NEAR)
    share = (_NEAR - points[:, 2]) / np.where(crosses, following[:, 2] - points[:, 2], 1)
    emitted = np.c_[inside, crosses]
    candidates = np.stack([points, points + share[:, None] * (following - points)], axis=1)
    return candidates[emitted], np.c_[owner, owner][emitted]


def _exposed(image: np.ndarray, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Adds the light's colour, soft patches of shade, and sensor noise."""
    patches = Image.fromarray(rng.uniform(rng.uniform(0.55, 1), 1.1, (5, 9)).astype(np.float32))
    shade = np.asarray(patches.resize(image.shape[1::-1], Image.Resampling.BILINEAR))
    noise = (rng.random(shade.shape, np.float32) - 0.5) * np.float32(rng.uniform(4, 16))
    return np.clip(image * (shade[..., None] * light.astype(np.float32)) + noise[..., None], 0, 255).astype(
        np.uint8
    )
