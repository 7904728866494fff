"""Frames as the readers produce them, and how they are cleaned and grouped into drives."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.detections import Detection
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.values import some
from csmap_jax.records import COLOURS, DEFAULT_SCHEMA, MARKINGS, Drive, Schema
from csmap_jax.records.drives import if_stated

_MOST_STRAYS = 3


@dataclass(eq=False)
class Frame:
    where: str
    token: str | None = None
    drive: str | None = None
    city: str | None = None
    time: float | None = None
    pose: Any = None  # x, y, yaw, once known
    height: float = np.nan  # the pose's z, if stated
    sigma: float = np.nan  # the pose's position error in metres, if stated
    geographic: bool = False  # the pose is longitude, latitude and yaw from true east
    range: tuple[float, ...] = ()
    detections: list[Detection] = field(default_factory=list)


def grouped(frames: Iterable[Frame], by: str) -> dict[str, list[Frame]]:
    """The frames of each "drive" or "city", in the order of their names."""
    groups = defaultdict(list)
    for frame in frames:
        groups[getattr(frame, by) or ""].append(frame)
    return dict(sorted(groups.items()))


def gather(frames: list[Frame], stray_distance: float, skipped: Skipped) -> list[Drive]:
    """Drives sorted by city and name, from frames in metres, in any order."""
    drives, schema = [], _schema(frames)
    for members in grouped(frames, "city").values():
        strays = _strays(np.array([frame.pose[:2] for frame in members]), stray_distance)
        what = f"stray frame(s) over {stray_distance / 1000:g} km from the rest"
        skipped.add(what, members[strays.argmax()].where, strays.sum())
        for name, own in grouped((members[index] for index in np.flatnonzero(~strays)), "drive").items():
            distinct: dict[Any, Frame] = {}
            for frame in own:
                # Keying on the whole content removes exact copies, and orders frames with equal times.
                seen = [(d.name, d.score, d.points.tobytes(), *map(str, d.paint)) for d in frame.detections]
                content = (frame.time, *frame.pose, frame.range, tuple(seen), str(frame.height))
                if distinct.setdefault(content, frame) is not frame:
                    skipped.add("exact copies of a frame", frame.where)
            drives.append(_drive(name, [distinct[content] for content in sorted(distinct)], schema, skipped))
    return drives


def _schema(frames: list[Frame]) -> Schema:
    """The usual classes, and the others that these frames have."""
    kinds: dict[str, Any] = {}
    for frame in frames:
        for name, kind, *_ in frame.detections:
            known = kinds[name] = kinds.get(name) or kind
            if kind not in ("", known):
                raise CsmapError(f"{frame.where}: class {name} is {kind} here, {known} elsewhere")
    stated = Schema(tuple(kinds), tuple(kind or DEFAULT_SCHEMA.kind(name) for name, kind in kinds.items()))
    if len(schema := DEFAULT_SCHEMA.joined(stated)) > limits.CLASSES:
        raise CsmapError(
            f"{frames[0].where}: the input has {len(schema)} classes, over the limit of {limits.CLASSES}: "
            f"{some(schema.names, 8)}. --classes renames them or leaves them out"
        )
    return schema


def _strays(xy: Float[np.ndarray, "frames 2"], distance: float) -> Bool[np.ndarray, "frames"]:
    """Marks up to `_MOST_STRAYS` frames that lie together, at least `distance` from many others."""
    cells = [(x, y) for x, y in np.floor(xy / distance).tolist()]
    counts = Counter(cells)
    company = {(x, y): sum(counts[x + i, y + j] for i in (-1, 0, 1) for j in (-1, 0, 1)) for x, y in counts}
    return np.array([company[cell] for cell in cells]) <= min(_MOST_STRAYS, max(company.values()) // 3)


def _drive(name: str, frames: list[Frame], schema: Schema, skipped: Skipped) -> Drive:
    found = [detection for frame in frames for detection in frame.detections]
    frame_of = np.repeat(np.arange(len(frames)), [len(frame.detections) for frame in frames])
    owner = np.repeat(np.arange(len(found)), [len(one.points) for one in found])
    points = np.concatenate([np.empty((0, 3)), *(one.points for one in found)])
    follows = np.diff(owner, prepend=-1) == 0
    steps = np.hypot(*np.diff(points[:, :2], axis=0, prepend=points[:1, :2]).T) * follows
    lengths = np.bincount(owner, steps, len(found))
    for index in np.flatnonzero(lengths > limits.CURVE_METRES)[:1]:
        cause = f"a curve is {lengths[index]:.0f} m long, over the limit of {limits.CURVE_METRES:g} m"
        raise CsmapError(f"{frames[frame_of[index]].where}: {cause}")
    for index in np.flatnonzero(lengths <= 1e-6):
        skipped.add("curve(s) of zero length", frames[frame_of[index]].where)
    used = ~follows | (steps > 0)  # A curve without its repeated points is the same curve.
    points[np.abs(points[:, 2]) > limits.RANGE_METRES, 2] = np.nan  # a placeholder, such as -9999
    markings = np.array([MARKINGS.index(one.paint.marking) for one in found], np.int64)
    colours = np.array([COLOURS.index(one.paint.colour) for one in found], np.int64)
    return Drive(
        name,
        np.array([frame.time for frame in frames], np.float64),
        np.array([frame.pose for frame in frames], np.float64),
        np.array([frame.range for frame in frames], np.float64),
        frame_of,
        np.array([schema.index(one.name) for one in found], np.int64),
        np.array([one.score for one in found], np.float64),
        np.r_[0, np.cumsum(np.bincount(owner[used]))],
        points[used, :2],
        frames[0].city,
        if_stated(np.array([frame.sigma for frame in frames])),
        schema,
        if_stated(np.array([frame.height for frame in frames])),
        if_stated(points[used, 2]),
        markings if markings.any() else None,
        colours if colours.any() else None,
    ).of_detections(lengths > 1e-6)
