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
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.tables.columns import Column, Header
from csmap_jax.formats.tables.numbers import is_blank, is_number, parse_numbers


@dataclass(frozen=True)
class Table:
    path: Path
    settings: FileSettings
    header: Header
    cells: dict[int, pa.Array]  # by the column's place; only those that may be needed
    lines: Int[np.ndarray, "rows"] | None = None  # in a file of delimited text
    decimal: str = "likely-point"

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    @property
    def columns(self) -> dict[str, Column]:
        return self.header.columns

    @property
    def geographic(self) -> bool:
        return not ("x" in self and "y" in self)

    @property
    def left_handed(self) -> bool:
        """Whether y has to be negated."""
        told = self.settings.handedness
        return not self.geographic and (self.header.layout.left_handed if told == "auto" else told == "left")

    def unit_of(self, role: str) -> str:
        """The unit of a length: from `--units`, else its column, else that of x."""
        if self.geographic:
            return self.columns[role].unit or "m"
        told = self.settings.units
        return self.columns[role].unit or self.columns["x"].unit or "m" if told == "auto" else told

    def where(self, row: int) -> str:
        return f"{self.path}, row {row + 1}" if self.lines is None else f"{self.path}, line {self.lines[row]}"

    def filter(self, kept: Bool[np.ndarray, "rows"]) -> "Table":
        cells = {place: column.filter(kept) for place, column in self.cells.items()}
        return replace(self, cells=cells, lines=None if self.lines is None else self.lines[kept])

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
            marks = self.settings.decimal, self.decimal
            numbers = parse_numbers(self._text(role), *marks, lambda row: f"{self.where(row)}: {name}")
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def is_numeric(self, role: str) -> bool:
        """Whether the table has this column, and most of its first cells are numbers."""
        if role not in self:
            return False
        text = self._text(role)
        sample = text.filter(pc.not_equal(text, ""))[:2000]
        sample = sample.filter(~is_blank(sample))
        return bool(len(sample) and is_number(sample).mean() >= 0.5)

    def labels(self, role: str) -> tuple[Int[np.ndarray, "rows"], list[str]]:
        """Each row's index into the column's sorted values. Without the column, every row has ""."""
        if role not in self:
            return np.zeros(len(self), int), [""]
        encoded = self._text(role).dictionary_encode()
        # A column of whole numbers with one blank comes out of pandas as 12.0.
        spelt = [re.sub(r"^(\d+)\.0$", r"\1", values.label(x, role)) for x in encoded.dictionary.to_pylist()]
        names, codes = np.unique(np.array(spelt, object), return_inverse=True)
        return codes[encoded.indices.to_numpy()], names.tolist()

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

    def heights(self) -> Float[np.ndarray, "rows"]:
        """Metres up, with NaN where none is stated."""
        for role, sign in (("z", 1), ("down", -1)):
            if self.is_numeric(role):
                heights = sign * self.numbers(role) * METRES_PER_UNIT[self.unit_of(role)]
                for row in np.flatnonzero(np.abs(heights) > limits.WORLD_METRES)[:1]:
                    raise CsmapError(f"{self.where(row)}: z is beyond the limit of {limits.WORLD_METRES:g}")
                return heights
        return np.full(len(self), np.nan)

    def seconds(self) -> Float[np.ndarray, "rows"] | None:
        """Each row's time in UTC, with NaN where a cell is blank. None if no column gives times."""
        week = self.numbers("week") if self.is_numeric("week") else np.zeros(0)
        has_week = bool((week > 1000).any())  # Less is a week of the year, or one that has rolled over.
        roles = ("gpst", "time", "date") if has_week else ("time", "gpst", "date")
        role = next((role for role in roles if role in self), "")
        if not role or (seconds := self._clock(role)) is None:
            return None
        name, latest = values.key(self.columns[role].name), np.fmax.reduce(seconds)
        if has_week and latest <= 1000 * times.WEEK:  # Receivers count the week in seconds or milliseconds.
            seconds = week * times.WEEK + (seconds / 1000 if latest > 2 * times.WEEK else seconds)
            return times.from_gps(times.GPS_EPOCH + seconds)
        # As a count from 1980, these are the years 2000 to 2029. Loggers also call Unix time gps_time.
        if "gps" in name and 6.3e8 < latest < 1.55e9 and self.is_numeric(role):
            warn(
                f"{self.path}: read {self.columns[role].name} as GPS time since 1980, and converted it to UTC"
            )
            return times.from_gps(times.GPS_EPOCH + seconds)
        return times.from_gps(seconds) if role == "gpst" and latest > 1e9 else seconds

    def _clock(self, role: str) -> Float[np.ndarray, "rows"] | None:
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
        if role != "date" and "date" in self and ":" in sample[0].as_py()[:3]:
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


def wanted_places(header: Header) -> list[int]:
    return sorted({column.place for group in (header.columns, *header.rivals) for column in group.values()})


@contextlib.contextmanager
def arrow_errors(where: object) -> Iterator[None]:
    """Turns Arrow's complaints about a file into a `CsmapError`."""
    try:
        yield
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CsmapError(f"{where}: unreadable: {' '.join(str(error).split())[:200]}") from error
