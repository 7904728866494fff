"""Recognises a table in any of its file formats, and reads its columns as text."""

import contextlib
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing.cells import TEXT, Cells, decimal_mark
from csmap_jax.formats.parsing.folders import suffix
from csmap_jax.formats.parsing.text import peek_text, read_bytes, read_utf8
from csmap_jax.formats.parsing.values import key
from csmap_jax.formats.tables.columns import Column, Header, assign_roles, describe_columns, has_position
from csmap_jax.formats.tables.delimited import apply_units, rows_below
from csmap_jax.formats.tables.headers import Needs, early_lines, find_header
from csmap_jax.formats.tables.logs import LogFormat, log_format

SUFFIXES = (".csv", ".tsv", ".parquet", ".feather", ".gpx", ".nmea", ".gpkg", ".kml", ".tcx")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".tum", ".pos", ".log", "")  # searched for a header
_ARROW_STARTS = (b"PAR1", b"ARRO")
_NONE: np.ndarray = np.zeros(0, TEXT)


class NoHeader(CsmapError):
    """A table lacks the columns that are needed."""


class Table(dict[str, Cells]):
    """A file's columns by their roles. One that the file lacks is blank."""

    def __init__(
        self,
        path: Path,
        settings: FileSettings,
        header: Header,
        texts: dict[int, np.ndarray],
        lines: Sequence[int] = (),
        usual_mark: str | None = None,
    ):
        def where(row: int) -> str:
            return f"{path}, line {lines[row]}" if lines else f"{path}, row {row + 1}"

        def cells(columns: dict[str, Column]) -> dict[str, Cells]:
            return {
                role: Cells(name.strip(), texts[place], where, settings, unit, usual_mark)
                for role, (place, name, unit) in columns.items()
            }

        super().__init__(cells(header.columns))
        self.path, self.settings, self.header, self.where = path, settings, header, where
        self.rivals = list(map(cells, header.rivals))
        self._blank = Cells("", np.zeros_like(next(iter(texts.values()))), where, settings)

    def __missing__(self, role: str) -> Cells:
        return self._blank


def peek_roles(path: Path, named: bool, settings: FileSettings) -> Collection[str]:
    """The roles of the columns in a table of positions. Empty for any other file.

    A file that was not `named` directly is searched for a header only if its suffix suggests text.
    """
    if read_bytes(path, 4) in _ARROW_STARTS:
        with _arrow_file(path) as (names, _):
            return roles if has_position(roles := assign_roles(names, settings).columns) else ()
    text = peek_text(path, encoding=settings.encoding)
    if log := log_format(text):
        # Folders of tracks often hold maps too, which only reading tells apart.
        with contextlib.suppress(CsmapError), collected_warnings():
            return log.roles or (("x", "y") if named else _read_log(path, log, settings))
        return ()
    searched = (named or suffix(path) in TEXT_SUFFIXES) and not re.match(r"[{<]|\[\s*\{", text)
    return found[1].columns if searched and (found := find_header(text, settings)) else ()


def advise(path: Path) -> str:
    """For the refusal of a file that may be a table: its columns, and how to name them."""
    if read_bytes(path, 4) in _ARROW_STARTS:
        with _arrow_file(path) as (names, _):
            return describe_columns(names)
    rows = [] if "\0" in (text := peek_text(path)) else [line.cells for line in early_lines(text)]
    return next((describe_columns(row) for row in rows if len(row) == len(rows[len(rows) // 2])), "")


def read_table(path: Path, settings: FileSettings, needs: Needs = has_position) -> Table:
    """Reads the columns that have a role. `needs` tells the header from a title."""
    if read_bytes(path, 4) in _ARROW_STARTS:
        table = _read_arrow(path, settings, needs)
    elif log := log_format(peek_text(path, encoding=settings.encoding)):
        table = _read_log(path, log, settings)
    else:
        table = _read_delimited(path, settings, needs)
    keys = [key(name) for name in table.header.names]
    for column in table.values():
        if keys.count(key(column.name)) > 1:
            raise CsmapError(f"{path}: two columns are called {column.name}")
    for pair in settings.columns:
        if key(pair.partition("=")[2]) not in (*keys, ""):
            warn(f"{path} has no column for --columns {pair}")
    return table


def _read_delimited(path: Path, settings: FileSettings, needs: Needs) -> Table:
    data = read_utf8(path, settings.encoding)
    if not (found := find_header(data[: 2**18].decode(errors="replace"), settings, needs)):
        raise NoHeader(f"{path}: no line names the columns that are needed (see --columns)")
    top, header = found
    rows = rows_below(top, header, data, path)
    batch = list(itertools.islice(rows, 500))
    if batch and apply_units(header, units := batch[0][1], path, settings):
        batch, rows = [one for one in batch if one[1] != units], (one for one in rows if one[1] != units)
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    mark = decimal_mark(cell for _, row in batch for cell in row) or "likely-point" * (top.delimiter != ";")
    lines, chunks = list[int](), {place: [_NONE] for place in header.places}
    while batch:
        numbers, texts = zip(*batch, strict=True)
        lines.extend(numbers)
        for place, parts in chunks.items():
            parts.append(np.array([row[place] for row in texts], TEXT))
        batch = list(itertools.islice(rows, 500))
    return Table(path, settings, header, {at: np.concatenate(chunks[at]) for at in chunks}, lines, mark)


def _read_log(path: Path, log: LogFormat, settings: FileSettings) -> Table:
    rows = list(log.rows(path, settings))
    names = list(dict.fromkeys(name for row in rows for name in row)) or ["x", "y"]
    header = _header(path, names, settings, has_position)
    texts = {at: np.array([str(row.get(names[at], "")) for row in rows], TEXT) for at in header.places}
    layout = header.layout._replace(title=log.title, positions_only=True)
    return Table(path, settings, header._replace(layout=layout), texts)


def _read_arrow(path: Path, settings: FileSettings, needs: Needs) -> Table:
    with _arrow_file(path) as (names, batches):
        header, kept, size = _header(path, names, settings, needs), [], 0
        for batch in batches:
            batch.validate(full=True)
            kept.append(batch)
            size += batch.select(header.places).nbytes + batch.num_rows  # A column of nulls takes no bytes.
            limits.check_unpacked(size, path.stat().st_size, path)
        texts = {at: np.concatenate([_NONE, *(_text(batch[at]) for batch in kept)]) for at in header.places}
        for role, column in header.columns.items():
            if kept and str(kind := kept[0][column.place].type).startswith(("timestamp", "duration")):
                header.columns[role] = column._replace(unit=kind.unit)
    return Table(path, settings, header, texts)


def _text(column: Any) -> np.ndarray:
    """An Arrow array as text, with timestamps and durations as counts of their unit."""
    counted = column.cast("int64") if str(column.type).startswith(("timestamp", "duration")) else column
    return np.array(counted.cast("large_string").fill_null("").to_pylist(), TEXT)


def _header(path: Path, names: list[str], settings: FileSettings, needs: Needs) -> Header:
    if not needs((header := assign_roles(names, settings)).columns):
        raise NoHeader(f"{path}: has no position. It is {describe_columns(names)}")
    return header


@contextlib.contextmanager
def _arrow_file(path: Path) -> Iterator[tuple[list[str], Iterator[Any]]]:
    """The column names and the batches of rows of a Parquet or Feather file."""
    import pyarrow as pa  # It is slow to import, and no other format needs it.
    import pyarrow.parquet

    data = read_bytes(path)
    try:
        if data.startswith(b"PAR1"):
            file = pa.parquet.ParquetFile(pa.BufferReader(data))
            yield file.schema_arrow.names, file.iter_batches(use_threads=False)
        else:
            file = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False))
            yield file.schema.names, map(file.get_batch, range(file.num_record_batches))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CsmapError(f"{path}: unreadable: {' '.join(str(error).split())[:200]}") from error
