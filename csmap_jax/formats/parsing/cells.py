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
    settings: FileSettings
    unit: str = ""
    # The decimal mark elsewhere in a delimited file. With "likely-point", a comma could still be either mark.
    # None for formats with typed numbers, such as JSON and Parquet, in which a point is always decimal.
    usual_mark: str | None = None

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
        return np.isfinite(self._numbers).sum() >= max(self._words.sum(), 1)

    def numbers(self) -> Float[np.ndarray, "rows"]:
        """NaN where a cell is blank."""
        self.refuse(self._words, "is not a number")
        return np.where(np.isfinite(self._numbers), self._numbers, np.nan)

    def seconds(self) -> Float[np.ndarray, "rows"]:
        """Numbers in any unit, and dates, as seconds. NaN where a cell is blank."""
        dated = self._words.copy()
        for row in np.flatnonzero((self._numbers > 2e13) & (self._numbers < 2.1e13)):
            dated[row] = bool(times.COMPACT_DATE.fullmatch(self.text[row]))
        numbers = np.where(np.isfinite(self._numbers) & ~dated, self._numbers, np.nan)
        seconds, rows = times.from_numbers(numbers, self.settings.time_unit, self.unit), np.flatnonzero(dated)
        texts = np.strings.strip(self.text[rows]).tolist()
        seconds[rows] = times.from_dates(texts, self.settings.date_order, lambda at: self.where(rows[at]))
        self.refuse(~dated & dated.any() & (seconds < 1e8), "is not a date, though other times are")
        return seconds

    @cached_property
    def _numbers(self) -> Float[np.ndarray, "rows"]:
        told, usual = self.settings.decimal, "likely-point" if self.usual_mark is None else self.usual_mark
        is_plain = self.usual_mark is None or (told != "comma" and usual.endswith("point"))
        if is_plain and not self._contain("_").any():  # NumPy is quick, but would read 1_2 as 12.
            with contextlib.suppress(ValueError):
                numbers, filled = np.full(len(self.text), np.nan), self.text.astype(bool)
                numbers[filled] = self.text[filled]
                return numbers
        point, comma = _readings(self.text.tolist())
        mark = _mark(point, comma) or usual if told == "auto" else told
        if mark not in ("point", "comma"):
            doubtful = self._contain(",") | (mark != "likely-point")
            cause = "is ambiguous: pass --decimal point or --decimal comma"
            self.refuse(doubtful & ((point < comma) | (point > comma)), cause)
        first, second = (comma, point) if mark == "comma" else (point, comma)
        return np.asarray(np.where(np.isnan(first), second, first))

    @cached_property
    def _words(self) -> Bool[np.ndarray, "rows"]:
        """The cells that are neither numbers nor blank."""
        words = ~np.isfinite(self._numbers) & self.text.astype(bool)
        words[words] = [text.strip(_PADDING).lower() not in _BLANKS for text in self.text[words].tolist()]
        return words

    def _contain(self, character: str) -> Bool[np.ndarray, "rows"]:
        return np.strings.find(self.text, character) >= 0


def decimal_mark(texts: Iterable[str]) -> str:
    """The decimal mark that these cells show: "point", "comma", "mixed", or empty if they show none."""
    return _mark(*_readings(set(texts)))


def _mark(point: Float[np.ndarray, "n"], comma: Float[np.ndarray, "n"]) -> str:
    only_point, only_comma = (np.isnan(point) < np.isnan(comma)), (np.isnan(comma) < np.isnan(point))
    return ("", "point", "comma", "mixed")[int(only_point.any()) + 2 * int(only_comma.any())]


def _readings(texts: Iterable[str]) -> Float[np.ndarray, "2 n"]:
    """Each text's value if the decimal mark is a point, and if it is a comma. NaN where it has none."""

    @cache
    def read(text: str) -> list[float]:
        text = text.strip(_PADDING).replace("\u2212", "-")
        return [float(text.translate(plain)) if form.fullmatch(text) else np.nan for form, plain in _FORMS]

    return np.reshape(list(map(read, texts)), (-1, 2)).T
