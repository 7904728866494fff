"""Tables of positions in CSV, Parquet or Feather, with columns found by role and parsed on request."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from jaxtyping import Float, Int

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import table_numbers, table_text, times, values
from csmap_jax.formats.parsing.columns import METRES, Column, find_columns, has_position
from csmap_jax.formats.parsing.folders import suffix
from csmap_jax.formats.parsing.text import peek_text, read_bytes

SUFFIXES = (".csv", ".tsv", ".parquet", ".feather")
_PARQUET, _FEATHER = b"PAR1", b"ARRO"


@dataclass(frozen=True)
class Table:
    path: Path
    settings: FileSettings
    columns: dict[str, Column]
    cells: dict[str, pa.Array]
    lines: Int[np.ndarray, "rows"] | None = None  # None in a binary file
    decimal: str = "likely-point"

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    def where(self, row: int) -> str:
        return f"{self.path}, row {row + 1}" if self.lines is None else f"{self.path}, line {self.lines[row]}"

    @property
    def geographic(self) -> bool:
        return not ("x" in self and "y" in self)

    def _text(self, role: str) -> pa.Array:
        with _arrow_errors(f"{self.path}, column {self.columns[role].name}"):
            return pc.utf8_trim_whitespace(self.cells[role].cast(pa.large_string()).fill_null(""))

    def numbers(self, role: str) -> Float[np.ndarray, "rows"]:
        """NaN where a cell is blank."""
        cells, name = self.cells[role], self.columns[role].name.strip()
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            numbers = table_numbers.parse_numbers(
                self._text(role),
                self.settings.decimal,
                self.decimal,
                lambda row: f"{self.where(row)}: {name}",
            )
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def is_numeric(self, role: str) -> bool:
        """Whether most of the first cells are numbers. `numbers` names any that are not."""
        text = self._text(role)
        sample = text.filter(~table_numbers.is_blank(text))[:100]
        return bool(len(sample) and table_numbers.is_number(sample).mean() >= 0.5)

    def labels(self, role: str) -> tuple[Int[np.ndarray, "rows"], list[str]]:
        """Each row's index into the sorted names. Without the column, every row has the name ""."""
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
        """Metres, or longitude and latitude if `geographic`."""
        if self.geographic:
            roles, bounds = ("lon", "lat"), (360.0, 90.0)
            scales = [180 / np.pi if self.columns[role].unit == "rad" else 1.0 for role in roles]
        else:
            roles, bounds = ("x", "y"), (limits.WORLD_METRES,) * 2
            scales = [METRES[self.columns[role].unit or "m"] for role in roles]
        numbers = np.stack([self.numbers(role) for role in roles], axis=-1)
        for row, axis in np.argwhere(np.abs(numbers) > np.divide(bounds, scales))[:1]:
            cause = f"{roles[axis]} {numbers[row, axis]:g} is beyond the limit of {bounds[axis]:g}"
            raise CsmapError(f"{self.where(row)}: {cause}")
        return numbers * scales

    def seconds(self) -> Float[np.ndarray, "rows"] | None:
        """NaN where a cell is blank, and None if no column gives times."""
        role = "time" if "time" in self else "date"
        if role not in self:
            return None
        kind = self.cells[role].type
        if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            ticks = self.cells[role].cast(pa.int64()).to_numpy(zero_copy_only=False)
            return ticks / times.PER_SECOND[kind.unit]
        text = self._text(role)
        filled = np.flatnonzero(~table_numbers.is_blank(text))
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


def peek_columns(path: Path, named: bool, settings: FileSettings) -> dict[str, Column]:
    """The known columns of a table of positions, and none for any other file."""
    if read_bytes(path, 4) in (_PARQUET, _FEATHER):
        with _arrow_errors(path):
            columns = find_columns(_open_binary(path)[1], settings)
        return columns if has_position(columns) else {}
    if not named and suffix(path) not in (*SUFFIXES, ".txt", ".dat", ".tab", ""):
        return {}
    text = peek_text(path, encoding=settings.encoding)
    header = None if text.startswith(("{", "<")) else table_text.find_header(text, settings)
    return header.columns if header else {}


def read_table(path: Path, settings: FileSettings) -> Table:
    if read_bytes(path, 4) in (_PARQUET, _FEATHER):
        with _arrow_errors(path):
            table, names = _read_binary(path, settings)
    else:
        header, cells, lines, mark = table_text.read_cells(path, settings)
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        decimal = mark or ("" if header.delimiter == ";" else "likely-point")
        table, names = Table(path, settings, header.columns, cells, lines, decimal), header.names
    keys = [values.key(name) for name in names]
    for column in table.columns.values():
        if keys.count(values.key(column.name)) > 1:
            raise CsmapError(f"{path}: two columns are called {column.name}")
    for pair in settings.columns:
        if values.key(pair.partition("=")[2]) not in (*keys, ""):
            warn(f"{path} has no column for --columns {pair}")
    return table


@contextlib.contextmanager
def _arrow_errors(where: object) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CsmapError(f"{where}: unreadable: {' '.join(str(error).split())[:200]}") from error


def _open_binary(path: Path) -> tuple[pa.parquet.ParquetFile | pa.ipc.RecordBatchFileReader, list[str]]:
    data = read_bytes(path)
    if data.startswith(_PARQUET):
        file = pa.parquet.ParquetFile(pa.BufferReader(data))
        return file, file.schema_arrow.names
    file = pa.ipc.open_file(pa.BufferReader(data), options=pa.ipc.IpcReadOptions(use_threads=False))
    return file, file.schema.names


def _read_binary(path: Path, settings: FileSettings) -> tuple[Table, list[str]]:
    file, names = _open_binary(path)
    columns = find_columns(names, settings)
    if not has_position(columns):
        raise CsmapError(f"{path}: has no columns x and y, or lat and lon (see --columns)")
    wanted = [column.name for column in columns.values()]
    if isinstance(file, pa.parquet.ParquetFile):
        batches = file.iter_batches(columns=wanted, use_threads=False)
    else:
        batches = (file.get_batch(index).select(wanted) for index in range(file.num_record_batches))
    kept, size, most = [], 0, limits.unpacked_bytes(path.stat().st_size)
    for batch in batches:
        batch.validate(full=True)
        size += batch.nbytes + batch.num_rows  # A column of nulls takes no bytes.
        if size > most:
            raise CsmapError(f"{path}: unpacks to more than the limit of {most >> 20} MiB for its size")
        kept.append(batch)
    cells = {
        role: pa.concat_arrays([batch[column.name] for batch in kept] or [pa.array([], pa.string())])
        for role, column in columns.items()
    }
    return Table(path, settings, columns, cells), names
