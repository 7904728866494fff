"""Our own drive format: JSON Lines, one frame a line."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
import numpy as np

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.detections import Parser
from csmap_jax.formats.drives.frames import Frame
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.cells import TEXT, Cells
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.text import PathLike, json_records, read_utf8
from csmap_jax.formats.poses import headings
from csmap_jax.formats.poses.placing import without_placeholders
from csmap_jax.formats.staging import write_file
from csmap_jax.records import COLOURS, DEFAULT_SCHEMA, MARKINGS, Drive
from csmap_jax.records.georeference import Georeference

VERSION = 1
_LABELS = ("token", "drive", "city", "time")
_FRAME_FIELDS = "csmapversion drive city token time|timestamp pose range detections"
_POSE_FIELDS = "x y lat|latitude lon|longitude yaw sigma z|alt|altitude|ele|elevation|height"


def read_frames(file: InputFile, parser: Parser, settings: FileSettings) -> list[Frame]:
    """The file's frames. Poses are in right-handed metres, and detections still as written."""
    frames, stamps, data = [], [], read_utf8(file.path, settings.encoding, *file.span)
    for where, entry in json_records(data, file.path, "frame", file.lines_before):
        with values.located(where):
            record = parser.fields(entry, "frame", _FRAME_FIELDS)
            values.check_version(record, VERSION)
            token, drive, city, time = (values.label(record.get(name, ""), name) for name in _LABELS)
            frames.append(frame := Frame(where, token or None, drive or None, city or None))
            if "range" in record:
                frame.range = _range(record["range"])
            if "pose" in record:
                _fill_pose(frame, parser.fields(record["pose"], "pose", _POSE_FIELDS), settings)
            frame.detections = parser.detections(record.get("detections"), where)
            stamps.append(time)
    # Only the whole file shows the unit of its times, the order of its dates, and which heights are real.
    column = Cells("time", np.array(stamps, TEXT), lambda row: frames[row].where)
    heights = without_placeholders(np.array([one.height for one in frames]), 1, parser.skipped, column.where)
    for frame, time, height in zip(frames, column.seconds(settings).tolist(), heights.tolist(), strict=True):
        frame.time, frame.height = None if np.isnan(time) else time, height
    # A file may leave out either field throughout. A single line that does so is damaged.
    for name in ("drive", "time"):
        if 0 < len(lacking := [frame for frame in frames if getattr(frame, name) is None]) < len(frames):
            raise CsmapError(f"{lacking[0].where}: {name} is missing, though other lines have it")
    return frames


def _range(written: Any) -> tuple[float, ...]:
    edges = values.numbers(written, "range")
    if edges.shape != (4,) or not (edges[0] < edges[1] and edges[2] < edges[3]):
        raise CsmapError(f"range must be [xmin, xmax, ymin, ymax], not {values.show(written)}")
    return tuple(edges.tolist())


def _fill_pose(frame: Frame, pose: dict[str, Any], settings: FileSettings) -> None:
    frame.geographic = "x" not in pose and "lat" in pose
    scale = 1.0 if frame.geographic else METRES_PER_UNIT.get(settings.units, 1.0)
    mirror = -1 if settings.handedness == "left" and not frame.geographic else 1

    def scaled(name: str, bound: float = limits.WORLD_METRES) -> float:
        if abs(value := scale * values.number(pose.get(name), f"pose {name}")) > bound:
            raise CsmapError(f"pose {name} {value:g} is beyond the limit of {bound:g}")
        return value

    x, y = (scaled("lon", 360), scaled("lat", 90)) if frame.geographic else (scaled("x"), scaled("y"))
    yaw = headings.to_yaw(np.array(values.number(pose.get("yaw"), "pose yaw")), settings.yaw)
    frame.pose = (x, mirror * y, mirror * float(yaw))
    frame.height, frame.sigma = scale * values.numbers([pose.get("z"), pose.get("sigma")], "pose z and sigma")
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
