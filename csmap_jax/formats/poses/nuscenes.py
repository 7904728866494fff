"""Poses from the nuScenes tables."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import read_utf8
from csmap_jax.formats.parsing.text_json import json_entries
from csmap_jax.formats.poses import headings
from csmap_jax.formats.poses.lookup import Trip, pose_rows
from csmap_jax.geometry.poses import wrap

TABLES = ("sensor", "sample", "scene", "log", "calibrated_sensor", "sample_data", "ego_pose")


def table_entries(folder: Path, name: str) -> Iterator[Any]:
    packed = folder / f"{name}.json.gz"
    path = packed if packed.exists() else folder / f"{name}.json"
    return (entry for _, entry in json_entries(read_utf8(path), path))


def by_token(folder: Path, name: str) -> dict[str, Any]:
    return {entry["token"]: entry for entry in table_entries(folder, name)}


def key_frames(folder: Path, mounts: Mapping[str, Any]) -> tuple[list[Any], list[Any]]:
    """The key frames of these calibrated sensors, and the ego pose of each."""
    sweeps = [
        sweep
        for sweep in table_entries(folder, "sample_data")
        if sweep["calibrated_sensor_token"] in mounts and str(sweep["is_key_frame"]).lower() in ("true", "1")
    ]
    needed = {sweep["ego_pose_token"] for sweep in sweeps}
    egos = {ego["token"]: ego for ego in table_entries(folder, "ego_pose") if ego["token"] in needed}
    return sweeps, [egos[sweep["ego_pose_token"]] for sweep in sweeps]


def transforms(records: list[Any]) -> tuple[Float[np.ndarray, "n 3 3"], Float[np.ndarray, "n 3"]]:
    rotations = np.array([record["rotation"] for record in records], float).reshape(len(records), 4)
    shifts = np.array([record["translation"] for record in records], float).reshape(len(records), 3)
    if not (np.abs(shifts) <= limits.WORLD_METRES).all():
        raise ValueError("a translation is not a position")
    matrices = headings.rotation_matrices(rotations)
    if not np.isfinite(matrices).all():
        raise ValueError("a rotation is not a quaternion")
    return matrices, shifts


def visits(folder: Path, tokens: list[str]) -> tuple[list[Trip], Float[np.ndarray, "n"]]:
    """For each of these samples: its scene's name and city, and its time in seconds."""
    samples, scenes, logs = (by_token(folder, name) for name in ("sample", "scene", "log"))
    times = [values.number(samples[token]["timestamp"], f"{folder}: timestamp") for token in tokens]
    own = [scenes[samples[token]["scene_token"]] for token in tokens]
    seconds = np.array(times) / 1e6
    return [(str(one["name"]), logs[one["log_token"]]["location"].strip()) for one in own], seconds


@contextmanager
def named_faults(folder: Path) -> Iterator[None]:
    """Turns what malformed tables raise into an error that names them."""
    try:
        yield
    except KeyError as error:
        raise CsmapError(f"{folder}: the nuScenes tables lack the field or token {error}") from error
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise CsmapError(f"{folder}: malformed nuScenes tables: {error}") from error


def read_nuscenes(folder: Path) -> Iterator[tuple[Trip, np.ndarray]]:
    """Each sample's pose, which is that of its LIDAR_TOP key frame. The cameras' poses differ."""
    with named_faults(folder):
        sensors = by_token(folder, "sensor")
        mounts = {
            token: mount
            for token, mount in by_token(folder, "calibrated_sensor").items()
            if sensors[mount["sensor_token"]]["channel"] == "LIDAR_TOP"
        }
        sweeps, egos = key_frames(folder, mounts)
        rotation, position = transforms(egos)
        turn, lever = transforms([mounts[sweep["calibrated_sensor_token"]] for sweep in sweeps])
        tokens = [sweep["sample_token"] for sweep in sweeps]
        drives, seconds = visits(folder, tokens)
    lever = np.einsum("nij,nj->ni", rotation, lever)
    if not position[:, 2].any():  # The published tables have no heights, and write 0.
        position[:, 2] = np.nan
    yaws = headings.yaw_of(rotation), wrap(headings.yaw_of(rotation @ turn) + np.pi / 2)
    ego, lidar = (
        np.insert(xyz, 2, yaw, axis=1) for xyz, yaw in zip((position, position + lever), yaws, strict=True)
    )
    rows = pose_rows(time=seconds, pose=ego, lidar=lidar, token=list(map(str, tokens)))
    return ((drive, rows[index : index + 1]) for index, drive in enumerate(drives))
