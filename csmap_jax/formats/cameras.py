"""Calibrated images from nuScenes' own tables and files."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from PIL import Image

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.poses import nuscenes
from csmap_jax.records import CameraFrame, Photo

# Of a principal point, as shares of the image's width and height. The sky is often cropped.
_MOST_OFF_CENTRE = (0.2, 0.5)


def find_tables(folder: PathLike) -> Path:
    """The folder of tables, given itself or the download that holds it."""
    if not (found := nuscenes.table_folders(Path(folder))):
        raise CsmapError(f"{folder} holds no nuScenes tables, such as v1.0-mini/sample_data.json")
    if len(found) > 1:
        raise CsmapError(f"{folder} holds several versions of nuScenes: give one, such as {found[-1]}")
    return found[0].resolve()


def read_camera_frames(folder: PathLike) -> list[CameraFrame]:
    """The key frames, by scene and time.

    A frame's pose is the ego pose of its LiDAR sweep, or else of its first camera. Each camera is placed by
    the ego pose of its own exposure. Reading a frame's photos warns of each unusable image.
    """
    tables = find_tables(folder)
    sweeps, ego, mount = nuscenes.key_frames(tables, cameras=True)
    poses, to_world, to_sensor = nuscenes.planar(ego)[:, :3], ego.as_matrix(), (ego * mount).inv().as_matrix()
    cameras, lidars, frames = defaultdict(list), {}, []
    for index, sweep in enumerate(sweeps):
        if sweep["channel"] == "LIDAR_TOP":
            lidars[sweep["sample_token"]] = index
        else:
            cameras[sweep["sample_token"]].append(index)
    for token, own in cameras.items():
        at, first = lidars.get(token, own[0]), sweeps[own[0]]
        photos = partial(_photos, tables.parent, [sweeps[i] for i in own], to_sensor[own, :3] @ to_world[at])
        frames.append(CameraFrame(first["scene"], first["time"], poses[at], photos, first["city"]))
    if not frames:
        raise CsmapError(f"{tables} lists no key frame of a camera")
    return sorted(frames, key=lambda frame: (frame.drive, frame.time))


def _photos(root: Path, sweeps: list[dict[str, Any]], extrinsics: Float[np.ndarray, "n 3 4"]) -> list[Photo]:
    photos = []
    for sweep, placement in zip(sweeps, extrinsics, strict=True):
        path = root / sweep["filename"]
        try:
            with Image.open(path) as file:
                image = np.asarray(file.convert("RGB"))
            photos.append(Photo(image, _intrinsics(sweep, file.size), placement))
        except FileNotFoundError:
            warn(f"{path} is missing, and is left out")
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            warn(f"{path} is damaged, and is left out: {error}")
        except CsmapError as error:
            warn(f"{path} is left out: {error}")
    return photos


def _intrinsics(sweep: dict[str, Any], size: tuple[int, int]) -> Float[np.ndarray, "3 3"]:
    """The calibration, if it fits an image of this width and height."""
    try:
        matrix = np.array(sweep["camera_intrinsic"], float).reshape(3, 3)
        width, height = float(sweep.get("width") or size[0]), float(sweep.get("height") or size[1])
    except (TypeError, ValueError):
        raise CsmapError("its camera_intrinsic, width or height is malformed") from None
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all() and np.allclose(matrix[2], [0, 0, 1])):
        raise CsmapError("its camera_intrinsic is not a camera matrix")
    mismatch = f"it has {size[0]} x {size[1]} pixels, but its calibration"
    if (width, height) != size:
        raise CsmapError(f"{mismatch} is for {width:g} x {height:g}")
    if (np.abs(matrix[:2, 2] / size - 0.5) > _MOST_OFF_CENTRE).any():
        raise CsmapError(f"{mismatch} has the centre at ({matrix[0, 2]:.0f}, {matrix[1, 2]:.0f})")
    return matrix
