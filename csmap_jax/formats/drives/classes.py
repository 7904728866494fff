"""Decides the class of each detection: one that csmap knows, a new one, or none."""

import difflib
import re
from typing import NamedTuple, get_args

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.paint import Paint, read_paint
from csmap_jax.records.schema import Kind

KINDS = get_args(Kind)
# In a map these name its lanes and its extent, so a detected line cannot take them.
_RESERVED = ("centerline", "known")


class Meaning(NamedTuple):
    name: str  # empty for a class that is left out
    kind: str = ""  # if it was stated
    paint: Paint = Paint()  # what a class such as `solid_white` says of its divider
    remark: str = ""  # what the user should hear of


class ClassNames:
    """Applies `--classes`: the names of ids in order, `old=new`, `old=` and `name:kind`."""

    def __init__(self, given: tuple[str, ...], order: tuple[str, ...]):
        self.order = [_given(text) for text in given if "=" not in text] or [Meaning(name) for name in order]
        pairs = [text.split("=", 1) for text in given if "=" in text]
        self._given = {values.key(one.name): one for one in self.order if given and one.name not in _RESERVED}
        self._given |= {values.key(old): _given(new) for old, new in pairs}

    def meaning(self, text: str) -> Meaning:
        if not text.startswith("-") and values.key(text) in self._given:
            return self._given[values.key(text)]
        found = _spelt(text)
        if re.fullmatch(r"[0-9]{1,6}", text):
            if not self.order:
                raise CsmapError(f"class {text} is a number: name the ids with --classes, in order")
            found = self.order[int(text)] if int(text) < len(self.order) else found
        if found.name in _RESERVED or (found.name and not re.search(r"[^\W\d_]", found.name)) or not text:
            remark = f"detection(s) of class {values.show(found.name)}, which --classes can rename"
            return Meaning("", remark=remark)
        return _corrected(found)


def _given(text: str) -> Meaning:
    name, _, kind = text.strip().rpartition(":")
    return _spelt(name)._replace(kind=kind) if kind in KINDS else _spelt(text.strip())


def _spelt(text: str) -> Meaning:
    paint = read_paint(text)
    if paint and (paint.marking or (paint.colour and re.search("(?i)line|divider", text))):
        return Meaning("divider", paint=paint)
    return Meaning(values.class_name(text))


def _corrected(found: Meaning) -> Meaning:
    """A name one slip from a known class is that class: as a class of its own it would split the votes."""
    written = values.key(found.name)
    if written in values.CLASS_OF or not written.isalpha():
        return found
    alike = [word for word in values.CLASS_OF if abs(len(word) - len(written)) < 2 and len(word) > 5]
    for word in difflib.get_close_matches(written, alike, 1, 0.85):
        if (name := values.CLASS_OF[word]) not in _RESERVED:
            keep = f"--classes {found.name}={found.name} keeps it apart"
            return Meaning(name, remark=f"class {values.show(found.name)} is read as {name}; {keep}")
    return found
