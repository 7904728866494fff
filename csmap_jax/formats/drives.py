"""Drives as JSON Lines."""

import msgspec
import numpy as np

from csmap_jax.formats.folders import find_files, suffix, write_file
from csmap_jax.formats.georeference import from_options
from csmap_jax.formats.text import parse_json, read_utf8
from csmap_jax.records import CLASSES, DEFAULT_RANGE, Drive


def read_located_drives(inputs, *, poses=None, origin=None, crs=None, config=None):
    """The drives in metres, and their Georeference or None. Its `.geographic` says if poses were lat/lon."""
    return read_drives(inputs, poses=poses, config=config), from_options(origin, crs)


def read_drives(inputs, *, poses=None, config=None) -> list[Drive]:
    groups = {}
    for file in find_files(inputs, lambda path: suffix(path) == ".jsonl" and "drives", "drives", ()):
        for number, line in enumerate(read_utf8(file.path).splitlines(), 1):
            if line.strip():
                frame = parse_json(line, file.path, number)
                groups.setdefault((frame.get("city") or "", frame["drive"]), []).append(frame)
    drives = []
    for (city, name), frames in sorted(groups.items()):
        frames.sort(key=lambda frame: frame["time"])
        found = [(index, item) for index, frame in enumerate(frames) for item in frame["detections"]]
        drives.append(
            Drive(
                name,
                np.array([frame["time"] for frame in frames], float),
                np.array([[frame["pose"][axis] for axis in ("x", "y", "yaw")] for frame in frames], float),
                np.array([frame.get("range", DEFAULT_RANGE) for frame in frames], float),
                np.array([index for index, _ in found], int),
                np.array([CLASSES.index(item["class"]) for _, item in found], int),
                np.array([item.get("score", 1.0) for _, item in found], float),
                np.cumsum([0] + [len(item["points"]) for _, item in found]),
                np.array([point[:2] for _, item in found for point in item["points"]], float).reshape(-1, 2),
                city or None,
            )
        )
    return drives


def write_drives(path, drives) -> None:
    lines = []
    for drive in drives:
        for index, time in enumerate(drive.times.tolist()):
            frame = {
                "drive": drive.name,
                "city": drive.city,
                "time": time,
                "range": drive.ranges[index].tolist(),
            }
            frame["pose"] = dict(zip(("x", "y", "yaw"), drive.poses[index].tolist(), strict=True))
            frame["detections"] = [
                {
                    "class": CLASSES[drive.classes[i]],
                    "score": float(drive.scores[i]),
                    "points": drive.curve(i).tolist(),
                }
                for i in np.flatnonzero(drive.frame_of == index)
            ]
            lines.append(msgspec.json.encode(frame) + b"\n")
    write_file(path, lines)
