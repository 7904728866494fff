"""Frames as the readers produce them, and how they are cleaned and grouped into drives."""

import functools
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.classes import KINDS, ClassNames
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.paint import OPENLANE, Paint, read_paint
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.records import COLOURS, DEFAULT_SCHEMA, MARKINGS, Drive, Schema
from csmap_jax.records.drives import if_stated

_MOST_STRAYS = 3
# A later field overrides an earlier one.
PAINT_FIELDS = ("category", "linetype", "marktype", "markingtype", "marking", "color", "colour")


class Label(NamedTuple):
    """All of a detection but its points."""

    name: str
    score: float
    marking: int  # an index into MARKINGS
    colour: int
    kind: str  # empty unless it was stated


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
    tilt: Float[np.ndarray, "3 3"] | None = None  # the vehicle's pitch and roll, for 3-D points
    range: tuple[float, ...] = ()
    labels: list[Label] = field(default_factory=list)
    curves: list[np.ndarray] = field(default_factory=list)  # of 2-D or 3-D points


class Collector:
    """Adds a file's detections to its frames, if their class, score and size allow."""

    def __init__(self, settings: FileSettings, skipped: Skipped, order: tuple[str, ...], min_score: float):
        self.skipped = skipped
        self.min_score = min_score if settings.min_score < 0 else settings.min_score
        self.low_scores = 0
        self.classes = ClassNames(settings.classes, order)
        self.unused: set[str] = set()
        self._meaning = functools.cache(self.classes.meaning)
        self._keys: dict[tuple[str, ...], list[str]] = {}

    def fields(self, value: Any, what: str, used: str) -> dict[str, Any]:
        """As `values.fields`. The names that are not among the `used` are added to `unused`."""
        shape = (what, *value) if isinstance(value, dict) else ()
        if shape not in self._keys:
            values.fields(value, f"the {what}")
            self._keys[shape] = [values.key(name) for name in value]
            known = {*used.split(), *((*PAINT_FIELDS, "kind") if what == "detection" else ())}
            self.unused |= {f"{what}.{name}" for name in value if values.key(name) not in known}
        return {
            key: item for key, item in zip(self._keys[shape], value.values(), strict=True) if item is not None
        }

    def add(self, frame: Frame, name: Any, score: Any, points: Any, more: Mapping[str, Any] = {}) -> None:
        """`more` holds the detection's other fields, by `values.key`."""
        score = 1.0 if score is None else values.number(score, "score")
        if not 0 <= score <= 1.0001:
            raise CsmapError(f"score must be from 0 to 1, not {score:g}")
        if score < self.min_score - 1e-6:  # The margin is for scores that were float32.
            self.low_scores += 1
            return
        meaning = self._meaning(values.label(name, "class"))
        if not meaning.name:
            self.skipped.add(meaning.remark, frame.where, bool(meaning.remark))
            return
        if meaning.remark:
            self.skipped.note(meaning.remark, frame.where)
        if len(values.items(points, "points")) > limits.CURVE_POINTS:
            raise CsmapError(f"a curve has {len(points)} points, over the limit of {limits.CURVE_POINTS}")
        curve = values.points(points, "points")
        if len(curve) < 2:
            self.skipped.add("curve(s) of fewer than two points", frame.where)
        elif not (np.abs(curve).max() <= limits.WORLD_METRES or _is_plausible(curve)):
            self.skipped.add("curve(s) with a value that is not finite", frame.where)
        else:
            marking, colour = self._paint(meaning.paint, more, frame.where)
            kind = meaning.kind or (values.key(str(more["kind"])) if "kind" in more else "")
            indices = MARKINGS.index(marking), COLOURS.index(colour)
            frame.labels.append(Label(meaning.name, min(score, 1.0), *indices, kind if kind in KINDS else ""))
            frame.curves.append(curve)

    def _paint(self, paint: Paint, more: Mapping[str, Any], where: str) -> Paint:
        for name in PAINT_FIELDS:
            if name in more:
                text = values.label(more[name], name)
                text = OPENLANE.get(text, text) if name == "category" else text
                if stated := read_paint(text):
                    paint = Paint(stated.marking or paint.marking, stated.colour or paint.colour)
                elif values.key(text) not in values.CLASS_OF:
                    self.skipped.add(f"unknown {name} value(s) {values.show(text)}", where)
        return paint


def _is_plausible(curve: np.ndarray) -> bool:
    """Whether x and y are finite. A z may be unknown, and a huge value is refused."""
    if (finite := np.isfinite(curve[:, :2]).all()) and (np.abs(curve) > limits.WORLD_METRES).any():
        raise CsmapError(f"a point is beyond the limit of {limits.WORLD_METRES:g} m")
    return bool(finite)


def gather(frames: list[Frame], settings: FileSettings, skipped: Skipped) -> list[Drive]:
    """Drives sorted by city and name, from frames in metres, in any order."""
    cities: dict[str, list[Frame]] = defaultdict(list)
    for frame in frames:
        cities[frame.city or ""].append(frame)
    drives, schema = [], _schema(frames)
    for _, members in sorted(cities.items()):
        groups: dict[str, dict[Any, Frame]] = defaultdict(dict)
        strays = _strays(np.array([frame.pose[:2] for frame in members]), settings.stray_distance)
        for frame, stray in zip(members, strays, strict=True):
            # Keying on the whole content removes exact copies, and orders frames with equal times.
            content = (frame.time, *frame.pose, frame.range, tuple(frame.labels))
            content += (b"".join(curve.tobytes() for curve in frame.curves), str(frame.height))
            if stray:
                skipped.add(
                    f"stray frame(s) over {settings.stray_distance / 1000:g} km from the rest", frame.where
                )
            elif groups[frame.drive or ""].setdefault(content, frame) is not frame:
                skipped.add("exact copies of a frame", frame.where)
        for name, group in sorted(groups.items()):
            drives.append(_drive(name, [group[content] for content in sorted(group)], schema, skipped))
    return drives


def _schema(frames: list[Frame]) -> Schema:
    """The usual classes, and the others that these frames have."""
    kinds: dict[str, Any] = {}
    for frame in frames:
        for label in frame.labels:
            known = kinds[label.name] = kinds.get(label.name) or label.kind
            if label.kind not in ("", known):
                raise CsmapError(f"{frame.where}: class {label.name} is {label.kind} here, {known} elsewhere")
    stated = Schema(tuple(kinds), tuple(kind or DEFAULT_SCHEMA.kind(name) for name, kind in kinds.items()))
    schema = DEFAULT_SCHEMA.joined(stated)
    if len(schema) > limits.CLASSES:
        raise CsmapError(
            f"{frames[0].where}: the input has {len(schema)} classes, over the limit of {limits.CLASSES}: "
            f"{values.some(schema.names, 8)}. --classes renames them or leaves them out"
        )
    return schema


def _strays(xy: Float[np.ndarray, "frames 2"], distance: float) -> Bool[np.ndarray, "frames"]:
    """Marks up to `_MOST_STRAYS` frames that lie together, at least `distance` from many others."""
    cells = [(x, y) for x, y in np.floor(xy / distance).tolist()]
    counts = Counter(cells)
    company = {(x, y): sum(counts[x + i, y + j] for i in (-1, 0, 1) for j in (-1, 0, 1)) for x, y in counts}
    return np.array([company[cell] for cell in cells]) <= min(_MOST_STRAYS, max(company.values()) // 3)


def _drive(name: str, frames: list[Frame], schema: Schema, skipped: Skipped) -> Drive:
    curves = [curve for frame in frames for curve in frame.curves]
    frame_of = np.repeat(np.arange(len(frames)), [len(frame.curves) for frame in frames])
    owner = np.repeat(np.arange(len(curves)), [len(curve) for curve in curves])
    points = np.concatenate([np.empty((0, 2)), *(curve[:, :2] for curve in curves)])
    rises = np.full(len(points), np.nan)
    rises[np.array([curve.shape[1] == 3 for curve in curves], bool)[owner]] = np.concatenate(
        [[], *(curve[:, 2] for curve in curves if curve.shape[1] == 3)]
    )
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
    labels = [label for frame in frames for label in frame.labels]
    markings, colours = np.array([label[2:4] for label in labels], np.int64).reshape(-1, 2)[kept].T
    return Drive(
        name,
        np.array([frame.time for frame in frames], np.float64),
        np.array([frame.pose for frame in frames], np.float64),
        np.array([frame.range for frame in frames], np.float64),
        frame_of[kept],
        np.array([schema.index(label.name) for label in labels], np.int64)[kept],
        np.array([label.score for label in labels], np.float64)[kept],
        np.concatenate([[0], np.cumsum(np.bincount(owner[used], minlength=len(curves))[kept])]),
        points[used],
        frames[0].city,
        if_stated(np.array([frame.sigma for frame in frames])),
        schema,
        if_stated(np.array([frame.height for frame in frames])),
        if_stated(rises[used]),
        markings if markings.any() else None,
        colours if colours.any() else None,
    )
