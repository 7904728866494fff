"""Times as seconds, from numbers in any unit and from dates in any common spelling."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

import dateutil.parser
import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.values import show

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
_EPOCH_FLOOR = 1e8  # Seconds since 1970 reached this in 1973. Anything less counts from some start.
COMPACT_DATE = re.compile(r"(20\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d[0-5]\d(\.\d+)?)")

_YEAR_LAST = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b,?(.*)")
_EPOCH = datetime(1970, 1, 1)


def from_numbers(
    numbers: Float[np.ndarray, "n"], unit: str = "auto", hint: str = ""
) -> Float[np.ndarray, "n"]:
    """Seconds. With `unit="auto"`, epoch times are scaled by their magnitude, and others by the `hint`."""
    if unit == "days":  # Spreadsheets count them from 30 December 1899.
        return (numbers - 25_569) * 86_400
    if unit != "auto":
        return numbers / PER_SECOND[unit]
    sizes = np.abs(numbers[np.isfinite(numbers)])
    if not len(sizes):
        return numbers
    if hint and np.median(sizes) / PER_SECOND[hint] < 1e11:
        return numbers / PER_SECOND[hint]

    def per_second(size: np.ndarray) -> np.ndarray:
        return 1e3 ** np.searchsorted([1e11, 1e14, 1e17], size)

    seconds = sizes / per_second(sizes)
    if ((seconds > _EPOCH_FLOOR) & (seconds < 5e9)).all():  # Joined files may each have a unit of their own.
        return numbers / per_second(np.abs(numbers))
    return numbers / per_second(np.median(sizes))


def from_dates(texts: Sequence[str], order: str, where: Callable[[int], str]) -> Float[np.ndarray, "n"]:
    """Seconds since 1970, taking a time with no zone as UTC. `where` names the place of a text."""
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    if order == "auto":
        order = _date_order(matches, where)
    seconds = np.empty(len(texts))
    for index, (text, match) in enumerate(zip(texts, matches, strict=True)):
        if match:
            day, month = (match[1], match[3]) if order == "day-first" else (match[3], match[1])
            text = f"{'20' * (len(match[4]) == 2)}{match[4]}-{month:0>2}-{day:0>2}{match[5]}"
        elif compact := COMPACT_DATE.fullmatch(text):
            text = f"{compact[1]}T{compact[2]}"
        try:
            moment = _parse(text)
            seconds[index] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, ArithmeticError):
            raise CsmapError(f"{where(index)}: time {show(texts[index])} is not a number or a date") from None
    return seconds


def _parse(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        # dateutil finds a date in almost anything, and would take a stopwatch's 12:30.5 for hours.
        if len(text) > 80 or not re.search(r"\d:\d\d", text) or re.fullmatch(r"\d+:\d+[.,]\d+", text):
            raise
    return dateutil.parser.parse(text, default=_EPOCH, tzinfos=lambda _, offset: offset or 0)


def _date_order(matches: list[re.Match[str] | None], where: Callable[[int], str]) -> str:
    dates = [(index, match) for index, match in enumerate(matches) if match]
    if any(int(match[1]) > 12 or match[2] == "." for _, match in dates):
        return "day-first"
    if not any(int(match[3]) > 12 for _, match in dates):
        for index, match in dates:
            if int(match[1]) != int(match[3]):
                raise CsmapError(
                    f"{where(index)}: date {show(match[0])} is ambiguous: "
                    "pass --date-order day-first or --date-order month-first"
                )
    return "month-first"
