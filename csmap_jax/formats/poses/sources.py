"""What `--poses` may be: nuScenes tables, Argoverse 2 logs, or tables keyed by token or time."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import table, values
from csmap_jax.formats.parsing.folders import find_files
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike, read_utf8
from csmap_jax.formats.parsing.text_json import json_entries
from csmap_jax.formats.poses import headings
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.geometry.poses import wrap

AV2_POSES = "city_SE3_egovehicle.feather"
_QUATERNION = ("qw", "qx", "qy", "qz")


class _Rows(NamedTuple):
    """Poses of one file, in any order."""

    drives: list[tuple[str, str | None]]
    drive_of: np.ndarray
    seconds: np.ndarray | None
    poses: np.ndarray
    tokens: list[str] | None
    quaternions: np.ndarray | None = None
    lidar: np.ndarray | None = None
    geographic: bool = False


def read_poses(path: PathLike, settings: FileSettings, skipped: Skipped) -> PoseTable:
    root = Path(path)
    # Data sets hold millions of images, so look only where their layouts put the poses.
    if found := _near(root, "sample_data.json*", 2):
        return _join(
            "nuScenes", [_nuscenes(folder) for folder in sorted({file.parent for file in found})], root
        )
    if found := [root] if root.name == AV2_POSES else _near(root, AV2_POSES, 4):
        logs = [_tabular(file, file.absolute().parent.name, settings, skipped) for file in found]
        return _join("Argoverse 2", logs, root)

    def recognise(file: Path, named: bool = False) -> str | None:
        roles = table.peek_columns(file, named, settings)
        return "poses" if roles and (named or {"token", "time"} & set(roles)) else None

    wanted = "poses (nuScenes tables, Argoverse 2 logs, or columns x,y or lat,lon; see --columns)"
    files = find_files(root, recognise, wanted, table.SUFFIXES, lambda file: recognise(file, named=True))
    return _join("table", [_tabular(file.path, file.label, settings, skipped) for file in files], root)


def av2_city(path: Path) -> str | None:
    """The city of an Argoverse 2 log's pose file, which only the name of the log's map gives."""
    maps = sorted(path.parent.glob("map/log_map_archive_*")) if path.name == AV2_POSES else []
    return next((found[1] for file in maps if (found := re.search(r"____(\w+?)_city_", file.name))), None)


def _near(root: Path, pattern: str, levels: int) -> list[Path]:
    for depth in range(levels):
        if found := sorted(root.glob("*/" * depth + pattern)):
            return found
    return []


def _join(source: str, parts: list[_Rows], root: Path) -> PoseTable:
    if len({(part.geographic, part.seconds is None) for part in parts}) > 1:
        raise CsmapError(f"{root}: the pose files mix metres with degrees, or some have times and some none")
    drives = sorted({part.drives[index] for part in parts for index in np.unique(part.drive_of)}, key=str)
    if not drives:
        raise CsmapError(f"{root}: holds no poses")
    number = {drive: index for index, drive in enumerate(drives)}
    drive_of = np.concatenate(
        [np.array([number.get(drive, -1) for drive in part.drives], int)[part.drive_of] for part in parts]
    )

    def joined(name: str) -> Any:
        columns = [getattr(part, name) for part in parts]
        return None if any(column is None for column in columns) else np.concatenate(columns)

    seconds = joined("seconds")
    timed, seconds = seconds is not None, np.arange(float(len(drive_of))) if seconds is None else seconds
    order = np.lexsort((seconds, drive_of))
    poses, quaternions, lidar = (
        None if (column := joined(name)) is None else column[order]
        for name in ("poses", "quaternions", "lidar")
    )
    assert poses is not None
    names = [token for part in parts for token in part.tokens or [""] * len(part.poses)]
    tokens: dict[str, int] = {}
    for row, token in enumerate(names[index] for index in order):
        if token and not np.allclose(poses[tokens.setdefault(token, row)], poses[row], rtol=0, atol=1e-6):
            raise CsmapError(f"{root}: token {values.show(token)} has two different poses")
    geographic = parts[0].geographic
    return PoseTable(
        source, drives, drive_of[order], seconds[order], poses, tokens, geographic, timed, quaternions, lidar
    )


def _tabular(path: Path, label: str, settings: FileSettings, skipped: Skipped) -> _Rows:
    rows = table.read_table(path, settings)
    seconds, positions = rows.seconds(), rows.positions()
    if seconds is None and "token" not in rows:
        raise CsmapError(f"{path}: poses need a token or a time column (see --columns)")
    (name_of, names), (city_of, cities) = rows.labels("id" if "id" in rows else "case"), rows.labels("city")
    pairs, drive_of = np.unique(name_of * len(cities) + city_of, return_inverse=True)
    city = av2_city(path)
    if path.name == AV2_POSES and city is None and not settings.city:
        warn(f"{path}: no map beside it names its city, so the log is kept apart; --city joins such logs")
        city = label
    drives = [(names[pair // len(cities)] or label, cities[pair % len(cities)] or city) for pair in pairs]

    quaternions = None
    if all(role in rows for role in _QUATERNION):
        quaternions = np.stack([rows.numbers(role) for role in _QUATERNION], axis=-1)
        yaw = headings.yaw_of(headings.rotation_matrices(quaternions))
    else:
        order = np.lexsort((np.zeros(len(rows)) if seconds is None else seconds, drive_of))
        yaw = np.empty(len(rows))
        yaw[order] = _yaw(rows, order, headings.travel(positions[order], drive_of[order], rows.geographic))
    poses = np.column_stack([positions, yaw])
    whole = np.isfinite(poses).all(axis=1) & np.isfinite(0.0 if seconds is None else seconds)
    if not whole.all():
        skipped.add("pose(s) with a blank value", rows.where(int(whole.argmin())), (~whole).sum())
    token_of, tokens = rows.labels("token")
    return _Rows(
        drives,
        drive_of[whole],
        None if seconds is None else seconds[whole],
        poses[whole],
        [tokens[index] for index in token_of[whole]],
        None if quaternions is None else quaternions[whole],
        geographic=rows.geographic,
    )


def _yaw(rows: table.Table, order: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The heading column in `order`, by the convention that its name, or else the motion, shows."""
    role = next((role for role in ("yaw", "heading", "bearing") if role in rows), None)
    if role is None:
        raise CsmapError(
            f"{rows.path}: poses need a column yaw or heading, or qw, qx, qy, qz (see --columns)"
        )
    heading, (_, name, unit) = rows.numbers(role)[order], rows.columns[role]
    if rows.settings.yaw != "auto":
        return headings.to_yaw(heading, rows.settings.yaw)
    if role == "bearing" or (role == "heading" and rows.geographic):
        usual = "compass-radians" if unit == "rad" else "compass"
    else:
        usual = "degrees" if unit == "deg" else "radians"
    fits = headings.fitting(heading, direction) or []
    too_large = usual == "radians" and bool((np.abs(heading) > 2 * np.pi + 0.01).any())
    if usual not in fits and (too_large or role == "heading"):
        if fits:
            warn(f"{rows.path}: read {name} as with --yaw {fits[0]}, which fits the direction of travel")
            usual = fits[0]
        elif too_large:
            raise CsmapError(
                f"{rows.path}: {name} is too large for radians: pass --yaw degrees or --yaw compass"
            )
    return headings.to_yaw(heading, usual)


def _nuscenes(folder: Path) -> _Rows:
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
    return _Rows(
        drives, np.arange(len(drives)), seconds, ego, [str(frame["token"]) for frame in frames], lidar=lidar
    )
