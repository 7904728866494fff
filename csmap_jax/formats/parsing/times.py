"""Times as seconds since 1970 in UTC, from numbers in any unit, from dates, and from GPS time."""

import functools
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

import dateutil.parser
import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.values import show

Seconds = Float[np.ndarray, "n"]

GPS_EPOCH, WEEK, DAY = 315_964_800, 604_800, 86_400
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
# The months since 1999 that began after a leap second. GPS time was 13 s ahead of UTC before them.
_LEAPS = np.array(["2006-01", "2009-01", "2012-07", "2015-07", "2017-01"], "datetime64[s]").astype(float)
# Hours east of UTC. CST, IST, BST and the like each stand for several zones, so they are refused.
_ZONES = dict.fromkeys(("UTC", "GMT", "Z", "GPST", "WET"), 0)
_ZONES |= {"WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b")
_SECONDS = re.compile(r"(?<=\d:\d\d):([0-6]?\d(?:[.,]\d+)?)(?!\d)")


def from_numbers(numbers: Float[np.ndarray, "n"], unit: str = "auto", hint: str = "") -> Seconds:
    """With `unit="auto"`, epoch times are scaled by their magnitude, and others by the `hint`."""
    if unit != "auto":  # Spreadsheets count days from 30 December 1899.
        return (numbers - 25_569) * DAY if unit == "days" else numbers / _PER_SECOND[unit]
    usual = np.median(sizes) if len(sizes := np.abs(numbers[np.isfinite(numbers)])) else 0
    if hint and usual / _PER_SECOND[hint] < 1e11:
        return numbers / _PER_SECOND[hint]
    each, alike = (numbers / 1e3 ** np.digitize(size, [1e11, 1e14, 1e17]) for size in (abs(numbers), usual))
    # Joined files may each have a unit of their own, which shows if all times are then from 1973 to 2128.
    return alike if ((each < 1e8) | (each > 5e9)).any() else each


def from_gps(seconds: Seconds) -> Seconds:
    """UTC, from seconds since 1970 on the GPS clock, which has no leap seconds."""
    return seconds - 13 - np.searchsorted(_LEAPS + 14 + np.arange(len(_LEAPS)), seconds, "right")


def from_dates(texts: Sequence[str], order: str, where: Callable[[int], str]) -> Seconds:
    """A time with no zone is taken as UTC. `where` names the place of a text."""
    day_first = _is_day_first(texts, where) if order == "auto" else order == "day-first"
    seconds = np.empty(len(texts))
    for index, text in enumerate(texts):
        found = _SECONDS.search(text)  # The seconds are set aside, so that each minute is parsed only once.
        minute = f"{text[: found.start()]}:00{text[found.end() :]}" if found else text
        try:
            seconds[index] = _parse(minute, day_first) + (float(found[1].replace(",", ".")) if found else 0)
        except (KeyError, ValueError, ArithmeticError) as error:
            zone = f"has the unknown or ambiguous zone {error}: write its offset, such as +02:00"
            cause = zone if isinstance(error, KeyError) else "is not a number or a date"
            raise CsmapError(f"{where(index)}: time {show(text)} {cause}") from None
    return past_midnight(np.where([text.endswith("GPST") for text in texts], from_gps(seconds), seconds))


def past_midnight(seconds: Seconds) -> Seconds:
    """Moves the early ones to the next day, if these are times of day that cluster around midnight."""
    known = np.sort(seconds[np.isfinite(seconds)])
    if len(known) and 0 <= known[0] < 3600 and 23 * 3600 < known[-1] < DAY and np.diff(known).max() > DAY / 2:
        return seconds + DAY * (seconds < DAY / 2)
    return seconds


@functools.lru_cache(maxsize=4096)
def _parse(text: str, day_first: bool) -> float:
    # dateutil finds a date in almost anything, and would take a stopwatch's 12:30.5 for hours.
    if len(text) > 80 or not re.search(r"\A(?!\d+:\d+[.,]\d+$).*(\d:\d\d|\d{8}|\d([./-])\d\d?\2\d)", text):
        raise ValueError(text)
    # It also reads GMT+2 as POSIX does, two hours behind, so only the offset is left to it.
    moment = dateutil.parser.parse(
        re.sub(r"(?:GMT|UTC) ?(?=[+-]\d)|(?<=[+-]\d{4}) (\(.*\)|[A-Z]{3,5})$", "", text),
        default=datetime(1970, 1, 1),
        dayfirst=day_first and bool(_YEAR_LAST.search(text)),
        tzinfos=lambda name, offset: 3600 * _ZONES[name] if name else offset,
    )
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _is_day_first(texts: Sequence[str], where: Callable[[int], str]) -> bool:
    dates = {index: match for index, text in enumerate(texts) if (match := _YEAR_LAST.search(text, 0, 24))}
    if any(int(match[1]) > 12 or match[2] == "." for match in dates.values()):
        return True
    doubtful = [index for index, match in dates.items() if int(match[1]) != int(match[3])]
    if doubtful and all(int(match[3]) <= 12 for match in dates.values()):
        advice = "pass --date-order day-first or --date-order month-first"
        raise CsmapError(f"{where(doubtful[0])}: date {show(texts[doubtful[0]])} is ambiguous: {advice}")
    return False
