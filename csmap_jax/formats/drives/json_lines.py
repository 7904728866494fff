"""Our own drive format: JSON Lines, one frame a line."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
import numpy as np

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.frames import Collector, Frame
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.paint import OPENLANE
from csmap_jax.formats.parsing.text import PathLike, read_utf8
from csmap_jax.formats.parsing.text_json import json_records
from csmap_jax.formats.poses import headings
from csmap_jax.formats.staging import write_file
from csmap_jax.records import COLOURS, DEFAULT_SCHEMA, MARKINGS, Drive
from csmap_jax.records.georeference import Georeference

VERSION = 1
_HEIGHTS = ("z", "alt", "altitude", "ele", "elevation", "height")
_FRAME_FIELDS = "csmapversion drive city token time timestamp pose range detections"
_POSE_FIELDS = f"x y lat lon latitude longitude yaw sigma {' '.join(_HEIGHTS)}"


def read_frames(file: InputFile, collector: Collector, settings: FileSettings) -> list[Frame]:
    """The file's frames. Poses are in right-handed metres, and detections still as written."""
    frames, stamps = [], []
    data = read_utf8(file.path, settings.encoding, *(file.span[:2] if file.span else ()))
    for where, record in json_records(data, file.path, "frame", file.lines_before):
        frame = Frame(where)
        try:
            stamps.append(_fill(frame, collector.fields(record, "frame", _FRAME_FIELDS), collector, settings))
        except CsmapError as error:
            raise CsmapError(f"{where}: {error}") from None
        frames.append(frame)
    # A file may leave out either field throughout. A single line that does so is damaged.
    for name, given in (("drive", [frame.drive for frame in frames]), ("time", stamps)):
        if 0 < given.count(None) < len(given):
            raise CsmapError(
                f"{frames[given.index(None)].where}: {name} is missing, though other lines have it"
            )
    if frames and stamps[0] is not None:
        dated = [index for index, stamp in enumerate(stamps) if isinstance(stamp, str)]
        numbers = np.array([np.nan if isinstance(stamp, str) else stamp for stamp in stamps])
        seconds = times.from_numbers(numbers, settings.time_unit)
        texts = [str(stamps[index]) for index in dated]
        seconds[dated] = times.from_dates(
            texts, settings.date_order, lambda index: frames[dated[index]].where
        )
        for frame, time in zip(frames, seconds.tolist(), strict=True):
            frame.time = time
    return frames


def _fill(
    frame: Frame, record: dict[str, Any], collector: Collector, settings: FileSettings
) -> float | str | None:
    """Fills in a frame, and returns its time as written: only the whole file shows the time's unit."""
    values.check_version(record, VERSION)
    frame.drive, frame.city, frame.token = (
        values.label(record.get(name, ""), name) or None for name in ("drive", "city", "token")
    )
    if "pose" in record:
        _fill_pose(frame, collector.fields(record["pose"], "pose", _POSE_FIELDS), settings)
    if "range" in record:
        edges = [
            values.number(edge, "each value of range") for edge in values.items(record["range"], "range")
        ]
        if len(edges) != 4 or edges[0] >= edges[1] or edges[2] >= edges[3]:
            raise CsmapError(f"range must be [xmin, xmax, ymin, ymax], not {values.show(record['range'])}")
        frame.range = tuple(edges)
    for index, item in enumerate(values.items(record.get("detections"), "detections"), 1):
        try:
            found = collector.fields(item, "detection", "class score confidence points")
            score = found.get("score", found.get("confidence"))
            collector.add(frame, _class_of(found), score, found.get("points"), found)
        except CsmapError as error:
            raise CsmapError(f"detection {index}: {error}") from None
    stamp = record.get("time", record.get("timestamp"))
    if stamp is not None and times.COMPACT_DATE.fullmatch(values.label(stamp, "time")):
        return values.label(stamp, "time")
    if isinstance(stamp, str) and not re.fullmatch(r"[-+\u2212]?\d*([.,]\d*)?([eE][-+]?\d+)?", stamp.strip()):
        return stamp.strip()
    return None if stamp is None else values.number(stamp, "time")


def _class_of(detection: dict[str, Any]) -> Any:
    """The class as written. One of OpenLane's categories can stand for it."""
    if "class" in detection or "category" not in detection:
        return detection.get("class")
    category = values.label(detection["category"], "category")
    name = OPENLANE.get(category, category)
    return "divider" if name == "unknown" else name


def _fill_pose(frame: Frame, pose: dict[str, Any], settings: FileSettings) -> None:
    geographic = "x" not in pose and ("lat" in pose or "latitude" in pose)
    if geographic:
        given = {"lon": pose.get("lon", pose.get("longitude")), "lat": pose.get("lat", pose.get("latitude"))}
    else:
        given = {"x": pose.get("x"), "y": pose.get("y")}
    scale = 1.0 if geographic else METRES_PER_UNIT.get(settings.units, 1.0)
    mirror = -1 if settings.handedness == "left" and not geographic else 1
    position = []
    for name, value in given.items():
        position.append(values.number(value, f"pose {name}") * scale)
        if abs(position[-1]) > (bound := {"lon": 360, "lat": 90}.get(name, limits.WORLD_METRES)):
            raise CsmapError(f"pose {name} {position[-1]:g} is beyond the limit of {bound:g}")
    yaw = headings.to_yaw(np.array(values.number(pose.get("yaw"), "pose yaw")), settings.yaw)
    frame.pose, frame.geographic = (position[0], mirror * position[1], mirror * float(yaw)), geographic
    height = next((pose[name] for name in _HEIGHTS if name in pose), np.nan)
    frame.height = values.number(height, "pose z", finite=False) * scale
    if abs(frame.height) > limits.WORLD_METRES:
        raise CsmapError(f"pose z {frame.height:g} is beyond the limit of {limits.WORLD_METRES:g}")
    frame.sigma = values.number(pose.get("sigma", np.nan), "pose sigma", finite=False) * scale
    if frame.sigma < 0 or frame.sigma > limits.WORLD_METRES:
        raise CsmapError(f"pose sigma must be a distance of 0 or more, not {frame.sigma:g}")


def write_drives(path: PathLike, drives: Iterable[Drive], georeference: Georeference | None = None) -> None:
    """Writes drives at full precision. With a `georeference`, poses are latitude and longitude."""
    write_file(path, (line for drive in drives for line in _lines(drive, georeference)))


def _lines(drive: Drive, georeference: Georeference | None) -> Iterator[bytes]:
    poses, names = drive.poses, ("x", "y", "yaw")
    if georeference:
        lonlat = georeference.to_lonlat(poses[:, :2])
        poses = np.column_stack([lonlat[:, ::-1], poses[:, 2] - georeference.east_angle(lonlat)])
        names = ("lat", "lon", "yaw")
    head = {"csmap_version": VERSION, "drive": drive.name} | ({"city": drive.city} if drive.city else {})
    starts = np.searchsorted(drive.frame_of, np.arange(len(drive.times) + 1))
    for index, time in enumerate(drive.times.tolist()):
        detections = [_detection(drive, i) for i in range(starts[index], starts[index + 1])]
        pose = dict(zip(names, poses[index].tolist(), strict=True))
        for name, column in (("z", drive.heights), ("sigma", drive.sigmas)):
            if column is not None and np.isfinite(column[index]):
                pose[name] = float(column[index])
        frame = {"time": time, "pose": pose, "range": drive.ranges[index].tolist(), "detections": detections}
        yield msgspec.json.encode(head | frame) + b"\n"


def _detection(drive: Drive, index: int) -> dict[str, Any]:
    name, points = drive.schema.names[drive.classes[index]], drive.curve(index)
    record: dict[str, Any] = {"class": name, "score": float(drive.scores[index])}
    if drive.schema.kind(name) != DEFAULT_SCHEMA.kind(name):
        record["kind"] = drive.schema.kind(name)
    for field, names, column in (("marking", MARKINGS, drive.markings), ("colour", COLOURS, drive.colours)):
        if column is not None and column[index]:
            record[field] = names[column[index]]
    if drive.point_heights is not None:
        rises = drive.point_heights[drive.offsets[index] : drive.offsets[index + 1]]
        points = points if np.isnan(rises).all() else np.column_stack([points, rises])
    return record | {"points": points.tolist()}
