"""A column of text, read as names, numbers or times. An ambiguous 1,234 is refused, never guessed."""

import contextlib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing import times, values

TEXT = np.dtypes.StringDType()
_GROUPING = " \u00a0\u2009\u202f'\u2019"
_PADDING = _GROUPING + '\t\r\n="\u00b0\u200b'  # Spreadsheets keep a number as text by writing ="12" or '12.
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "\\n", "inf", "-inf")
_COMPACT_DATE = re.compile(r"^20\d\d[01]\d[0-3]\d(?=[0-2]\d[0-5]\d[0-5]\d)")
_NUMBER = r"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d?\d?([{group}]\d\d\d)+)([{mark}]\d*)?([eE][-+]?\d+)?"
_FORMS = [
    (re.compile(_NUMBER.format(mark=mark, group=group)), str.maketrans(mark, ".", group))
    for mark, group in ((".", "," + _GROUPING), (",", "." + _GROUPING))
]


@dataclass(frozen=True, eq=False)
class Cells:
    name: str
    text: np.ndarray  # of `TEXT`
    where: Callable[[int], str]  # names a row in messages
    unit: str = ""
    mark: str = "point"  # the file's decimal mark: "point", "comma", or empty if it is not known

    def refuse(self, rows: Bool[np.ndarray, "rows"], cause: str) -> None:
        """Raises an error that shows the first of these rows, if there is one."""
        for row in np.flatnonzero(rows)[:1]:
            raise CsmapError(f"{self.where(row)}: {self.name} {values.show(self.text[row])} {cause}")

    def labels(self) -> list[str]:
        # A column of whole numbers with one blank comes out of pandas as 12.0.
        label = cache(lambda text: re.sub(r"^(-?\d+)\.0$", r"\1", values.label(text, self.name)))
        return list(map(label, self.text.tolist()))

    @property
    def is_numeric(self) -> bool:
        """Whether most of the cells that are not blank are numbers."""
        return np.isfinite(self._numbers).sum() >= max(self._words().sum(), 1)

    def numbers(self) -> Float[np.ndarray, "rows"]:
        """NaN where a cell is blank."""
        self.refuse(self._words(), "is not a number")
        return np.where(np.isfinite(self._numbers), self._numbers, np.nan)

    def seconds(self, settings: FileSettings) -> Float[np.ndarray, "rows"]:
        """Numbers in any unit, or dates, as seconds. NaN where a cell is blank."""
        # 20240325130000 is a date too, since as milliseconds it would be in the year 2611.
        dated = self._words()
        for row in np.flatnonzero((self._numbers > 2e13) & (self._numbers < 2.1e13)):
            dated[row] = bool(_COMPACT_DATE.match(self.text[row]))
        numbers = np.where(np.isfinite(self._numbers) & ~dated, self._numbers, np.nan)
        seconds, rows = times.from_numbers(numbers, settings.time_unit, self.unit), np.flatnonzero(dated)
        texts = [_COMPACT_DATE.sub(r"\g<0>T", text.strip()) for text in self.text[rows].tolist()]
        seconds[rows] = times.from_dates(texts, settings.date_order, lambda at: self.where(rows[at]))
        self.refuse(~dated & dated.any() & (seconds < 1e8), "is not a date, though other times are")
        return seconds

    @cached_property
    def _numbers(self) -> Float[np.ndarray, "rows"]:
        # NumPy is quick, but would read 1_2 as 12.
        if self.mark == "point" and (np.strings.find(self.text, "_") < 0).all():
            with contextlib.suppress(ValueError):
                numbers, filled = np.full(len(self.text), np.nan), self.text.astype(bool)
                numbers[filled] = self.text[filled]
                return numbers
        point, comma = _readings(self.text.tolist())
        if not (mark := _mark(point, comma) or self.mark):
            self.refuse(np.abs(point - comma) > 0, "is ambiguous: pass --decimal point or --decimal comma")
        first, second = (comma, point) if mark == "comma" else (point, comma)
        return np.asarray(np.where(np.isnan(first), second, first))

    def _words(self) -> Bool[np.ndarray, "rows"]:
        """The cells that are neither numbers nor blank."""
        words = ~np.isfinite(self._numbers) & self.text.astype(bool)
        words[words] = [text.strip(_PADDING).lower() not in _BLANKS for text in self.text[words].tolist()]
        return words


def decimal_mark(texts: Iterable[str]) -> str:
    """The decimal mark that these cells show: "point", "comma", or empty if they show neither or both."""
    return _mark(*_readings(set(texts)))


def _mark(point: Float[np.ndarray, "n"], comma: Float[np.ndarray, "n"]) -> str:
    only_point, only_comma = (np.isnan(point) < np.isnan(comma)), (np.isnan(comma) < np.isnan(point))
    return "" if only_point.any() == only_comma.any() else "point" if only_point.any() else "comma"


def _readings(texts: Iterable[str]) -> Float[np.ndarray, "2 n"]:
    """Each text's value if the decimal mark is a point, and if it is a comma. NaN where it has none."""

    @cache
    def read(text: str) -> list[float]:
        text = text.strip(_PADDING).replace("\u2212", "-")
        return [float(text.translate(plain)) if form.fullmatch(text) else np.nan for form, plain in _FORMS]

    return np.reshape(list(map(read, texts)), (-1, 2)).T
