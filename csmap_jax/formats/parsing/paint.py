"""The marking and colour of a painted line, from the ways in which detectors and maps spell them."""

import functools
import re
from typing import NamedTuple

from csmap_jax.records import COLOURS, MARKINGS

_PATTERNS = {"solid": "solid", "continuous": "solid", "unbroken": "solid"} | dict.fromkeys(
    ("dashed", "dashes", "dash", "broken", "dotted", "intermittent", "discontinuous"), "dashed"
)
_COLOURS = {name: name for name in COLOURS if name} | {"purple": "violet", "amber": "yellow"}
_FILLERS = ("line", "lane", "divider", "marking", "mark", "type", "paint", "single", "left", "right", "and")
_UNKNOWN = ("unknown", "none", "other", "undefined", "unspecified", "null", "nan", "na")
_WORDS = sorted([*_PATTERNS, *_COLOURS, *_FILLERS, *_UNKNOWN, "double", "l", "r", "s"], key=len, reverse=True)
_WORD = re.compile("|".join(_WORDS))
_OPENLANE_PATTERNS = ("dashed", "solid", "double dashed", "double solid", "dashed solid", "solid dashed")
# OpenLane numbers these patterns from 1 in white and from 7 in yellow.
OPENLANE = {"0": "unknown", "20": "curbside", "21": "curbside"} | {
    str(first + index): f"{colour} {pattern}"
    for first, colour in ((1, "white"), (7, "yellow"))
    for index, pattern in enumerate(_OPENLANE_PATTERNS)
}


class Paint(NamedTuple):
    marking: str | None = None
    colour: str | None = None


@functools.lru_cache(maxsize=1024)
def read_paint(text: str) -> Paint | None:
    """What a text such as `DOUBLE_SOLID_YELLOW` or `white-ldash-rsolid` says. None if it is not paint."""
    letters = re.sub(r"[\W_]", "", text.casefold())
    words = _WORD.findall(letters)
    if "".join(words) != letters:
        return None
    patterns = [_PATTERNS[word] for word in words if word in _PATTERNS]
    sides = [word[0] for word in words if word in ("left", "right", "l", "r")]
    if sides == ["r", "l"]:
        patterns.reverse()
    if len(set(patterns)) < 2 and ("double" in words or len(patterns) == 2):
        patterns = ["double", patterns[0] if patterns else "solid"]
    marking = "_".join(patterns) or None
    colours = {_COLOURS[word] for word in words if word in _COLOURS}
    return Paint(marking, colours.pop() if len(colours) == 1 else None) if marking in MARKINGS else None
