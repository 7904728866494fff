"""Tolerant parsing of single names and numbers, and short forms of values for messages."""

import contextlib
import functools
import math
import re
import reprlib
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError

_CLASS_NAMES = {
    "ped_crossing": "pedcrossing pedestriancrossing crosswalk crossing ped",
    "divider": "divider lanedivider roaddivider laneline lanemarking",
    "boundary": "boundary roadboundary roadedge boundaries contour curb kerb curbside leftcurbside "
    "rightcurbside",
    "stop_line": "stopline stopbar",
    "centerline": "centerline centreline",
}
_INVISIBLE = str.maketrans("\u00a0\u202f\u3000", "   ", "\u200b\u200e\u200f")
CLASS_OF = {
    word + s: name for name, words in _CLASS_NAMES.items() for word in words.split() for s in ("", "s")
}


@functools.lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without its letter case, spaces and punctuation: `Track ID` and `track_id` agree."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def class_name(text: str) -> str:
    """Our spelling of a class, or else the text in lower case with underscores."""
    return CLASS_OF.get(key(text)) or "_".join(text.lower().split())


def fields(value: Any, what: str) -> dict[str, Any]:
    """A JSON object with its names normalised by `key` and its nulls dropped. `what` names it in errors."""
    if not isinstance(value, dict):
        raise _wrong(value, what, "an object")
    return {key(str(name)): item for name, item in value.items() if item is not None}


def items(value: Any, what: str) -> Any:
    if not isinstance(value, (list, tuple, np.ndarray)):
        raise _wrong(value, what, "a list")
    return value


def label(value: Any, what: str) -> str:
    """A name, which may have been written as a number."""
    if type(value) not in (str, int, float):
        raise _wrong(value, what, "text")
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE).encode(errors="replace").decode())
    return text.strip("\0 \t\r\n")


def number(value: Any, what: str, *, finite: bool = True) -> float:
    """A number, quoted or not. A lone comma is a decimal mark, unless it could also group thousands."""
    text = value
    if isinstance(value, str):
        text = value.strip().replace("\u2212", "-").replace("_", "?")
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            raise CsmapError(f"{what} {show(value)} is ambiguous: write it with a decimal point")
        text = text.replace(",", ".")
    try:
        result = float(text)
    except (TypeError, ValueError, OverflowError):
        raise _wrong(value, what, "a number") from None
    if isinstance(value, bool) or (finite and not math.isfinite(result)):
        raise _wrong(value, what, "a finite number")
    return result


def numbers(value: Any, what: str) -> Float[np.ndarray, "..."]:
    """Nested lists as an array. A null becomes NaN."""
    items(value, what)
    try:
        return np.asarray(value, np.float64)
    except (TypeError, ValueError, OverflowError):
        pass

    def convert(item: Any) -> Any:
        if isinstance(item, list | tuple | np.ndarray):
            return [convert(part) for part in items(item, what)]
        return math.nan if item is None else number(item, f"each value of {what}", finite=False)

    try:
        return np.array(convert(value), np.float64)
    except ValueError:
        raise CsmapError(f"{what} has rows of different lengths") from None


def points(value: Any, what: str) -> Float[np.ndarray, "n columns"]:
    """A list of 2-D or 3-D points."""
    array = numbers(value, what)
    if array.size and array.shape[1:] not in ((2,), (3,)):
        raise _wrong(value, what, "a list of [x, y] or [x, y, z]")
    return array if array.size else np.empty((0, 2))


def _wrong(value: Any, what: str, wanted: str) -> CsmapError:
    cause = "is missing" if value is None else f"must be {wanted}, not {show(value)}"
    return CsmapError(f"{what} {cause}")


def show(value: Any) -> str:
    """A value's repr, shortened for a message."""
    return " ".join(reprlib.repr(value).split())[:80]


def some(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    shown = (name if name.isprintable() and len(name) < 1000 else show(name) for name in names[:most])
    return ", ".join(shown) + (f" and {len(names) - most} more" if len(names) > most else "")


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Starts the message of an error in the block with the place in the input."""
    try:
        yield
    except CsmapError as error:
        raise CsmapError(f"{where}: {error}") from None


def check_version(record: dict[str, Any], newest: int) -> None:
    version = number(record.get("csmapversion", newest), "csmap_version")
    if version > newest:
        raise CsmapError(f"format version {version:g} needs a newer csmap; this one reads up to {newest}")
