"""Reads `--poses`: nuScenes tables, Argoverse 2 logs, or tables and logs keyed by token or time."""

from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import InputFile, find_files, suffix
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.poses import headings, nuscenes
from csmap_jax.formats.poses.lookup import POSE_ROW, PoseTable
from csmap_jax.formats.tables import reader as tables
from csmap_jax.formats.tables.fixes import AV2_POSES, Fixes
from csmap_jax.geometry.poses import wrap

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
    if folders := nuscenes.table_folders(root):
        return PoseTable("nuScenes", np.concatenate([_nuscenes_rows(folder) for folder in folders]))

    def recognise(file: Path, named: bool = False) -> str | None:
        roles = set(tables.peek_roles(file, named, settings))
        faces = roles & {"qw", *_HEADINGS} or suffix(file) in _LOG_SUFFIXES
        return "poses" if (faces and roles & {"token", "time", "gpst"}) or (named and roles) else None

    near = (sorted(root.glob("*/" * depth + AV2_POSES)) for depth in range(4))
    logs = [root] if root.name == AV2_POSES else next(filter(None, near), [])
    files, parts, geographic = [InputFile(log, "poses", "") for log in logs], [], set()
    if_named = partial(recognise, named=True)
    for file in files or find_files(root, recognise, _WANTED, tables.SUFFIXES, if_named, tables.advise):
        fixes = Fixes(file, settings, skipped)
        parts.append(_table_rows(fixes))
        geographic.add(fixes.geographic)
    if len(geographic) > 1:
        raise CsmapError(f"{root}: the pose files mix metres with degrees")
    if not any(map(len, parts)):
        raise CsmapError(f"{root}: holds no poses")
    return PoseTable("Argoverse 2" if logs else "table", np.concatenate(parts), geographic.pop())


def _nuscenes_rows(folder: Path) -> np.ndarray:
    """Each sample's pose, which is that of its LIDAR_TOP key frame. The cameras' poses differ."""
    frames, ego, mount = nuscenes.key_frames(folder, cameras=False)
    rows = np.full(len(frames), np.nan, POSE_ROW)
    rows["pose"], rows["lidar"] = nuscenes.planar(ego), nuscenes.planar(ego * mount)
    rows["lidar"][:, 2] = wrap(rows["lidar"][:, 2] + np.pi / 2)  # Its x points right.
    if not ego.translation[:, 2].any():  # The published tables have no heights, and write 0.
        rows["pose"][:, 3] = rows["lidar"][:, 3] = np.nan
    for name, field in (("token", "sample_token"), ("drive", "scene"), ("city", "city"), ("time", "time")):
        rows[name] = [frame[field] for frame in frames]
    return rows


def _table_rows(fixes: Fixes) -> np.ndarray:
    table, count, city = fixes.table, len(fixes.xy), fixes.city
    if count and fixes.seconds is None and "token" not in table:
        raise CsmapError(f"{table.path}: poses need a token or a time column (see --columns)")
    if table.path.name == AV2_POSES and city is None and not fixes.settings.city:
        warn(f"{table.path}: no map names its city, so the log is kept apart; --city joins such logs")
        city = fixes.label
    rows = np.full(count, np.nan, POSE_ROW)
    rows["token"], rows["sigma"], rows["rank"] = table["token"].labels(), _sigmas(fixes), np.arange(count)
    rows["time"] = np.nan if fixes.seconds is None else fixes.seconds
    clock = np.zeros(count) if fixes.seconds is None else fixes.seconds
    trips = fixes.trips((next((role for role in ("id", "drive") if role in table), "case"), "city"), clock)
    direction, filled, used = np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool)
    for (name, own_city), own in trips.items():
        rows["drive"][own], rows["city"][own], used[own] = name or fixes.label, own_city or city, True
        direction[own] = headings.travel(fixes.xy[own], clock[own], fixes.geographic)
        if len(known := np.flatnonzero(np.isfinite(direction[own]))):
            filled[own] = wrap(np.interp(np.arange(len(own)), known, np.unwrap(direction[own][known])))
    may_lack_headings = table.sheet.is_log or fixes.earth_centred
    if all(role in table for role in _QUATERNION):
        yaw, rows["tilt"] = _yaw_and_tilt(fixes)
    elif may_lack_headings and not any(table[role].is_numeric for role in _HEADINGS):
        fixes.skipped.note("has no headings, so poses face the direction of travel", table.path)
        yaw = filled
    else:
        yaw = fixes.mirror * _yaw(fixes, fixes.mirror * direction)
    rows["pose"] = np.column_stack([fixes.xy, yaw, fixes.heights])
    fixes.skipped.rows("pose(s) with no heading", table.where, used & np.isnan(yaw))
    return rows[used & np.isfinite(yaw)]


def _sigmas(fixes: Fixes) -> Float[np.ndarray, "rows"] | float:
    """Position errors in metres, from one column or from the errors or variances of two axes."""

    def metres(role: str) -> np.ndarray:
        cells = fixes.table[role]
        # Receivers write 0 for "unknown". Only in a column called sigma does it mean exact.
        stated = cells.numbers() >= 0 if values.key(cells.name) == "sigma" else cells.numbers() > 0
        numbers = np.where(stated, cells.numbers(), np.nan) ** (0.5 if role.startswith("var") else 1)
        return numbers * METRES_PER_UNIT[fixes.unit(cells)] / (_RADIUS_68 if role == "accuracy" else 1)

    for roles in (("sigma",), ("accuracy",), ("sigmax", "sigmay"), ("varx", "vary")):
        if all(fixes.table[role].is_numeric for role in roles):
            return np.hypot(metres(roles[0]), metres(roles[-1])) / np.sqrt(2)
    return np.nan


def _yaw_and_tilt(fixes: Fixes) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows 3 3"]]:
    """From the quaternions. The yaw is NaN where one is blank or zero."""
    wxyz = np.column_stack([fixes.table[role].numbers() for role in _QUATERNION]) * ([1, fixes.mirror] * 2)
    valid = (np.abs(wxyz).max(axis=1) > 1e-6) & (np.abs(wxyz).max(axis=1) < 1e6)
    rotation = Rotation.from_quat(np.where(valid[:, None], wxyz, 1.0), scalar_first=True)
    yaw = np.angle(rotation.apply([1, 0, 0]) @ [1, 1j, 0])
    return np.where(valid, yaw, np.nan), (Rotation.from_euler("z", -yaw[:, None]) * rotation).as_matrix()


def _yaw(fixes: Fixes, direction: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
    """The heading column as yaw. Its name gives the convention, unless the motion disagrees."""
    table, path = fixes.table, fixes.table.path
    if not (role := next((role for role in _HEADINGS if role in table), None)):
        raise CsmapError(f"{path}: poses need a column yaw or heading, or qw, qx, qy, qz (see --columns)")
    heading, name, unit = table[role].numbers(), table[role].name, table[role].unit
    if fixes.settings.yaw != "auto":
        return headings.to_yaw(heading, fixes.settings.yaw)
    if role == "bearing" or (role == "heading" and fixes.geographic):
        usual = "compass-radians" if unit == "rad" else "compass"
    else:
        usual = "degrees" if unit == "deg" else "radians"
    fits = headings.fitting(heading, direction) or []
    too_large = usual == "radians" and bool((np.abs(heading) > 2 * np.pi + 0.01).any())
    if fits and usual not in fits and (too_large or role == "heading"):
        warn(f"{path}: read {name} as with --yaw {fits[0]}, which fits the direction of travel")
        return headings.to_yaw(heading, fits[0])
    if too_large and not fits:
        raise CsmapError(f"{path}: {name} is too large for radians: pass --yaw degrees or --yaw compass")
    return headings.to_yaw(heading, usual)
