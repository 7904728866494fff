"""A table of positions, whose columns are found by role and parsed on request."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.tables.columns import Column, Schema
from csmap_jax.formats.tables.numbers import is_blank, is_number, parse_numbers

_SAMPLE_ROWS = 2_000


@dataclass(frozen=True)
class Table:
    path: Path
    settings: FileSettings
    schema: Schema
    cells: dict[int, pa.Array]  # by the column's place; only those that may be needed
    lines: Int[np.ndarray, "rows"] | None = None  # in a file of delimited text
    decimal: str = "likely-point"

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    @property
    def columns(self) -> dict[str, Column]:
        return self.schema.columns

    @property
    def geographic(self) -> bool:
        return not ("x" in self and "y" in self)

    @property
    def left_handed(self) -> bool:
        """Whether y has to be negated."""
        told = self.settings.handedness
        return not self.geographic and (self.schema.layout.left_handed if told == "auto" else told == "left")

    def unit_of(self, role: str) -> str:
        """The unit of x or y: from `--units`, else the file, else its layout."""
        told = self.settings.units
        return self.columns[role].unit or self.schema.layout.unit if told == "auto" else told

    def where(self, row: int) -> str:
        return f"{self.path}, row {row + 1}" if self.lines is None else f"{self.path}, line {self.lines[row]}"

    def filter(self, kept: Bool[np.ndarray, "rows"]) -> "Table":
        cells = {place: column.filter(kept) for place, column in self.cells.items()}
        return replace(self, cells=cells, lines=None if self.lines is None else self.lines[kept])

    def sample(self) -> "Table":
        """Evenly spaced rows, enough for a plausibility check."""
        return self.filter(np.arange(len(self)) % (1 + len(self) // _SAMPLE_ROWS) == 0)

    def _text(self, role: str) -> pa.Array:
        place, name, _ = self.columns[role]
        with arrow_errors(f"{self.path}, column {name}"):
            return pc.utf8_trim_whitespace(self.cells[place].cast(pa.large_string()).fill_null(""))

    def numbers(self, role: str) -> Float[np.ndarray, "rows"]:
        """The column as numbers, with NaN where a cell is blank."""
        place, name, _ = self.columns[role]
        cells = self.cells[place]
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            marks = (self.settings.decimal, self.decimal)
            numbers = parse_numbers(
                self._text(role), *marks, lambda row: f"{self.where(row)}: {name.strip()}"
            )
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def is_numeric(self, role: str) -> bool:
        """Whether the table has this column, and most of its first cells are numbers."""
        if role not in self:
            return False
        text = self._text(role)
        sample = text.filter(~is_blank(text))[:100]
        return bool(len(sample) and is_number(sample).mean() >= 0.5)

    def labels(self, role: str) -> tuple[Int[np.ndarray, "rows"], list[str]]:
        """Each row's index into the column's sorted values. Without the column, every row has ""."""
        if role not in self:
            return np.zeros(len(self), int), [""]
        encoded = self._text(role).dictionary_encode()
        # A column of whole numbers with one blank comes out of pandas as 12.0.
        spelt = [
            re.sub(r"^(\d+)\.0$", r"\1", values.label(name, role)) for name in encoded.dictionary.to_pylist()
        ]
        names = sorted(set(spelt))
        index = {name: place for place, name in enumerate(names)}
        return np.array([index[name] for name in spelt], int)[encoded.indices.to_numpy()], names

    def positions(self) -> Float[np.ndarray, "rows 2"]:
        """Metres in right-handed axes, or longitude and latitude in degrees if `geographic`."""
        if self.geographic:
            roles, bounds = ("lon", "lat"), (360.0, 90.0)
            scales = [180 / np.pi if self.columns[role].unit == "rad" else 1.0 for role in roles]
        else:
            roles, bounds = ("x", "y"), (limits.WORLD_METRES,) * 2
            scales = [METRES_PER_UNIT[self.unit_of(role)] for role in roles]
        numbers = np.stack([self.numbers(role) for role in roles], axis=-1)
        for axis, (role, negative) in enumerate((("ew", "W"), ("ns", "S")) if self.geographic else ()):
            codes, letters = self.labels(role)
            flipped = np.array([letter.upper().startswith(negative) for letter in letters], bool)[codes]
            numbers[flipped, axis] = -np.abs(numbers[flipped, axis])
        if "width" in self and "height" in self:
            numbers += np.stack([self.numbers("width"), self.numbers("height")], axis=-1) / 2
        for row, axis in np.argwhere(np.abs(numbers) > np.divide(bounds, scales))[:1]:
            cause = f"{roles[axis]} {numbers[row, axis]:g} is beyond the limit of {bounds[axis]:g}"
            hint = ". Degrees must be decimal; --columns can swap lat and lon, or name x and y"
            raise CsmapError(f"{self.where(row)}: {cause}{hint * self.geographic}")
        return numbers * scales * [1, -1 if self.left_handed else 1]

    def seconds(self) -> Float[np.ndarray, "rows"] | None:
        """Each row's time, with NaN where a cell is blank. None if no column gives times."""
        role = "time" if "time" in self else "date"
        if role not in self:
            return None
        cells = self.cells[self.columns[role].place]
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
            return cells.cast(pa.int64()).to_numpy(zero_copy_only=False) / times.PER_SECOND[cells.type.unit]
        text = self._text(role)
        filled = np.flatnonzero(~is_blank(text))
        if not len(filled):
            return None
        sample = text.take(filled[:100])
        compact = all(times.COMPACT_DATE.fullmatch(cell) for cell in sample.to_pylist())
        if self.is_numeric(role) and not compact:
            return times.from_numbers(self.numbers(role), self.settings.time_unit, self.columns[role].unit)
        if role == "time" and "date" in self and ":" in sample[0].as_py()[:3]:
            text = pc.binary_join_element_wise(self._text("date"), text, pa.scalar(" ", text.type))
        encoded = text.take(filled).dictionary_encode()
        codes = encoded.indices.to_numpy()
        seconds = np.full(len(self), np.nan)
        seconds[filled] = times.from_dates(
            encoded.dictionary.to_pylist(),
            self.settings.date_order,
            lambda code: self.where(filled[np.argmax(codes == code)]),
        )[codes]
        return seconds


@contextlib.contextmanager
def arrow_errors(where: object) -> Iterator[None]:
    """Turns Arrow's complaints about a file into a `CsmapError`."""
    try:
        yield
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CsmapError(f"{where}: unreadable: {' '.join(str(error).split())[:200]}") from error
