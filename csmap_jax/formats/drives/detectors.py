"""The result files of MapTR, StreamMapNet, MapTracker and HDMapNet."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.frames import Collector, Frame
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.safe_pickle import read_pickle
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import read_utf8
from csmap_jax.formats.parsing.text_json import json_entries
from csmap_jax.formats.poses import headings


class Layout(NamedTuple):
    title: str
    order: tuple[str, ...]  # the classes of ids 0, 1, 2...
    sensor: str  # the origin of its points on nuScenes
    # Detectors write every query, mostly junk. The mapping defaults were tuned on detections cut at 0.3.
    min_score: float = 0.3


_DIVIDER_FIRST = ("divider", "ped_crossing", "boundary", "centerline")
_CROSSING_FIRST = ("ped_crossing", "divider", "boundary", "centerline")
_LISTS = "vectors scores labels"
LAYOUTS = {
    "drives": Layout("csmap drives", (), "ego", min_score=0.0),
    "maptr": Layout("MapTR", _DIVIDER_FIRST, "lidar"),
    "streammapnet": Layout("StreamMapNet", _CROSSING_FIRST, "ego"),
    "maptracker": Layout("MapTracker", _CROSSING_FIRST, "lidar"),
    "hdmapnet": Layout("HDMapNet", _DIVIDER_FIRST, "ego"),
}


def read_frames(
    file: InputFile, settings: FileSettings, skipped: Skipped
) -> tuple[str, Collector, list[Frame]]:
    """The layout's name, the collector with its counts, and the frames in the detector's own axes."""
    entries: Iterable[tuple[int | str, Any]]
    if file.kind == "pickle":
        entries = enumerate(values.items(read_pickle(file.path), f"{file.path}: the pickle"), 1)
    else:
        entries = json_entries(read_utf8(file.path, settings.encoding), file.path, "results")
    head = list(itertools.islice(entries, 20))
    name = settings.layout if settings.layout != "auto" else _layout(file.kind, head)
    collector = Collector(settings, skipped, LAYOUTS[name].order, LAYOUTS[name].min_score)
    frames = []
    for token, entry in itertools.chain(head, entries):
        frame = Frame(f"{file.path}, frame {values.some([str(token)])}")
        try:
            if file.kind == "pickle":
                _tracked(
                    frame, collector.fields(entry, "frame", f"{_LISTS} meta scenename localidx"), collector
                )
            elif isinstance(token, int):
                record = collector.fields(entry, "frame", "sampletoken vectors")
                frame.token = values.label(record.get("sampletoken"), "sample_token")
                if in_log := re.fullmatch(r"(.+)_\d{18}", frame.token):  # Argoverse 2
                    frame.drive = in_log[1]
                _vectors(frame, record.get("vectors"), collector)
            else:
                frame.token = values.label(token, "token")
                if isinstance(entry, dict):
                    _parallel_lists(frame, collector.fields(entry, "frame", _LISTS), collector)
                else:
                    _vectors(frame, entry, collector)
        except CsmapError as error:
            raise CsmapError(f"{frame.where}: {error}") from None
        frames.append(frame)
    if not any(frame.height for frame in frames):  # nuScenes has no heights, and writes 0.
        for frame in frames:
            frame.height = np.nan
    return name, collector, frames


def _layout(kind: str, head: list[tuple[int | str, Any]]) -> str:
    if kind == "pickle":
        return "maptracker"
    if not head or isinstance(head[0][0], int):
        return "maptr"
    keys = {values.key(name) for _, entry in head if isinstance(entry, dict) for name in entry}
    if not keys:
        return "hdmapnet"
    return (
        "maptracker" if "props" in keys or any(name.startswith("track") for name in keys) else "streammapnet"
    )


def _vectors(frame: Frame, vectors: Any, collector: Collector) -> None:
    for item in values.items(vectors, "vectors"):
        vector = collector.fields(item, "detection", "clsname type confidencelevel pts ptsnum")
        kind = vector.get("clsname", vector.get("type"))
        collector.add(frame, kind, vector.get("confidencelevel"), vector.get("pts"), vector)


def _parallel_lists(frame: Frame, record: dict[str, Any], collector: Collector) -> None:
    vectors, scores, labels = (
        values.items(record.get(name), name) for name in ("vectors", "scores", "labels")
    )
    if not len(vectors) == len(scores) == len(labels):
        raise CsmapError(f"{len(vectors)} vectors, but {len(scores)} scores and {len(labels)} labels")
    for vector, score, label in zip(vectors, scores, labels, strict=True):
        if len(values.items(vector, "a vector")) and not isinstance(vector[0], list | np.ndarray):
            if len(vector) % 2:
                raise CsmapError(f"a vector of x and y in turn cannot have {len(vector)} values")
            vector = values.numbers(vector, "a vector").reshape(-1, 2)
        collector.add(frame, label.item() if isinstance(label, np.generic) else label, score, vector)


def _tracked(frame: Frame, record: dict[str, Any], collector: Collector) -> None:
    """A frame of pos_predictions.pkl. Its pose is already at the origin of its points."""
    meta = values.fields(record.get("meta"), "meta")
    shift = values.numbers(meta.get("ego2globaltranslation"), "ego2global_translation")
    rotation = values.numbers(meta.get("ego2globalrotation"), "ego2global_rotation")
    sane = (np.abs(shift) <= limits.WORLD_METRES).all() and (np.abs(rotation) <= 1.001).all()
    if shift.shape != (3,) or rotation.shape != (3, 3) or not sane:
        raise CsmapError(
            "ego2global_translation and ego2global_rotation must be a position and a 3x3 rotation"
        )
    frame.pose, frame.height = (shift[0], shift[1], float(headings.yaw_of(rotation))), shift[2]
    frame.token = values.label(meta.get("token", ""), "token") or None
    frame.drive = values.label(record.get("scenename", meta.get("scenename")), "scene_name")
    # There is no clock, but MapTracker runs at nuScenes' 2 Hz, and Argoverse 2's tokens are nanoseconds.
    frame.time = values.number(record.get("localidx", meta.get("localidx")), "local_idx") / 2
    if frame.token and frame.token.isdecimal() and 17 < len(frame.token) < 20:
        frame.time = int(frame.token) / 1e9
    _parallel_lists(frame, record, collector)
