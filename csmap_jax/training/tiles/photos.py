"""Pairs an HD map with camera frames, and stores their photos in a tile's record."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from PIL import Image

from csmap_jax.camera.photos import fitted
from csmap_jax.config.prior import CameraSpec
from csmap_jax.data.cameras import lane_poses, simulate_cameras
from csmap_jax.errors import CsmapError
from csmap_jax.records import CameraFrame, Photo, VectorMap
from csmap_jax.training.tiles.cutting import Routes

SIMULATED = "simulated"
_JPEG_QUALITY = 92


def recorded_frames(
    frames: Sequence[CameraFrame], hd_map: VectorMap, known: shapely.Geometry
) -> list[CameraFrame]:
    """The frames that were taken on this known ground. A map that names no city fits any."""
    return [
        frame
        for frame in frames
        if hd_map.city in (None, frame.city) and shapely.contains_xy(known, *frame.pose[:2])
    ]


def simulated_frames(
    hd_map: VectorMap, known: shapely.Geometry, camera: CameraSpec, spacing: float, seed: Sequence[int]
) -> list[CameraFrame]:
    """A frame for about every `spacing` metres of the lanes on this known ground."""
    rng, poses = np.random.default_rng(seed), lane_poses(Routes(hd_map).lanes)
    poses = poses[shapely.contains_xy(known, *poses[:, :2].T)]
    chosen = poses[rng.choice(len(poses), int(np.ceil(len(poses) / spacing)))]
    return simulate_cameras(
        hd_map, chosen + rng.normal(0, [0.3, 0.3, 0.02], chosen.shape), camera.image, seed
    )


def photo_columns(frame: CameraFrame, camera: CameraSpec) -> dict[str, Any] | None:
    """A record's columns for the frame's photos, as JPEG files laid end to end. None if it has no photo."""
    photos = [fitted(photo, camera.image) for photo in frame.photos()]
    if len(photos) > camera.count:
        raise CsmapError(
            f"{frame.drive} has {len(photos)} cameras: raise prior.camera.count from {camera.count}"
        )
    files, ends = io.BytesIO(), []
    for photo in photos:
        Image.fromarray(photo.image).save(files, "JPEG", quality=_JPEG_QUALITY)
        ends.append(files.tell())
    columns = {
        "jpeg": np.frombuffer(files.getvalue(), np.uint8),
        "jpeg_ends": np.array(ends, np.int32),
        "intrinsics": np.array([photo.intrinsics for photo in photos], np.float32),
        "extrinsics": np.array([photo.extrinsics for photo in photos], np.float32),
    }
    return columns if photos else None


def stored_photos(record: Mapping[str, np.ndarray]) -> tuple[Photo, ...]:
    files = np.split(record["jpeg"], record["jpeg_ends"][:-1])
    images = (np.asarray(Image.open(io.BytesIO(file.tobytes()))) for file in files)
    return tuple(map(Photo, images, record["intrinsics"], record["extrinsics"]))
