"""Calibrated images from nuScenes' own tables and files."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from PIL import Image

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.poses import headings, nuscenes
from csmap_jax.records import CameraFrame, Photo

# Of a principal point, as shares of the image's width and height. The sky is often cropped.
_MOST_OFF_CENTRE = (0.2, 0.5)


class _Shot(NamedTuple):
    path: Path
    size: tuple[Any, Any]  # width and height, as the table states them
    intrinsics: Any
    extrinsics: Float[np.ndarray, "3 4"]


def find_tables(folder: PathLike) -> Path:
    """The folder of tables, given itself or the download that holds it."""
    folder = Path(folder)
    if not folder.is_dir():
        raise CsmapError(f"{folder} is not a folder: give the one that holds nuScenes' samples/ and v1.0-*/")
    found = [
        place
        for place in (folder, *sorted(folder.iterdir()))
        if any((place / f"sample_data.json{suffix}").is_file() for suffix in ("", ".gz"))
    ]
    if not found:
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
    with nuscenes.named_faults(tables):
        sensors, mounts = (nuscenes.by_token(tables, name) for name in ("sensor", "calibrated_sensor"))
        sweeps, egos = nuscenes.key_frames(tables, mounts)
        own = [mounts[sweep["calibrated_sensor_token"]] for sweep in sweeps]
        (rotation, position), (turn, lever) = nuscenes.transforms(egos), nuscenes.transforms(own)
        cameras, lidars = defaultdict(list), {}
        for index, sweep in enumerate(sweeps):
            sensor = sensors[own[index]["sensor_token"]]
            if sensor["modality"] == "camera":
                cameras[sweep["sample_token"]].append(index)
            elif sensor["channel"] == "LIDAR_TOP":
                lidars[sweep["sample_token"]] = index

        def shot(index: int, frame: int) -> _Shot:
            vehicle = np.c_[rotation[frame], position[frame] - position[index]]
            in_ego = rotation[index].T @ vehicle - np.c_[np.zeros((3, 3)), lever[index]]
            sweep = sweeps[index]
            size = sweep.get("width"), sweep.get("height")
            path = tables.parent / sweep["filename"].replace("\\", "/")
            return _Shot(path, size, own[index].get("camera_intrinsic"), turn[index].T @ in_ego)

        frames = []
        for token, (scene, city), time in zip(cameras, *nuscenes.visits(tables, list(cameras)), strict=True):
            frame = lidars.get(token, cameras[token][0])
            pose = np.r_[position[frame, :2], headings.yaw_of(rotation[frame])]
            shots = [shot(index, frame) for index in cameras[token]]
            frames.append(CameraFrame(scene, float(time), pose, partial(_photos, shots), city))
    if not frames:
        raise CsmapError(f"{tables} lists no key frame of a camera")
    return sorted(frames, key=lambda frame: (frame.drive, frame.time))


def _photos(shots: list[_Shot]) -> list[Photo]:
    photos = []
    for shot in shots:
        try:
            with Image.open(shot.path) as file:
                image = np.asarray(file.convert("RGB"))
            photos.append(Photo(image, _intrinsics(shot, image.shape[1::-1]), shot.extrinsics))
        except FileNotFoundError:
            warn(f"{shot.path} is missing, and is left out")
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            warn(f"{shot.path} is damaged, and is left out: {error}")
        except CsmapError as error:
            warn(f"{shot.path} is left out: {error}")
    return photos


def _intrinsics(shot: _Shot, size: tuple[int, ...]) -> Float[np.ndarray, "3 3"]:
    """The calibration, if it fits an image of this width and height."""
    try:
        matrix = np.array(shot.intrinsics, float).reshape(3, 3)
        stated = tuple(float(side or actual) for side, actual in zip(shot.size, size, strict=True))
    except (TypeError, ValueError):
        raise CsmapError("its camera_intrinsic, width or height is malformed") from None
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all() and np.allclose(matrix[2], [0, 0, 1])):
        raise CsmapError("its camera_intrinsic is not a camera matrix")
    if stated != size:
        raise CsmapError(
            "it has {} x {} pixels, but its calibration is for {:g} x {:g}".format(*size, *stated)
        )
    if (np.abs(matrix[:2, 2] / size - 0.5) > _MOST_OFF_CENTRE).any():
        raise CsmapError(
            "it has {} x {} pixels, but its calibration has the centre at ({:.0f}, {:.0f})".format(
                *size, *matrix[:2, 2]
            )
        )
    return matrix
