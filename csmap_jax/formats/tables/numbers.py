"""Parses columns of numbers with either decimal mark. An ambiguous 1,234 is refused, never guessed."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.values import show

_GROUPING = " \u00a0\u2009\u202f'\u2019"
_PADDING = _GROUPING + '\t\r\n="\u00b0\u200b'  # Spreadsheets keep a number as text by writing ="12" or '12.
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "\\n", "inf", "-inf")


def _pattern(mark: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_GROUPING}][0-9]{{3}})+)"
    return rf"^[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def decimal_mark(cells: Iterable[str]) -> str:
    """The decimal mark that the cells show: "point", "comma", "mixed", or empty if they show none."""
    patterns = {mark: re.compile(pattern) for mark, pattern in _PATTERNS.items()}
    shown = set()
    for cell in set(cells):
        fits = [mark for mark, pattern in patterns.items() if pattern.match(cell.strip(_PADDING))]
        if len(fits) == 1:
            shown.add(fits[0])
    return "mixed" if len(shown) > 1 else "".join(shown)


def _trimmed(cells: pa.Array) -> pa.Array:
    return pc.replace_substring(pc.utf8_trim(cells.fill_null(""), _PADDING), "\u2212", "-")


def _matches(text: pa.Array, pattern: str) -> Bool[np.ndarray, "rows"]:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def is_blank(cells: pa.Array) -> Bool[np.ndarray, "rows"]:
    return pc.is_in(pc.utf8_lower(_trimmed(cells)), pa.array(_BLANKS)).to_numpy(zero_copy_only=False)


def is_number(cells: pa.Array) -> Bool[np.ndarray, "rows"]:
    return _matches(_trimmed(cells), "|".join(_PATTERNS.values()))


def parse_numbers(
    cells: pa.Array, chosen: str, usual: str, where: Callable[[int], str]
) -> Float[np.ndarray, "rows"]:
    """Blanks become NaN. The mark is the one `chosen`, or that the column shows, or the table's `usual`.

    `usual` may be "likely-point": a dot is then a decimal mark, but a comma could still be either.
    """
    if chosen != "comma" and usual.endswith("point"):
        try:
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    text = _trimmed(cells)
    point, comma = _matches(text, _PATTERNS["point"]), _matches(text, _PATTERNS["comma"])

    def refuse(rows: np.ndarray, cause: str) -> None:
        if rows.any():
            row = int(rows.argmax())
            raise CsmapError(f"{where(row)} {show(cells[row].as_py())} {cause}")

    refuse(~(point | comma | is_blank(cells)), "is not a number")
    shown = [mark for mark, rows in (("point", point & ~comma), ("comma", comma & ~point)) if rows.any()]
    mark = chosen if chosen != "auto" else "".join(shown) or usual
    either = point & comma & _matches(text, "," if mark == "likely-point" else "[.,]")
    if mark not in _PATTERNS:
        refuse(either, "is ambiguous: pass --decimal point or --decimal comma")
    text = pc.replace_substring_regex(text, f"[{_GROUPING}+]", "")
    with_comma = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    text = pc.if_else(comma & (~point | (mark == "comma")), with_comma, pc.replace_substring(text, ",", ""))
    return pc.if_else(point | comma, text, "nan").cast(pa.float64()).to_numpy(zero_copy_only=False)
