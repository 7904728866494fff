"""The result files of MapTR, StreamMapNet, MapTracker and HDMapNet."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.detections import Parser
from csmap_jax.formats.drives.frames import Frame
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.safe_pickle import read_pickle
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import json_entries, read_utf8


class Layout(NamedTuple):
    title: str
    order: tuple[str, ...] = ()  # the classes of ids 0, 1, 2...
    origin: str = "ego"  # of its points on nuScenes. "hybrid" is the LiDAR's place with the ego's heading


_MIN_SCORE = 0.3  # Detectors write every query, mostly junk. The mapping defaults were tuned with this cut.
_DIVIDER_FIRST = ("divider", "ped_crossing", "boundary", "centerline")
_CROSSING_FIRST = ("ped_crossing", "divider", "boundary", "centerline")
_LAYOUTS = {
    "maptr": Layout("MapTR", _DIVIDER_FIRST, "lidar"),
    "streammapnet": Layout("StreamMapNet", _CROSSING_FIRST),
    "maptracker": Layout("MapTracker", _CROSSING_FIRST, "hybrid"),
    "hdmapnet": Layout("HDMapNet", _DIVIDER_FIRST),
}


def read_frames(
    file: InputFile, settings: FileSettings, skipped: Skipped
) -> tuple[Layout, Parser, list[Frame]]:
    """The layout, the parser with its counts, and the frames in the detector's own axes."""
    entries: Iterable[tuple[int | str, Any]]
    if file.kind == "pickle":
        entries = enumerate(values.items(read_pickle(file.path), f"{file.path}: the pickle"), 1)
    else:
        entries = json_entries(read_utf8(file.path, settings.encoding), file.path, "results")
    head = list(itertools.islice(entries, 20))
    layout = _LAYOUTS.get(settings.layout) or _LAYOUTS[_layout(file.kind, head)]
    parser, frames = Parser(settings, skipped, layout.order, _MIN_SCORE), []
    for place, entry in itertools.chain(head, entries):
        frames.append(frame := Frame(f"{file.path}, frame {values.some([str(place)])}"))
        with values.located(frame.where):
            if file.kind == "pickle":
                record = parser.fields(entry, "frame", "vectors scores labels meta scenename localidx")
                _fill_tracked(frame, values.fields(record.get("meta"), "meta") | record)
                vectors: Any = list(_zipped(record))
            elif isinstance(place, int):
                record = parser.fields(entry, "frame", "sampletoken vectors")
                frame.token = values.label(record.get("sampletoken"), "sample_token")
                frame.drive = next(iter(re.findall(r"^(.+)_\d{18}$", frame.token)), None)  # Argoverse 2's log
                vectors = record.get("vectors")
            else:
                frame.token, vectors = values.label(place, "token"), entry
                if isinstance(entry, dict):
                    vectors = list(_zipped(parser.fields(entry, "frame", "vectors scores labels")))
            frame.detections = parser.detections(values.items(vectors, "vectors"), frame.where)
    if not any(frame.height for frame in frames):  # nuScenes has no heights, and writes 0.
        for frame in frames:
            frame.height = np.nan
    return layout, parser, frames


def data_set(frames: list[Frame]) -> str | None:
    """The data set of a result file, recognised from the form of its tokens."""
    token = frames[0].token or "" if frames else ""
    if re.fullmatch(r"[0-9a-fA-F]{32}", token):
        return "nuScenes"
    return "Argoverse 2" if re.fullmatch(r"(.+_)?\d{18}", token) else None


def _layout(kind: str, head: list[tuple[int | str, Any]]) -> str:
    if kind == "pickle":
        return "maptracker"
    if not head or isinstance(head[0][0], int):
        return "maptr"
    keys = {values.key(name) for _, entry in head if isinstance(entry, dict) for name in entry}
    if "props" in keys or any(name.startswith("track") for name in keys):
        return "maptracker"
    return "streammapnet" if keys else "hdmapnet"


def _zipped(record: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Parallel lists as one object for each detection."""
    lists = [values.items(record.get(name), name) for name in ("vectors", "scores", "labels")]
    if len(set(map(len, lists))) > 1:
        raise CsmapError("{} vectors, but {} scores and {} labels".format(*map(len, lists)))
    for vector, score, label in zip(*lists, strict=True):
        if len(values.items(vector, "a vector")) and not isinstance(vector[0], list):
            vector = [vector[at : at + 2] for at in range(0, len(vector), 2)]  # x and y in turn
        yield {"class": label, "score": score, "points": vector}


def _fill_tracked(frame: Frame, meta: dict[str, Any]) -> None:
    """A frame of pos_predictions.pkl. Its pose is already at the origin of its points."""
    shift = values.numbers(meta.get("ego2globaltranslation"), "ego2global_translation")
    rotation = values.numbers(meta.get("ego2globalrotation"), "ego2global_rotation")
    sane = (np.abs(shift) <= limits.WORLD_METRES).all() and (np.abs(rotation) <= 1.001).all()
    if shift.shape != (3,) or rotation.shape != (3, 3) or not sane:
        raise CsmapError("ego2global_translation and _rotation must be a position and a 3x3 rotation")
    frame.pose, frame.height = (*shift[:2], np.arctan2(rotation[1, 0], rotation[0, 0])), shift[2]
    frame.token = values.label(meta.get("token", ""), "token") or None
    frame.drive = values.label(meta.get("scenename"), "scene_name")
    # There is no clock, but MapTracker runs at nuScenes' 2 Hz, and Argoverse 2's tokens are nanoseconds.
    frame.time = values.number(meta.get("localidx"), "local_idx") / 2
    if frame.token and frame.token.isdecimal() and 17 < len(frame.token) < 20:
        frame.time = int(frame.token) / 1e9
