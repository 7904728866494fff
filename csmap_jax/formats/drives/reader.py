"""Detections and poses in any known layout, read into drives."""

import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives import conventions, detectors, json_lines, locating
from csmap_jax.formats.drives.detections import Parser
from csmap_jax.formats.drives.frames import Frame, gather
from csmap_jax.formats.drives.json_lines import write_drives
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import InputFile, Inputs, find_files, suffix
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike, peek_text, read_bytes
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.formats.poses.placing import NothingToRead
from csmap_jax.records import Drive
from csmap_jax.records.georeference import Georeference

__all__ = ["read_drives", "read_located_drives", "write_drives"]

WANTED = "drives or detector results (MapTR, StreamMapNet, MapTracker, HDMapNet)"
SUFFIXES = (".jsonl", ".ndjson", ".json", ".pkl")


class Reading(NamedTuple):
    drives: list[Drive]
    georeference: Georeference | None
    files: list[dict[str, object]]  # what was recognised in each


def read_drives(inputs: Inputs, *, poses: PathLike | None = None, config: ConfigSource = None) -> list[Drive]:
    """Reads drive files or detector results.

    Args:
        inputs: Files, or folders to search.
        poses: A file or folder of poses, for frames that have none of their own.
        config: Its `files` section overrides what is recognised.

    Returns:
        Drives in metres, radians and seconds, sorted by city and name. Each city has its own coordinates.
    """
    return read_located_drives(inputs, poses=poses, config=config)[0]


def read_located_drives(
    inputs: Inputs,
    *,
    poses: PathLike | None = None,
    origin: Origin = None,
    crs: str | None = None,
    config: ConfigSource = None,
) -> tuple[list[Drive], Georeference | None]:
    """As `read_drives`, with the georeference if one is known. It is `geographic` if poses were degrees."""
    settings, given = file_settings(config), from_options(origin, crs)
    return read_files(find_drive_files(inputs, settings), poses, given, settings)[:2]


def file_settings(config: ConfigSource) -> FileSettings:
    """The `files` section of any config. The section itself is accepted too."""
    if config is None or isinstance(config, FileSettings):
        return config or FileSettings()
    return FileSettings.of(resolve_config(config).files, "files.")


def find_drive_files(inputs: Inputs, settings: FileSettings) -> list[InputFile]:
    kind = partial(recognise, settings=settings)
    wanted = f"{WANTED}; poses go to --poses, and tracks to `csmap lanes`"
    return find_files(inputs, kind, wanted, SUFFIXES, partial(kind, named=True))


def recognise(path: Path, settings: FileSettings, named: bool = False) -> str | None:
    """The kind of a file: "lines" for a drive file, "results" for a detector's JSON, or "pickle"."""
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
    need_poses: bool = True,
) -> Reading:
    """Reads all the files at once. Unless `need_poses`, a file with no poses is read with zero poses."""
    skipped, table = Skipped(), None
    if poses is not None:
        from csmap_jax.formats.poses.sources import read_poses  # Only tables of poses pay for its imports.

        table = read_poses(poses, settings, skipped)
    reading = read_batch(files, table, given, settings, skipped, need_poses)
    skipped.warn()
    return reading


def read_batch(
    files: list[InputFile],
    table: PoseTable | None,
    given: Georeference | None,
    settings: FileSettings,
    skipped: Skipped,
    need_poses: bool = True,
) -> Reading:
    """As `read_files`, with the poses already read, and with what is skipped added to `skipped`."""
    frames, facts = [], []
    for file in files:
        found, recognised = _read_file(file, table, settings, skipped, need_poses)
        frames += found
        facts.append(recognised)
    if len(files) > 1:
        tokens = Counter((frame.drive, frame.token) for frame in frames if frame.token)
        if twice := [token for (_, token), count in tokens.items() if count > 1]:
            warn(f"{len(twice)} token(s) occur more than once, and count each time: {values.some(twice)}")
    frames, georeference = locating.placed(frames, given, settings, skipped)
    if not frames:
        names = values.some([str(file.path) for file in files])
        raise NothingToRead(f"{names}: no frames to read. {skipped}".strip())
    return Reading(gather(frames, settings.stray_distance, skipped), georeference, facts)


def _read_file(
    file: InputFile, table: PoseTable | None, settings: FileSettings, skipped: Skipped, need_poses: bool
) -> tuple[list[Frame], dict[str, object]]:
    if file.kind == "lines":
        layout, parser = detectors.Layout("csmap drives"), Parser(settings, skipped, (), 0.0)
        frames = json_lines.read_frames(file, parser, settings)
    else:
        layout, parser, frames = detectors.read_frames(file, settings, skipped)
    source = table.source if table and table.source != "table" else detectors.data_set(frames)
    count, lacking = len(frames), [frame for frame in frames if frame.pose is None]

    # --units and --handedness hold for the detections of a drive file that has x and y of its own.
    own_axes = file.kind == "lines" and any(frame.pose and not frame.geographic for frame in frames)
    is_maptr, left_handed = layout.title == "MapTR", own_axes and settings.handedness == "left"
    usual_axes = conventions.choose_axes(frames, is_maptr, source, left_handed)
    axes = usual_axes if settings.axes == "auto" else settings.axes
    scale = METRES_PER_UNIT.get(settings.units, 1.0) if own_axes else 1.0
    unranged = [] if settings.range else [frame for frame in frames if not frame.range]
    conventions.to_vehicle_axes(frames, axes, scale, file.kind != "lines", settings)

    origin = locating.choose_origin(file, layout, source, table, settings) if table and lacking else "ego"
    if table:
        frames = locating.join_poses(file, frames, table, origin, settings.max_pose_gap)
    elif lacking:
        message = f"{file.path}: {layout.title} results hold no poses: give them with --poses"
        if need_poses or len(lacking) < count:
            raise CsmapError(f"{lacking[0].where}: pose is missing" if file.kind == "lines" else message)
        warn(message)
    for index, frame in enumerate(frames, file.lines_before):
        frame.drive, frame.pose = frame.drive or file.label, frame.pose or (0.0, 0.0, 0.0)
        frame.time = float(index) if frame.time is None else frame.time
    if not settings.city and (file.kind == "pickle" or (table and source)):
        locating.separate_unknown_cities(file, frames, table)

    if not file.lines_before:
        conventions.check_detections(file.path, frames, axes, range_stated=not unranged)
        conventions.check_headings(file.path, frames)
    conventions.widen_ranges([frame for frame in unranged if frame.pose])  # The others were dropped.
    if parser.low_scores and not any(frame.detections for frame in frames):
        warn(f"{file.path}: no detection scores {parser.min_score:g} or more: see --min-score")
    return frames, {
        "path": str(file.path),
        "layout": layout.title + (" pickle" if file.kind == "pickle" else ""),
        "data_set": source,
        "axes": axes,
        "origin": "the pose" if origin == "ego" else "LIDAR_TOP",
        "range": list(frames[0].range) if frames else None,
        "class_ids": [one.name for one in parser.order[:3]] or None,
        "min_score": parser.min_score,
        "below_min_score": parser.low_scores,
        "poses": "in the file" if not lacking else table.source if table else "missing",
        "frames": count,
        "unused": sorted(parser.unused) or None,
    }
