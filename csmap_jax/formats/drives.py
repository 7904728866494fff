"""Detections and poses in any known layout, read into drives."""

import functools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csmap_jax.config import ConfigSource
from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import conventions, detectors, drive_lines, headings, values
from csmap_jax.formats.drive_lines import write_drives
from csmap_jax.formats.folders import InputFile, Inputs, find_files, suffix
from csmap_jax.formats.frames import Collector, Frame, gather
from csmap_jax.formats.georeference import (
    Georeference,
    Origin,
    for_geographic_input,
    from_options,
    within_reach,
)
from csmap_jax.formats.pose_sources import read_poses
from csmap_jax.formats.pose_table import PoseTable
from csmap_jax.formats.settings import Skipped, file_settings, in_chosen_city, one_spelling
from csmap_jax.formats.text import PathLike, peek_text, read_bytes
from csmap_jax.geometry.poses import to_world
from csmap_jax.records import Drive

__all__ = ["read_drives", "read_located_drives", "write_drives"]

WANTED = "drives or detector results (MapTR, StreamMapNet, MapTracker, HDMapNet)"
SUFFIXES = (".jsonl", ".ndjson", ".json", ".pkl")


@dataclass(frozen=True)
class Reading:
    drives: list[Drive]
    georeference: Georeference | None
    files: list[dict[str, object]]  # what was recognised in each


def read_drives(inputs: Inputs, *, poses: PathLike | None = None, config: ConfigSource = None) -> list[Drive]:
    """Drives in metres, sorted by city and name. Drives of different cities share no coordinates."""
    return read_located_drives(inputs, poses=poses, config=config)[0]


def read_located_drives(
    inputs: Inputs,
    *,
    poses: PathLike | None = None,
    origin: Origin = None,
    crs: str | None = None,
    config: ConfigSource = None,
) -> tuple[list[Drive], Georeference | None]:
    """Also where the metres lie, if known. Its `geographic` says that poses were latitude and longitude."""
    settings, given = file_settings(config), from_options(origin, crs)
    kind = functools.partial(recognise, settings=settings)
    files = find_files(inputs, kind, WANTED, SUFFIXES, functools.partial(kind, named=True))
    reading = read_files(files, poses, given, settings)
    return reading.drives, reading.georeference


def recognise(path: Path, settings: FileSettings, named: bool = False) -> str | None:
    """ "lines" for our own format, "results" for a detector's JSON, "pickle" for MapTracker's."""
    if re.match(rb"\x80[\x02-\x05]", head := read_bytes(path, 2**18)):
        return "pickle" if named or b"global_ids" in head else None
    if named and settings.layout != "auto":
        return "lines" if settings.layout == "drives" else "results"
    text = peek_text(path, encoding=settings.encoding)
    is_json = text.startswith(("{", "[")) or suffix(path) == ".json"
    keys = {values.key(name) for name in set(re.findall(r'"([^"\n]{1,30})"\s*:', text))}
    if is_json and "results" in keys and (named or keys & {"pts", "vectors", "labels"}):
        return "results"
    if suffix(path) in (".jsonl", ".ndjson"):
        # A damaged drive must be reported, so only what is plainly some other log counts as unrelated.
        return "lines" if text and (named or not keys or keys & {"drive", "detections", "pose"}) else None
    return "lines" if is_json and "detections" in keys and (named or "points" in keys) else None


def read_files(
    files: list[InputFile],
    poses: PathLike | None,
    given: Georeference | None,
    settings: FileSettings,
    *,
    need_poses: bool = True,
) -> Reading:
    """Unless `need_poses`, a file with no poses at all has its frames left at the origin."""
    skipped = Skipped()
    table = None if poses is None else read_poses(poses, settings, skipped)
    frames, facts = [], []
    for file in files:
        found, recognised = _read_file(file, table, settings, skipped, need_poses)
        frames += found
        facts.append(recognised)
    if len(files) > 1:
        tokens = Counter((frame.drive, frame.token) for frame in frames if frame.token)
        if twice := [token for (_, token), count in tokens.items() if count > 1]:
            warn(f"{len(twice)} token(s) occur more than once, and count each time: {values.some(twice)}")
    frames, georeference = _in_metres(_in_cities(frames, settings), given, skipped)
    if not frames:
        raise CsmapError(
            f"{values.some([str(file.path) for file in files])}: no frames to read. {skipped}".strip()
        )
    if settings.sensor_offset:
        for frame in frames:
            frame.pose = (*to_world(np.array(settings.sensor_offset), np.array(frame.pose)), frame.pose[2])
    drives = gather(frames, settings, skipped)
    skipped.warn()
    return Reading(drives, georeference, facts)


def _read_file(
    file: InputFile, table: PoseTable | None, settings: FileSettings, skipped: Skipped, need_poses: bool
) -> tuple[list[Frame], dict[str, object]]:
    if file.kind == "lines":
        name, collector = "drives", Collector(settings, skipped, (), 0.0)
        frames = drive_lines.read_frames(file, collector, settings)
    else:
        name, collector, frames = detectors.read_frames(file, settings, skipped)
    layout = detectors.LAYOUTS[name]
    source = table.source if table and table.source != "table" else conventions.data_set(frames)
    axes = conventions.choose_axes(name, source, frames, settings)
    sensor = (
        settings.sensor if settings.sensor != "auto" else layout.sensor if source == "nuScenes" else "ego"
    )
    count, lacking = len(frames), [frame for frame in frames if frame.pose is None]
    origin = "the pose"
    if table:
        frames = _join_poses(file, frames, table, sensor == "lidar", name == "maptr", settings)
        if lacking and sensor == "lidar" and table.lidar is not None:
            origin = "LIDAR_TOP"
        elif lacking and sensor == "lidar" and not settings.sensor_offset:
            warn(
                f"{file.path}: {layout.title}'s origin on nuScenes is the LiDAR, and the poses are taken "
                "to be there. If they are ego poses, pass --sensor-offset=0.94,0; if not, --sensor-offset=0,0"
            )
    elif lacking:
        if file.kind == "lines" and (need_poses or len(lacking) < count):
            raise CsmapError(f"{lacking[0].where}: pose is missing")
        message = f"{file.path}: {layout.title} results hold no poses: give them with --poses"
        if need_poses:
            raise CsmapError(message)
        warn(message)
        for frame in frames:
            frame.pose = (0.0, 0.0, 0.0)
    for index, frame in enumerate(frames):
        frame.drive = frame.drive or file.label
        frame.time = float(index) if frame.time is None else frame.time
    if not settings.city and (file.kind == "pickle" or (table and source)):
        _mind_cities(file, frames, table)
    conventions.straighten(frames, axes, file.kind != "lines", settings)
    conventions.check_detections(file.path, frames, axes)
    conventions.check_headings(file.path, frames)
    if collector.low_scores and not any(frame.curves for frame in frames):
        warn(f"{file.path}: no detection scores {collector.min_score:g} or more: see --min-score")
    return frames, {
        "path": str(file.path),
        "layout": layout.title + (" pickle" if file.kind == "pickle" else ""),
        "data_set": source,
        "axes": axes,
        "origin": origin,
        "range": list(frames[0].range) if frames else None,
        "class_ids": collector.order[:3] or None,
        "min_score": collector.min_score,
        "below_min_score": collector.low_scores,
        "poses": "in the file" if not lacking else table.source if table else "missing",
        "frames": count,
    }


def _join_poses(
    file: InputFile,
    frames: list[Frame],
    table: PoseTable,
    at_lidar: bool,
    lidar_yaw: bool,
    settings: FileSettings,
) -> list[Frame]:
    """A frame that has a pose of its own keeps it, and may still learn its city and time."""
    missing = []
    for frame in frames:
        time = frame.time if file.kind == "lines" else None
        found = table.find(frame.token, frame.drive, time, settings.max_pose_gap)
        if found is None:
            if frame.pose is None:
                missing.append(frame.token or frame.where)
            continue
        row, pose, seconds = found
        drive, city = table.drives[table.drive_of[row]]
        frame.drive, frame.city = frame.drive or drive, frame.city or city
        frame.time = float(seconds) if time is None else time
        if frame.pose is not None:
            continue
        if at_lidar and table.lidar is not None:
            # MapTR works in the LiDAR's own frame. MapTracker moves to the LiDAR but keeps the ego's heading.
            pose = np.array([*table.lidar[row, :2], table.lidar[row, 2] if lidar_yaw else pose[2]])
        frame.pose, frame.geographic = tuple(pose.tolist()), table.geographic
        if table.quaternions is not None and any(curve.shape[1] == 3 for curve in frame.curves):
            rotation = headings.rotation_matrices(table.quaternions[row : row + 1])[0]
            half = headings.yaw_of(rotation) / 2
            frame.tilt = (
                headings.rotation_matrices(np.array([[np.cos(half), 0, 0, -np.sin(half)]]))[0] @ rotation
            )
    if missing:
        message = f"{file.path}: {len(missing)} of {len(frames)} frames have no pose: {values.some(missing)}"
        if len(missing) == len(frames):
            raise CsmapError(f"{message}. Is --poses from the same data set and split?")
        warn(message)
    return [frame for frame in frames if frame.pose is not None]


def _mind_cities(file: InputFile, frames: list[Frame], table: PoseTable | None) -> None:
    """A data set's cities have colliding coordinates, so drives that name no city may not belong together."""
    placed = {frame.drive for frame in frames if frame.city or frame.geographic}
    loose = [frame for frame in frames if frame.drive not in placed]
    if not loose or len({frame.drive for frame in frames}) < 2:
        return
    if table and table.source == "table":
        warn(
            f"{file.path}: the poses name no city, so all drives are taken to be in one. "
            "Give the poses a column `city`, or confirm it with --city NAME"
        )
        return
    warn(
        f"{file.path} does not say which city each scene is in, so scenes are kept apart. "
        "Pass --poses to look the cities up, or --city NAME if all are in one"
    )
    for frame in loose:
        frame.city = frame.drive


def _in_cities(frames: list[Frame], settings: FileSettings) -> list[Frame]:
    cities = defaultdict(set)
    spelling = one_spelling(frame.city for frame in frames)
    for frame in frames:
        if frame.city:
            frame.city = spelling[frame.city]
            cities[frame.drive].add(frame.city)
    for frame in frames:
        if frame.city is None and len(cities[frame.drive]) == 1:
            (frame.city,) = cities[frame.drive]
    kept = [frame for frame in frames if in_chosen_city(frame.city, settings)]
    if frames and not kept:
        known = sorted({str(frame.city) for frame in frames})
        raise CsmapError(f"no frame is in the city {settings.city}: the input has {values.some(known)}")
    if settings.city:
        name = next((frame.city for frame in kept if frame.city), settings.city)
        for frame in kept:
            frame.city = name
    return kept


def _in_metres(
    frames: list[Frame], given: Georeference | None, skipped: Skipped
) -> tuple[list[Frame], Georeference | None]:
    metric, located = [f for f in frames if not f.geographic], [f for f in frames if f.geographic]
    if not located:
        return frames, given
    if metric and given is None:
        raise CsmapError(
            f"{metric[0].where} is in metres and {located[0].where} in degrees: pass --origin or --crs"
        )
    poses = np.array([frame.pose for frame in located])
    near = within_reach(poses[:, :2])
    skipped.add("stray frame(s) far from the rest", located[near.argmin()].where, (~near).sum())
    located, lonlat = [located[index] for index in np.flatnonzero(near)], poses[near, :2]
    georeference = for_geographic_input(lonlat, given)
    yaw = poses[near, 2] + georeference.east_angle(lonlat)
    for frame, pose in zip(
        located, np.column_stack([georeference.from_lonlat(lonlat), yaw]).tolist(), strict=True
    ):
        frame.pose = tuple(pose)
    return metric + located, georeference
