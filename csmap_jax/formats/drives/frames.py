"""Frames as the readers produce them, and how they are cleaned and grouped into drives."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.records import CLASSES, Drive

_MOST_STRAYS = 3


class NothingToRead(CsmapError):
    """A batch of files holds no usable frame. The run may go on if another batch does."""


@dataclass(eq=False)
class Frame:
    where: str
    token: str | None = None
    drive: str | None = None
    city: str | None = None
    time: float | None = None
    pose: Any = None  # x, y, yaw, once known
    sigma: float = np.nan  # the pose's position error in metres, if stated
    geographic: bool = False  # the pose is longitude, latitude and yaw from true east
    tilt: Float[np.ndarray, "3 3"] | None = None  # the vehicle's pitch and roll, for 3-D points
    range: tuple[float, ...] = ()
    classes: list[int] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    curves: list[np.ndarray] = field(default_factory=list)


class Collector:
    """Adds a file's detections to its frames, if their class, score and size allow."""

    def __init__(self, settings: FileSettings, skipped: Skipped, order: tuple[str, ...], min_score: float):
        self.skipped = skipped
        self.min_score = min_score if settings.min_score < 0 else settings.min_score
        self.low_scores = 0
        listed = [name for name in settings.classes if "=" not in name]
        self.order = [values.class_name(name) for name in listed] or list(order)
        pairs = [pair.split("=", 1) for pair in settings.classes if "=" in pair]
        self._renamed = {values.key(old): values.class_name(new) for old, new in pairs}

    def add(self, frame: Frame, kind: Any, score: Any, points: Any) -> None:
        score = 1.0 if score is None else values.number(score, "score")
        if not 0 <= score <= 1.0001:
            raise CsmapError(f"score must be from 0 to 1, not {score:g}")
        if score < self.min_score - 1e-6:  # The margin is for scores that were float32.
            self.low_scores += 1
            return
        name = self._class_name(values.label(kind, "class"))
        if name not in CLASSES:
            self.skipped.add(
                f"detection(s) of class {values.show(name)}, which --classes can rename", frame.where
            )
            return
        if len(values.items(points, "points")) > limits.CURVE_POINTS:
            raise CsmapError(f"a curve has {len(points)} points, over the limit of {limits.CURVE_POINTS}")
        curve = values.points(points, "points")
        if len(curve) < 2:
            self.skipped.add("curve(s) of fewer than two points", frame.where)
        elif not (reach := np.abs(curve).max()) < np.inf:
            self.skipped.add("curve(s) with a value that is not finite", frame.where)
        elif reach > limits.WORLD_METRES:
            raise CsmapError(f"a point is beyond the limit of {limits.WORLD_METRES:g} m")
        else:
            frame.classes.append(CLASSES.index(name))
            frame.scores.append(min(score, 1.0))
            frame.curves.append(curve)

    def _class_name(self, text: str) -> str:
        if not text.startswith("-") and values.key(text) in self._renamed:
            return self._renamed[values.key(text)]
        if not re.fullmatch(r"[0-9]{1,6}", text):
            return values.class_name(text)
        if not self.order:
            raise CsmapError(f"class {text} is a number: name the ids with --classes, in order")
        return self.order[int(text)] if int(text) < len(self.order) else text


def gather(frames: list[Frame], settings: FileSettings, skipped: Skipped) -> list[Drive]:
    """Drives sorted by city and name, from frames in metres, in any order."""
    cities: dict[str, list[Frame]] = defaultdict(list)
    for frame in frames:
        cities[frame.city or ""].append(frame)
    drives = []
    for _, members in sorted(cities.items()):
        groups: dict[str, dict[Any, Frame]] = defaultdict(dict)
        strays = _strays(np.array([frame.pose[:2] for frame in members]), settings.stray_distance)
        for frame, stray in zip(members, strays, strict=True):
            # Keying on the whole content removes exact copies, and orders frames with equal times.
            content = (frame.time, *frame.pose, frame.range, tuple(frame.classes), tuple(frame.scores))
            content += (b"".join(curve.tobytes() for curve in frame.curves),)
            if stray:
                skipped.add(
                    f"stray frame(s) over {settings.stray_distance / 1000:g} km from the rest", frame.where
                )
            elif groups[frame.drive or ""].setdefault(content, frame) is not frame:
                skipped.add("exact copies of a frame", frame.where)
        for name, group in sorted(groups.items()):
            drives.append(_drive(name, [group[content] for content in sorted(group)], skipped))
    return drives


def _strays(xy: Float[np.ndarray, "frames 2"], distance: float) -> Bool[np.ndarray, "frames"]:
    """Marks up to `_MOST_STRAYS` frames that lie together, at least `distance` from many others."""
    cells = [(x, y) for x, y in np.floor(xy / distance).tolist()]
    counts = Counter(cells)
    company = {(x, y): sum(counts[x + i, y + j] for i in (-1, 0, 1) for j in (-1, 0, 1)) for x, y in counts}
    return np.array([company[cell] for cell in cells]) <= min(_MOST_STRAYS, max(company.values()) // 3)


def _drive(name: str, frames: list[Frame], skipped: Skipped) -> Drive:
    curves = [curve for frame in frames for curve in frame.curves]
    frame_of = np.repeat(np.arange(len(frames)), [len(frame.curves) for frame in frames])
    owner = np.repeat(np.arange(len(curves)), [len(curve) for curve in curves])
    points = np.concatenate([np.empty((0, 2)), *curves])
    follows = np.diff(owner, prepend=-1) == 0
    steps = np.hypot(*np.diff(points, axis=0, prepend=points[:1]).T) * follows
    lengths = np.bincount(owner, steps, len(curves))
    for index in np.flatnonzero(lengths > limits.CURVE_METRES)[:1]:
        cause = f"a curve is {lengths[index]:.0f} m long, over the limit of {limits.CURVE_METRES:g} m"
        raise CsmapError(f"{frames[frame_of[index]].where}: {cause}")
    kept = lengths > 1e-6
    if not kept.all():
        skipped.add("curve(s) of zero length", frames[frame_of[kept.argmin()]].where, (~kept).sum())
    used = kept[owner] & ~(follows & (steps == 0))  # A curve without its repeated points is the same curve.
    sigmas = np.array([frame.sigma for frame in frames])
    return Drive(
        name,
        np.array([frame.time for frame in frames], np.float64),
        np.array([frame.pose for frame in frames], np.float64),
        np.array([frame.range for frame in frames], np.float64),
        frame_of[kept],
        np.array([index for frame in frames for index in frame.classes], np.int64)[kept],
        np.array([score for frame in frames for score in frame.scores], np.float64)[kept],
        np.concatenate([[0], np.cumsum(np.bincount(owner[used], minlength=len(curves))[kept])]),
        points[used],
        frames[0].city,
        None if np.isnan(sigmas).all() else sigmas,
    )
