"""Parses detections: their class, score, paint and points, however the fields are spelt."""

import difflib
import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.paint import OPENLANE, Paint, read_paint
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.records.schema import Kind

_RESERVED = ("centerline", "known")  # In a map these name its lanes and its extent.
# A later field overrides an earlier one.
_PAINT = ("category", "linetype", "marktype", "markingtype", "marking", "color", "colour")
_FIELDS = f"class|clsname|type score|confidence|confidencelevel points|pts ptsnum kind {' '.join(_PAINT)}"


class Detection(NamedTuple):
    name: str
    kind: Any  # empty unless it was stated
    score: float
    paint: Paint
    points: Float[np.ndarray, "n 3"]  # z is NaN where it is not stated


class _Class(NamedTuple):
    name: str  # empty for a class that is left out
    kind: str = ""
    paint: Paint = Paint()  # what a class such as `solid_white` says of its divider
    remark: str = ""  # what the user should hear of


class Parser:
    """Parses one file's detections, and keeps count of what goes unused. `order` is the classes by id."""

    def __init__(self, settings: FileSettings, skipped: Skipped, order: tuple[str, ...], min_score: float):
        self.skipped, self.low_scores, self.unused = skipped, 0, set[str]()
        self.min_score = min_score if settings.min_score < 0 else settings.min_score
        # --classes gives the names of ids in order, `old=new`, `old=` and `name:kind`.
        listed = [_stated(text) for text in settings.classes if "=" not in text]
        pairs = [text.split("=", 1) for text in settings.classes if "=" in text]
        self.order = listed or [_Class(name) for name in order]
        self._told = {values.key(one.name): one for one in listed if one.name not in _RESERVED}
        self._told |= {values.key(old): _stated(new) for old, new in pairs}
        self._class_of = functools.cache(self._find_class)
        self._written: dict[tuple[str, ...], dict[str, str]] = {}

    def fields(self, value: Any, what: str, known: str) -> dict[str, Any]:
        """The `known` fields of a JSON object. `a|b` lists spellings, and is returned as `a`."""
        shape = (what, *value) if isinstance(value, dict) else ()
        if shape not in self._written:
            values.fields(value, f"the {what}")
            names = {values.key(name): name for name in value}
            spellings = [field.split("|") for field in known.split()]
            found = {own[0]: names[one] for own in spellings for one in own[::-1] if one in names}
            self.unused |= {f"{what}.{name}" for name in value if name not in found.values()}
            self._written[shape] = found
        return {field: value[name] for field, name in self._written[shape].items() if value[name] is not None}

    def detections(self, items: Any, where: str) -> list[Detection]:
        """Those of a frame's detections whose class, score and points can be used."""
        found = []
        for number, item in enumerate(values.items(items, "detections"), 1):
            try:
                found.append(self._detection(self.fields(item, "detection", _FIELDS), where))
            except CsmapError as error:
                raise CsmapError(f"detection {number}: {error}") from None
        return list(filter(None, found))

    def _detection(self, fields: dict[str, Any], where: str) -> Detection | None:
        score = values.number(fields.get("score", 1.0), "score")
        if not 0 <= score <= 1.0001:
            raise CsmapError(f"score must be from 0 to 1, not {score:g}")
        if score < self.min_score - 1e-6:  # The margin is for scores that were float32.
            self.low_scores += 1
            return None
        if "category" in fields:  # One of OpenLane's numbers can stand for the class as well as the paint.
            category = values.label(fields["category"], "category")
            category = fields["category"] = OPENLANE.get(category, category)
            fields.setdefault("class", "divider" if category == "unknown" else category)
        name, kind, paint, remark = self._class_of(values.label(fields.get("class"), "class"))
        if remark:
            (self.skipped.note if name else self.skipped.add)(remark, where)
        if not name or (points := self._points(fields.get("points"), where)) is None:
            return None
        kind = kind or values.key(str(fields.get("kind", "")))
        paint = self._paint(paint, fields, where)
        return Detection(name, kind if kind in get_args(Kind) else "", min(score, 1.0), paint, points)

    def _points(self, written: Any, where: str) -> Float[np.ndarray, "n 3"] | None:
        if len(values.items(written, "points")) > limits.CURVE_POINTS:
            raise CsmapError(f"a curve has {len(written)} points, over the limit of {limits.CURVE_POINTS}")
        given = values.points(written, "points")
        is_usual = len(given) >= 2 and np.abs(given).max() <= limits.WORLD_METRES
        if not is_usual and (len(given) < 2 or not np.isfinite(given[:, :2]).all()):
            fault = "of fewer than two points" if len(given) < 2 else "with a value that is not finite"
            self.skipped.add(f"curve(s) {fault}", where)
            return None
        if not is_usual and (np.abs(given[:, :2]) > limits.WORLD_METRES).any():
            raise CsmapError(f"a point is beyond the limit of {limits.WORLD_METRES:g} m")
        points = np.full((len(given), 3), np.nan)
        points[:, : given.shape[1]] = given
        return points

    def _paint(self, paint: Paint, fields: Mapping[str, Any], where: str) -> Paint:
        for name in filter(fields.__contains__, _PAINT):
            if stated := read_paint(text := values.label(fields[name], name)):
                paint = Paint(stated.marking or paint.marking, stated.colour or paint.colour)
            elif values.key(text) not in values.CLASS_OF:
                self.skipped.add(f"unknown {name} value(s) {values.show(text)}", where)
        return paint

    def _find_class(self, text: str) -> _Class:
        if not text.startswith("-") and values.key(text) in self._told:
            return self._told[values.key(text)]
        found = _spelt(text)
        if re.fullmatch(r"[0-9]{1,6}", text):
            if not self.order:
                raise CsmapError(f"class {text} is a number: name the ids with --classes, in order")
            found = self.order[int(text)] if int(text) < len(self.order) else found
        if found.name in _RESERVED or (found.name and not re.search(r"[^\W\d_]", found.name)) or not text:
            remark = f"detection(s) of class {values.show(found.name)}, which --classes can rename"
            return _Class("", remark=remark)
        return _corrected(found)


def _stated(text: str) -> _Class:
    name, _, kind = text.strip().rpartition(":")
    return _spelt(name)._replace(kind=kind) if kind in get_args(Kind) else _spelt(text.strip())


def _spelt(text: str) -> _Class:
    paint = read_paint(text)
    if paint and (paint.marking or (paint.colour and re.search("(?i)line|divider", text))):
        return _Class("divider", paint=paint)
    return _Class(values.class_name(text))


def _corrected(found: _Class) -> _Class:
    """A name one slip from a known class is that class: as a class of its own it would split the votes."""
    written = values.key(found.name)
    alike = [word for word in values.CLASS_OF if abs(len(word) - len(written)) < 2 and len(word) > 5]
    for word in difflib.get_close_matches(written, alike, 1, 0.85):
        if written.isalpha() and word != written and (name := values.CLASS_OF[word]) not in _RESERVED:
            keep = f"--classes {found.name}={found.name} keeps it apart"
            return _Class(name, remark=f"class {values.show(found.name)} is read as {name}; {keep}")
    return found
