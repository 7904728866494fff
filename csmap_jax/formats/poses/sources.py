"""Reads `--poses`: nuScenes tables, Argoverse 2 logs, or tables and logs keyed by token or time."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import find_files, suffix
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.poses import headings, nuscenes
from csmap_jax.formats.poses.lookup import PoseRows, PoseTable
from csmap_jax.formats.tables import reader as tables
from csmap_jax.formats.tables.assumptions import report_assumptions
from csmap_jax.formats.tables.table import Table

AV2_POSES = "city_SE3_egovehicle.feather"
_QUATERNION = ("qw", "qx", "qy", "qz")
_HEADINGS = ("yaw", "heading", "bearing")
_LOG_SUFFIXES = (".gpx", ".kml", ".tcx", ".pos")
_WANTED = "poses (nuScenes tables, Argoverse 2 logs, or a table with x,y or lat,lon, a heading and times)"


def is_pose_file(relative_path: str) -> bool:
    """Whether `read_poses` may need a file below its folder, judging by the path alone."""
    path = Path(relative_path)
    if suffix(path) == ".json":
        return path.name.partition(".")[0] in nuscenes.TABLES or path.name.startswith("log_map_archive_")
    if path.name == "annotations.feather" or {"sensors", "calibration"} & set(path.parts[:-1]):
        return False  # the bulk of an Argoverse 2 log
    return suffix(path) in (*tables.SUFFIXES, *tables.TEXT_SUFFIXES, ".xml", ".geojson")


def read_poses(path: PathLike, settings: FileSettings, skipped: Skipped) -> PoseTable:
    """The poses in a file or a folder, as one table."""
    root = Path(path)
    # Data sets hold millions of images, so look only where their layouts put the poses.
    if found := _near(root, "sample_data.json*", 2):
        return _join(
            "nuScenes",
            [nuscenes.read_nuscenes(folder) for folder in sorted({file.parent for file in found})],
            root,
        )
    if found := [root] if root.name == AV2_POSES else _near(root, AV2_POSES, 4):
        logs = [_tabular(file, file.absolute().parent.name, settings, skipped) for file in found]
        return _join("Argoverse 2", logs, root)

    def recognise(file: Path, named: bool = False) -> str | None:
        roles = set(tables.peek_roles(file, named, settings))
        usable = roles & {"token", "time"} and (roles & {"qw", *_HEADINGS} or suffix(file) in _LOG_SUFFIXES)
        return "poses" if usable or (named and roles) else None

    files = find_files(root, recognise, _WANTED, tables.SUFFIXES, lambda f: recognise(f, True), tables.advise)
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


def _join(source: str, parts: list[PoseRows], root: Path) -> PoseTable:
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
    sigmas = np.concatenate([np.full(len(p.poses), np.nan) if p.sigmas is None else p.sigmas for p in parts])
    rest = (parts[0].geographic, timed, quaternions, lidar, sigmas[order])
    return PoseTable(source, drives, drive_of[order], seconds[order], poses, tokens, *rest)


def _tabular(path: Path, label: str, settings: FileSettings, skipped: Skipped) -> PoseRows:
    rows = tables.read_table(path, settings)
    report_assumptions(rows, skipped)
    seconds, positions = rows.seconds(), rows.positions()
    if seconds is None and "token" not in rows:
        raise CsmapError(f"{path}: poses need a token or a time column (see --columns)")
    naming = next((role for role in ("id", "drive") if role in rows), "case")
    (name_of, names), (city_of, cities) = rows.labels(naming), rows.labels("city")
    pairs, drive_of = np.unique(name_of * len(cities) + city_of, return_inverse=True)
    city = av2_city(path)
    if path.name == AV2_POSES and city is None and not settings.city:
        warn(f"{path}: no map beside it names its city, so the log is kept apart; --city joins such logs")
        city = label
    drives = [(names[pair // len(cities)] or label, cities[pair % len(cities)] or city) for pair in pairs]

    quaternions, mirror = None, -1 if rows.left_handed else 1
    if all(role in rows for role in _QUATERNION):
        quaternions = np.stack([rows.numbers(role) for role in _QUATERNION], axis=-1) * [1, mirror, 1, mirror]
        yaw = headings.yaw_of(headings.rotation_matrices(quaternions))
    else:
        clock = np.zeros(len(rows)) if seconds is None else seconds
        order = np.lexsort((clock, drive_of))
        direction = headings.travel(positions[order], clock[order], drive_of[order], rows.geographic)
        yaw = np.empty(len(rows))
        if rows.schema.layout.positions_only and not any(map(rows.is_numeric, _HEADINGS)):
            skipped.note("has no headings, so poses face the direction of travel", path)
            yaw[order] = headings.filled(direction, drive_of[order])
        else:
            yaw[order] = mirror * _yaw(rows, order, mirror * direction)
    poses = np.column_stack([positions, yaw])
    whole = np.isfinite(poses).all(axis=1) & np.isfinite(0.0 if seconds is None else seconds)
    if not whole.all():
        skipped.add("pose(s) with a blank value", rows.where(int(whole.argmin())), (~whole).sum())
    token_of, tokens = rows.labels("token")
    return PoseRows(
        drives,
        drive_of[whole],
        None if seconds is None else seconds[whole],
        poses[whole],
        [tokens[index] for index in token_of[whole]],
        None if quaternions is None else quaternions[whole],
        geographic=rows.geographic,
        sigmas=_sigmas(rows)[whole],
    )


def _sigmas(rows: Table) -> Float[np.ndarray, "rows"]:
    """Position errors in metres, from one accuracy column or from the errors or variances of two axes."""

    def metres(role: str) -> np.ndarray:
        unit = rows.columns[role].unit or ("m" if rows.geographic else rows.unit_of("x"))
        numbers = np.where(rows.numbers(role) >= 0, rows.numbers(role), np.nan)
        return (np.sqrt(numbers) if role.startswith("var") else numbers) * METRES_PER_UNIT[unit]

    for roles in (("sigma",), ("sigmax", "sigmay"), ("varx", "vary")):
        if all(map(rows.is_numeric, roles)):
            sigmas = np.hypot(metres(roles[0]), metres(roles[-1])) / np.sqrt(2)
            # Receivers write 0 for "unknown". Only in a column called sigma does it mean exact.
            exact = values.key(rows.columns[roles[0]].name) == "sigma"
            return sigmas if exact else np.where(sigmas > 0, sigmas, np.nan)
    return np.full(len(rows), np.nan)


def _yaw(rows: Table, order: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The heading column as yaw, in `order`. Its name gives the convention, unless the motion disagrees."""
    role = next((role for role in _HEADINGS if role in rows), None)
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
