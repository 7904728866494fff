"""Recognises and reads tables of positions, in any of their file formats."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import suffix
from csmap_jax.formats.parsing.text import peek_text, read_bytes, read_utf8
from csmap_jax.formats.tables import delimited
from csmap_jax.formats.tables.columns import Schema, find_schema, has_position
from csmap_jax.formats.tables.header import Header, Needs, describe_columns, find_header, likely_names
from csmap_jax.formats.tables.logs import LOG_FORMATS, LogFormat
from csmap_jax.formats.tables.rivals import rival_pairs
from csmap_jax.formats.tables.table import Table, arrow_errors

SUFFIXES = (
    ".csv",
    ".tsv",
    ".parquet",
    ".feather",
    ".gpx",
    ".nmea",
    ".gpkg",
    ".kml",
    ".tcx",
)  # meant as tables
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".tum", ".pos", ".log", "")  # searched for a header
_PARQUET, _FEATHER = b"PAR1", b"ARRO"
_HEAD_BYTES = 2**18


class NoHeader(CsmapError):
    """A table lacks the columns that are needed."""


def peek_roles(path: Path, named: bool, settings: FileSettings) -> Collection[str]:
    """The roles of the columns in a table of positions. Empty for any other file.

    A file that was not `named` directly is searched for a header only if its suffix suggests text.
    """
    if _is_binary(path):
        with arrow_errors(path):
            columns = find_schema(_open_binary(path)[1], settings).columns
        return columns if has_position(columns) else ()
    text = peek_text(path, _HEAD_BYTES, settings.encoding)
    if (named or suffix(path) in TEXT_SUFFIXES) and (header := _header(path, text, settings)):
        return header.schema.columns
    log = _log_format(text)
    if log is None or log.roles or named:
        return () if log is None else log.roles or ("x", "y")
    try:
        with collected_warnings():
            return _read_log(path, log, settings).columns
    except CsmapError:  # Folders of tracks often hold maps too.
        return ()


def advise(path: Path) -> str:
    """For the refusal of a file that may be a table: its columns, and how to name them."""
    text = peek_text(path)
    names = _open_binary(path)[1] if _is_binary(path) else [] if "\0" in text else likely_names(text)
    return describe_columns(names) if names else ""


def read_table(path: Path, settings: FileSettings, needs: Needs = has_position) -> Table:
    """Reads the columns that have a role. `needs` tells the header from a title."""
    if _is_binary(path):
        with arrow_errors(path):
            table = _read_binary(path, settings, needs)
    else:
        text = peek_text(path, _HEAD_BYTES, settings.encoding)
        log = None if _header(path, text, settings, needs) else _log_format(text)
        table = _read_log(path, log, settings) if log else _read_text(path, settings, needs)
    keys = [values.key(name) for name in table.schema.names]
    for role, column in table.columns.items():
        if role != "z" and keys.count(values.key(column.name)) > 1:
            raise CsmapError(f"{path}: two columns are called {column.name}")
    for pair in settings.columns:
        if values.key(pair.partition("=")[2]) not in (*keys, ""):
            warn(f"{path} has no column for --columns {pair}")
    provider_of, providers = table.labels("provider")
    for wanted in table.schema.layout.providers:
        if codes := [code for code, name in enumerate(providers) if values.key(name) == wanted]:
            return table.filter(provider_of == codes[0])
    return table


def _wanted_places(schema: Schema) -> list[int]:
    rivals = (column for pair in rival_pairs(schema) for column in (pair.first, pair.second))
    return sorted({column.place for column in (*schema.columns.values(), *rivals)})


def _header(path: Path, text: str, settings: FileSettings, needs: Needs = has_position) -> Header | None:
    try:
        return None if re.match(r"[{<]|\[\s*\{|SQLite", text) else find_header(text, settings, needs)
    except CsmapError as error:
        raise CsmapError(f"{path}: {error}") from None


def _read_text(path: Path, settings: FileSettings, needs: Needs) -> Table:
    data = read_utf8(path, settings.encoding)
    header = _header(path, data[:_HEAD_BYTES].decode(errors="replace"), settings, needs)
    if header is None:
        raise NoHeader(f"{path}: no line names the columns that are needed (see --columns)")
    cells, lines, mark = delimited.read_cells(data, header, _wanted_places(header.schema), path)
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    decimal = mark or ("" if header.delimiter == ";" else "likely-point")
    return Table(path, settings, header.schema, cells, lines, decimal)


def _log_format(text: str) -> LogFormat | None:
    return next((log for log in LOG_FORMATS if re.search(log.signature, text, re.DOTALL | re.I)), None)


def _read_log(path: Path, log: LogFormat, settings: FileSettings) -> Table:
    rows = list(log.rows(path, settings))
    names = list(dict.fromkeys(name for row in rows for name in row)) or ["x", "y"]
    schema = find_schema(names, settings)
    if not has_position(schema.columns):
        raise NoHeader(f"{path}: has no position. It is {log.title}, read as {describe_columns(names)}")
    cells = {
        place: pa.array(
            [values.label(_or_blank(row.get(names[place])), "a value") for row in rows], pa.string()
        )
        for place in _wanted_places(schema)
    }
    layout = replace(schema.layout, title=log.title, positions_only=True)
    return Table(path, settings, schema._replace(layout=layout), cells)


def _or_blank(value: object) -> object:
    return "" if value is None else str(value) if isinstance(value, bool) else value


def _is_binary(path: Path) -> bool:
    return read_bytes(path, 4) in (_PARQUET, _FEATHER)


def _open_binary(path: Path) -> tuple[pa.parquet.ParquetFile | pa.ipc.RecordBatchFileReader, list[str]]:
    data = read_bytes(path)
    if data.startswith(_PARQUET):
        file = pa.parquet.ParquetFile(pa.BufferReader(data))
        return file, file.schema_arrow.names
    file = pa.ipc.open_file(pa.BufferReader(data), options=pa.ipc.IpcReadOptions(use_threads=False))
    return file, file.schema.names


def _read_binary(path: Path, settings: FileSettings, needs: Needs) -> Table:
    file, names = _open_binary(path)
    schema = find_schema(names, settings)
    if not needs(schema.columns):
        raise NoHeader(f"{path}: has no position. It is {describe_columns(names)}")
    wanted = {place: names[place] for place in _wanted_places(schema)}
    if isinstance(file, pa.parquet.ParquetFile):
        batches = file.iter_batches(columns=list(wanted.values()), use_threads=False)
    else:
        batches = (file.get_batch(i).select(list(wanted.values())) for i in range(file.num_record_batches))
    kept, size, most = [], 0, limits.unpacked_bytes(path.stat().st_size)
    for batch in batches:
        batch.validate(full=True)
        size += batch.nbytes + batch.num_rows  # A column of nulls takes no bytes.
        if size > most:
            raise CsmapError(f"{path}: unpacks to more than the limit of {most >> 20} MiB for its size")
        kept.append(batch)
    cells = {
        place: pa.concat_arrays([batch[name] for batch in kept] or [pa.array([], pa.string())])
        for place, name in wanted.items()
    }
    return Table(path, settings, schema, cells)
