"""Poses from the nuScenes tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import read_utf8
from csmap_jax.formats.parsing.text_json import json_entries
from csmap_jax.formats.poses import headings
from csmap_jax.formats.poses.lookup import PoseRows
from csmap_jax.geometry.poses import wrap

TABLES = ("sensor", "sample", "scene", "log", "calibrated_sensor", "sample_data", "ego_pose")


def read_nuscenes(folder: Path) -> PoseRows:
    """Each sample's pose, which is that of its LIDAR_TOP key frame. The cameras' poses differ."""

    def entries(name: str) -> Iterator[Any]:
        packed = folder / f"{name}.json.gz"
        path = packed if packed.exists() else folder / f"{name}.json"
        return (entry for _, entry in json_entries(read_utf8(path), path))

    def by_token(name: str) -> dict[str, Any]:
        return {entry["token"]: entry for entry in entries(name)}

    def transforms(records: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        rotations = np.array([record["rotation"] for record in records], float).reshape(len(records), 4)
        shifts = np.array([record["translation"] for record in records], float).reshape(len(records), 3)
        if not (np.abs(shifts) <= limits.WORLD_METRES).all():
            raise ValueError("a translation is not a position")
        return headings.rotation_matrices(rotations), shifts

    try:
        sensors, samples, scenes, logs = (by_token(name) for name in ("sensor", "sample", "scene", "log"))
        mounts = {
            token: mount
            for token, mount in by_token("calibrated_sensor").items()
            if sensors[mount["sensor_token"]]["channel"] == "LIDAR_TOP"
        }
        sweeps = [
            sweep
            for sweep in entries("sample_data")
            if sweep["calibrated_sensor_token"] in mounts
            and str(sweep["is_key_frame"]).lower() in ("true", "1")
        ]
        needed = {sweep["ego_pose_token"] for sweep in sweeps}
        egos = {ego["token"]: ego for ego in entries("ego_pose") if ego["token"] in needed}
        rotation, position = transforms([egos[sweep["ego_pose_token"]] for sweep in sweeps])
        turn, lever = transforms([mounts[sweep["calibrated_sensor_token"]] for sweep in sweeps])
        frames = [samples[sweep["sample_token"]] for sweep in sweeps]
        seconds = (
            np.array([values.number(frame["timestamp"], f"{folder}: timestamp") for frame in frames]) / 1e6
        )
        visits = [scenes[frame["scene_token"]] for frame in frames]
        drives = [(str(scene["name"]), logs[scene["log_token"]]["location"].strip()) for scene in visits]
    except KeyError as error:
        raise CsmapError(f"{folder}: the nuScenes tables lack the field or token {error}") from error
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise CsmapError(f"{folder}: malformed nuScenes tables: {error}") from error
    ego = np.column_stack([position[:, :2], headings.yaw_of(rotation)])
    lidar_position = position + np.einsum("nij,nj->ni", rotation, lever)
    lidar = np.column_stack([lidar_position[:, :2], wrap(headings.yaw_of(rotation @ turn) + np.pi / 2)])
    if not np.isfinite(lidar).all():
        raise CsmapError(f"{folder}: malformed nuScenes tables: a rotation is not a quaternion")
    return PoseRows(
        drives, np.arange(len(drives)), seconds, ego, [str(frame["token"]) for frame in frames], lidar=lidar
    )
