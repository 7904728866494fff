"""Recognises a table in any of its file formats, and reads its columns as text."""

import contextlib
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing.cells import TEXT, Cells, decimal_mark
from csmap_jax.formats.parsing.folders import suffix
from csmap_jax.formats.parsing.text import peek_text, read_bytes, read_utf8
from csmap_jax.formats.parsing.values import key
from csmap_jax.formats.tables import columns, delimited
from csmap_jax.formats.tables.columns import POSITION, assign_roles, describe_columns, has_position, unit_of
from csmap_jax.formats.tables.logs import log_format

SUFFIXES = (".csv", ".tsv", ".parquet", ".feather", ".gpx", ".nmea", ".gpkg", ".kml", ".tcx")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".tum", ".pos", ".log", "")  # searched for a header
_ARROW_STARTS = (b"PAR1", b"ARRO")


class NoHeader(CsmapError):
    """A table lacks the columns that are needed."""


class Sheet(NamedTuple):
    """A file's columns, before they have roles."""

    path: Path
    names: list[str]
    column: Callable[[int], Iterable[Any]]  # the cells at a place
    title: str = ""  # of a format in logs.py, or of a layout without a header
    is_log: bool = False
    units: Sequence[str] = ()  # where the file has them apart from the names
    lines: np.ndarray | None = None  # each row's line number
    mark: str = "point"  # see `Cells`

    def where(self, row: int) -> str:
        return f"{self.path}, row {row + 1}" if self.lines is None else f"{self.path}, line {self.lines[row]}"


class Table(dict[str, Cells]):
    """A sheet's columns by their roles. One that the sheet lacks is blank."""

    def __init__(self, sheet: Sheet, asked: Sequence[str]):
        self.sheet, self.path, self.where = sheet, sheet.path, sheet.where
        self.layout, self.places = columns.layout_of(sheet.names), assign_roles(sheet.names, asked)
        for role, place in self.places.items():
            name, text = sheet.names[place].strip(), sheet.column(place)
            if list(map(key, sheet.names)).count(key(name)) > 1:
                raise CsmapError(f"{self.path}: two columns are called {name}")
            if not isinstance(text, np.ndarray):
                text = np.array(["" if cell is None else str(cell) for cell in text], TEXT)
            unit = unit_of(role, sheet.units[place] if sheet.units else "") or unit_of(role, name)
            self[role] = Cells(name, text, self.where, unit or self.layout.units.get(role, ""), sheet.mark)

    def __missing__(self, role: str) -> Cells:
        return Cells("", np.zeros_like(next(iter(self.values())).text), self.where)


def peek_roles(path: Path, named: bool, settings: FileSettings) -> Collection[str]:
    """The roles of the columns in a table of positions. Empty for any other file.

    A file that was not `named` directly is searched for a header only if its suffix suggests text.
    """
    text, names = peek_text(path, encoding=settings.encoding), []
    if read_bytes(path, 4) in _ARROW_STARTS:
        names = _read_arrow(path, with_rows=False).names
    elif log := log_format(text):
        # Folders of tracks often hold maps too, which only reading tells apart.
        with contextlib.suppress(CsmapError), collected_warnings():
            return log.roles or (("x", "y") if named else read_table(path, settings))
    elif (named or suffix(path) in TEXT_SUFFIXES) and not re.match(r"[{<]|\[\s*\{", text):
        header = delimited.find_header(text, settings.columns, has_position)
        names = header.cells if header else []
    return roles if has_position(roles := assign_roles(names, settings.columns)) else ()


def advise(path: Path) -> str:
    """For the refusal of a file that may be a table: its columns, and how to name them."""
    if read_bytes(path, 4) in _ARROW_STARTS:
        return describe_columns(_read_arrow(path, with_rows=False).names)
    rows = [] if "\0" in (text := peek_text(path)) else [line.cells for line in delimited.early_lines(text)]
    return next((describe_columns(row) for row in rows if len(row) == len(rows[len(rows) // 2])), "")


def read_table(path: Path, settings: FileSettings, needs: delimited.Needs = has_position) -> Table:
    """`needs` says which roles the table must have, and so tells its header from a title."""
    if read_bytes(path, 4) in _ARROW_STARTS:
        sheet = _read_arrow(path, with_rows=True)
    elif log := log_format(peek_text(path, encoding=settings.encoding)):
        rows = list(log.rows(path, settings.encoding))
        names = list(dict.fromkeys(name for row in rows for name in row)) or ["x", "y"]
        sheet = Sheet(path, names, lambda at: (row.get(names[at]) for row in rows), log.title, is_log=True)
    else:
        sheet = _read_delimited(path, settings, needs)
    if not needs(table := Table(sheet, settings.columns)):
        raise NoHeader(f"{path}: lacks the columns that are needed. It is {describe_columns(sheet.names)}")
    for pair in settings.columns:
        if key(pair.partition("=")[2]) not in (*map(key, sheet.names), ""):
            warn(f"{path} has no column for --columns {pair}")
    return table


def _read_delimited(path: Path, settings: FileSettings, needs: delimited.Needs) -> Sheet:
    data = read_utf8(path, settings.encoding)
    if not (header := delimited.find_header(data[: 2**18].decode(errors="replace"), settings.columns, needs)):
        raise NoHeader(f"{path}: no line names the columns that are needed (see --columns)")
    roles = assign_roles(header.cells, settings.columns)
    needed = max(roles.get(role, 0) for role in POSITION)
    rows = itertools.chain.from_iterable(delimited.rows_below(header, needed, data, path))
    cells = np.fromiter(rows, np.dtypes.StringDType()).reshape(-1, len(header.cells) + 1)
    first = cells[:1, :-1].ravel().tolist()
    found = {role for role, place in roles.items() if first and unit_of(role, first[place])}
    units = first if found and not any(first[roles[role]][:1].isdigit() for role in found) else []
    if units:
        cells = cells[(cells[:, :-1] != cells[0, :-1]).any(axis=1)]
        if "x" in roles.keys() - found and settings.units == "auto" and key(unit := units[roles["x"]]):
            advice = "give another with --units, or pass --columns lon=x,lat=y if these are degrees"
            raise CsmapError(f"{path}: the unit {unit[:20]!r} of column x is unknown: {advice}")
    sample = cells[:: 1 + len(cells) // 100].ravel().tolist()
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    usual = "" if header.delimiter == ";" or re.search(r"\d,\d{3}", " ".join(sample)) else "point"
    mark = decimal_mark(sample) or usual if settings.decimal == "auto" else settings.decimal
    return Sheet(path, header.cells, lambda at: cells[:, at], header.title, False, units, cells[:, -1], mark)


def _read_arrow(path: Path, with_rows: bool) -> Sheet:
    """Parquet or Feather, with timestamps as counts of their unit."""
    import pyarrow as pa  # It is slow to import, and no other format needs it.
    import pyarrow.parquet

    data, kept, size = read_bytes(path), [], 0
    try:
        if data.startswith(b"PAR1"):
            file = pa.parquet.ParquetFile(pa.BufferReader(data))
            schema, batches = file.schema_arrow, file.iter_batches(use_threads=False)
        else:
            file = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False))
            schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
        for batch in batches if with_rows else ():
            batch.validate(full=True)
            kept.append(batch)
            size += batch.nbytes + batch.num_rows  # A column of nulls takes no bytes.
            limits.check_unpacked(size, len(data), path)
        table, names = pa.Table.from_batches(kept, schema), schema.names
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CsmapError(f"{path}: unreadable: {' '.join(str(error).split())[:200]}") from error
    units = [kind.unit if str(kind).startswith(("timestamp", "duration")) else "" for kind in schema.types]

    def text(at: int) -> list[Any]:
        try:
            return (table[at].cast("int64") if units[at] else table[at]).cast("large_string").to_pylist()
        except pa.ArrowException as error:
            raise CsmapError(f"{path}: column {names[at][:40]!r} is not text, numbers or times") from error

    return Sheet(path, names, text, units=units)
