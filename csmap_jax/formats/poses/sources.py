"""Reads `--poses`: nuScenes tables, Argoverse 2 logs, or tables and logs keyed by token or time."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import find_files, suffix
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.poses import headings, nuscenes
from csmap_jax.formats.poses.lookup import PoseTable, Trip, pose_rows
from csmap_jax.formats.tables import reader as tables
from csmap_jax.formats.tables.checks import check_table
from csmap_jax.formats.tables.table import Table

AV2_POSES = "city_SE3_egovehicle.feather"
_QUATERNION = ("qw", "qx", "qy", "qz")
_HEADINGS = ("yaw", "heading", "bearing")
_RADIUS_68 = 1.51  # in standard deviations on each axis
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
    if folders := sorted({file.parent for file in _near(root, "sample_data.json*", 2)}):
        return PoseTable("nuScenes", (part for folder in folders for part in nuscenes.read_nuscenes(folder)))

    def recognise(file: Path, named: bool = False) -> str | None:
        roles = set(tables.peek_roles(file, named, settings))
        usable = roles & {"token", "time", "gpst"} and (
            roles & {"qw", *_HEADINGS} or suffix(file) in _LOG_SUFFIXES
        )
        return "poses" if usable or (named and roles) else None

    logs = [root] if root.name == AV2_POSES else _near(root, AV2_POSES, 4)
    labels = {log: log.absolute().parent.name for log in logs}
    if not logs:
        files = find_files(
            root, recognise, _WANTED, tables.SUFFIXES, lambda f: recognise(f, True), tables.advise
        )
        labels = {file.path: file.label for file in files}
    parts, geographic = list[tuple[Trip, np.ndarray]](), set()
    for file, label in labels.items():
        rows = tables.read_table(file, settings)
        parts += _trips(rows, label, skipped)
        geographic.add(rows.geographic)
    if len(geographic) > 1 or not parts:
        raise CsmapError(f"{root}: {'the pose files mix metres with degrees' if parts else 'holds no poses'}")
    return PoseTable("Argoverse 2" if logs else "table", parts, geographic.pop())


def av2_city(path: Path) -> str | None:
    """The city of an Argoverse 2 log's pose file, which only the name of the log's map gives."""
    maps = sorted(path.parent.glob("map/log_map_archive_*")) if path.name == AV2_POSES else []
    return next((found[1] for file in maps if (found := re.search(r"____(\w+?)_city_", file.name))), None)


def _near(root: Path, pattern: str, levels: int) -> list[Path]:
    for depth in range(levels):
        if found := sorted(root.glob("*/" * depth + pattern)):
            return found
    return []


def _trips(rows: Table, label: str, skipped: Skipped) -> Iterator[tuple[Trip, np.ndarray]]:
    check_table(rows, skipped)
    path, seconds, positions = rows.path, rows.seconds(), rows.positions()
    if seconds is None and "token" not in rows:
        raise CsmapError(f"{path}: poses need a token or a time column (see --columns)")
    naming = next((role for role in ("id", "drive") if role in rows), "case")
    (name_of, names), (city_of, cities) = rows.labels(naming), rows.labels("city")
    trip_of, city = name_of * len(cities) + city_of, av2_city(path)
    if path.name == AV2_POSES and city is None and not rows.settings.city:
        warn(f"{path}: no map beside it names its city, so the log is kept apart; --city joins such logs")
        city = label
    clock = np.zeros(len(rows)) if seconds is None else seconds
    order, mirror = np.lexsort((clock, trip_of)), -1 if rows.left_handed else 1
    yaw, rotation = np.empty(len(rows)), np.full((len(rows), 4), np.nan)
    if all(role in rows for role in _QUATERNION):
        rotation = np.stack([rows.numbers(role) for role in _QUATERNION], axis=-1) * [1, mirror, 1, mirror]
        yaw = headings.yaw_of(headings.rotation_matrices(rotation))
    else:
        direction = headings.travel(positions[order], clock[order], trip_of[order], rows.geographic)
        if rows.header.layout.positions_only and not any(map(rows.is_numeric, _HEADINGS)):
            skipped.note("has no headings, so poses face the direction of travel", path)
            yaw[order] = headings.filled(direction, trip_of[order])
        else:
            yaw[order] = mirror * _yaw(rows, order, mirror * direction)
    poses, (token_of, tokens) = np.column_stack([positions, yaw, rows.heights()]), rows.labels("token")
    whole = np.isfinite(poses[:, :3]).all(axis=1) & np.isfinite(clock)
    if not whole.all():
        skipped.add("pose(s) with a blank value", rows.where(int(whole.argmin())), (~whole).sum())
    found = pose_rows(
        pose=poses, sigma=_sigmas(rows), rotation=rotation, token=np.array(tokens, object)[token_of]
    )
    found["time"] = np.nan if seconds is None else seconds
    order = order[whole[order]]
    for own in filter(len, np.split(order, np.flatnonzero(np.diff(trip_of[order])) + 1)):
        yield (names[name_of[own[0]]] or label, cities[city_of[own[0]]] or city), found[own]


def _sigmas(rows: Table) -> Float[np.ndarray, "rows"]:
    """Position errors in metres, from one column or from the errors or variances of two axes."""

    def metres(role: str) -> np.ndarray:
        numbers = np.where(rows.numbers(role) >= 0, rows.numbers(role), np.nan)
        numbers = np.sqrt(numbers) if role.startswith("var") else numbers
        return numbers * METRES_PER_UNIT[rows.unit_of(role)] / (_RADIUS_68 if role == "accuracy" else 1)

    for roles in (("sigma",), ("accuracy",), ("sigmax", "sigmay"), ("varx", "vary")):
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
