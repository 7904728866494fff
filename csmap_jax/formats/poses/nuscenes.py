"""The nuScenes tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import RigidTransform, Rotation

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import json_entries, read_utf8

TABLES = ("sensor", "sample", "scene", "log", "calibrated_sensor", "sample_data", "ego_pose")


def table_folders(root: Path) -> list[Path]:
    """The folders of tables in a download, or `root` if it is one."""
    return sorted({file.parent for below in ("", "*/") for file in root.glob(f"{below}sample_data.json*")})


def key_frames(folder: Path, cameras: bool) -> tuple[list[dict[str, Any]], RigidTransform, RigidTransform]:
    """The key frames of LIDAR_TOP and perhaps of the cameras, their ego poses, and their sensors' mounts.

    Each is its row of `sample_data`, with the `channel`, `camera_intrinsic`, `scene`, `city` and `time`.
    """
    try:
        sensors, mounts, samples, scenes, logs = (
            {entry["token"]: entry for entry in _entries(folder, name)}
            for name in ("sensor", "calibrated_sensor", "sample", "scene", "log")
        )
        frames = []
        for row in _entries(folder, "sample_data"):
            mount = mounts[row["calibrated_sensor_token"]]
            sensor = sensors[mount["sensor_token"]]
            wanted = sensor["channel"] == "LIDAR_TOP" or (cameras and sensor["modality"] == "camera")
            if wanted and str(row["is_key_frame"]).lower() in ("true", "1"):
                if sensor["channel"] != "LIDAR_TOP":
                    row["filename"] = row["filename"].replace("\\", "/")
                sample = samples[row["sample_token"]]
                scene = scenes[sample["scene_token"]]
                row |= {"channel": sensor["channel"], "camera_intrinsic": mount.get("camera_intrinsic")}
                row |= {"scene": str(scene["name"]), "city": logs[scene["log_token"]]["location"].strip()}
                row["time"] = values.number(sample["timestamp"], f"{folder}: timestamp") / 1e6
                frames.append(row)
        if not frames:
            raise CsmapError(f"{folder} lists no key frame of {'a camera' if cameras else 'LIDAR_TOP'}")
        needed = {row["ego_pose_token"] for row in frames}
        egos = {ego["token"]: ego for ego in _entries(folder, "ego_pose") if ego["token"] in needed}
        ego = _transforms([egos[row["ego_pose_token"]] for row in frames])
        return frames, ego, _transforms([mounts[row["calibrated_sensor_token"]] for row in frames])
    except KeyError as error:
        raise CsmapError(f"{folder}: the nuScenes tables lack the field or token {error}") from error
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise CsmapError(f"{folder}: malformed nuScenes tables: {error}") from error


def planar(transform: RigidTransform) -> np.ndarray:
    """Rows of x, y, yaw and z."""
    dx, dy, _ = transform.rotation.apply([1, 0, 0]).T
    return np.insert(transform.translation, 2, np.arctan2(dy, dx), axis=1)


def _entries(folder: Path, name: str) -> Iterator[Any]:
    packed = folder / f"{name}.json.gz"
    path = packed if packed.exists() else folder / f"{name}.json"
    return (entry for _, entry in json_entries(read_utf8(path), path))


def _transforms(records: list[Any]) -> RigidTransform:
    numbers = np.array([[*record["translation"], *record["rotation"]] for record in records], float)
    if numbers.shape[1] != 7 or not (np.abs(numbers) <= limits.WORLD_METRES).all():
        raise ValueError("a translation and rotation are not a position and a quaternion")
    rotation = Rotation.from_quat(numbers[:, 3:], scalar_first=True)
    return RigidTransform.from_components(numbers[:, :3], rotation)
