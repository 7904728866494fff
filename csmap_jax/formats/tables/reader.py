"""Recognises and reads tables of positions, in any of their file formats."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pyproj

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing.folders import suffix
from csmap_jax.formats.parsing.text import peek_text, read_bytes, read_utf8
from csmap_jax.formats.parsing.values import key
from csmap_jax.formats.tables.columns import Column, Header, assign_roles, describe_columns, has_position
from csmap_jax.formats.tables.delimited import read_delimited
from csmap_jax.formats.tables.headers import Needs, early_lines, find_header
from csmap_jax.formats.tables.logs import LogFormat, log_format
from csmap_jax.formats.tables.table import Table, arrow_errors, wanted_places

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


class NoHeader(CsmapError):
    """A table lacks the columns that are needed."""


def peek_roles(path: Path, named: bool, settings: FileSettings) -> Collection[str]:
    """The roles of the columns in a table of positions. Empty for any other file.

    A file that was not `named` directly is searched for a header only if its suffix suggests text.
    """
    if binary := _open_binary(path):
        columns = assign_roles(binary[0], settings).columns
        return columns if has_position(columns) else ()
    text = peek_text(path, encoding=settings.encoding)
    if log := log_format(text):
        try:
            with collected_warnings():
                return log.roles or (("x", "y") if named else _read_log(path, log, settings).columns)
        except CsmapError:  # Folders of tracks often hold maps too.
            return ()
    searched = (named or suffix(path) in TEXT_SUFFIXES) and not re.match(r"[{<]|\[\s*\{", text)
    return found[1].columns if searched and (found := find_header(text, settings)) else ()


def advise(path: Path) -> str:
    """For the refusal of a file that may be a table: its columns, and how to name them."""
    if binary := _open_binary(path):
        return describe_columns(binary[0])
    rows = [] if "\0" in (text := peek_text(path)) else [line.cells for line in early_lines(text)]
    return (
        describe_columns(next(row for row in rows if len(row) == len(rows[len(rows) // 2]))) if rows else ""
    )


def read_table(path: Path, settings: FileSettings, needs: Needs = has_position) -> Table:
    """Reads the columns that have a role. `needs` tells the header from a title."""
    if binary := _open_binary(path):
        table = _read_binary(path, _header(path, binary[0], settings, needs), binary[1], settings)
    elif log := log_format(peek_text(path, encoding=settings.encoding)):
        table = _read_log(path, log, settings)
    else:
        data = read_utf8(path, settings.encoding)
        if not (found := find_header(data[: 2**18].decode(errors="replace"), settings, needs)):
            raise NoHeader(f"{path}: no line names the columns that are needed (see --columns)")
        table = read_delimited(data, path, *found, settings)
    keys = [key(name) for name in table.header.names]
    for column in (column for column in table.columns.values() if keys.count(key(column.name)) > 1):
        raise CsmapError(f"{path}: two columns are called {column.name}")
    for pair in (pair for pair in settings.columns if key(pair.partition("=")[2]) not in (*keys, "")):
        warn(f"{path} has no column for --columns {pair}")
    provider_of, providers = table.labels("provider")
    best = [
        code
        for want in table.header.layout.providers
        for code, one in enumerate(providers)
        if key(one) == want
    ]
    return _on_the_ground(table.filter(provider_of == best[0]) if best else table)


def _on_the_ground(table: Table) -> Table:
    """The table with any Earth-centred (ECEF) x, y and z replaced by longitude, latitude and height."""
    if table.geographic or not table.is_numeric("z"):
        return table
    xyz = np.column_stack([table.positions(), table.heights()])
    centred = (np.abs(np.linalg.norm(xyz, axis=1) - 6.37e6) < 2e4) & (np.abs(xyz[:, 2]) > 1e4)
    if "ecef" not in key(table.columns["x"].name) and centred.mean() <= 0.5:
        return table
    converted = pyproj.Transformer.from_crs(4978, 4979, always_xy=True).transform(*xyz.T.tolist())
    turned = ("x", "y", "qw", "qx", "qy", "qz", "yaw")  # These are in the Earth's axes too.
    columns, cells = (
        {role: one for role, one in table.columns.items() if role not in turned},
        dict(table.cells),
    )
    for old, new, numbers in zip("xyz", ("lon", "lat", "z"), converted, strict=True):
        columns[new] = Column(*table.columns[old][:2])
        cells[columns[new].place] = pa.array(np.where(xyz.any(axis=1), numbers, np.nan))
    layout = table.header.layout._replace(positions_only=True)
    return replace(table, header=Header(table.header.names, layout, columns, []), cells=cells)


def _header(path: Path, names: list[str], settings: FileSettings, needs: Needs) -> Header:
    if not needs((header := assign_roles(names, settings)).columns):
        raise NoHeader(f"{path}: has no position. It is {describe_columns(names)}")
    return header


def _read_log(path: Path, log: LogFormat, settings: FileSettings) -> Table:
    rows = list(log.rows(path, settings))
    names = list(dict.fromkeys(name for row in rows for name in row)) or ["x", "y"]
    header = _header(path, names, settings, has_position)
    with arrow_errors(path):
        cells = {
            at: pa.array([str(row.get(names[at], "")) for row in rows], pa.string())
            for at in wanted_places(header)
        }
    layout = header.layout._replace(title=log.title, positions_only=True)
    return Table(path, settings, header._replace(layout=layout), cells)


def _open_binary(path: Path) -> tuple[list[str], Iterator[pa.RecordBatch]] | None:
    """The column names and the rows of a Parquet or Feather file. None for any other."""
    if (magic := read_bytes(path, 4)) not in (b"PAR1", b"ARRO"):
        return None
    with arrow_errors(path):
        source = pa.BufferReader(read_bytes(path))
        if magic == b"PAR1":
            file = pa.parquet.ParquetFile(source)
            return file.schema_arrow.names, file.iter_batches(use_threads=False)
        file = pa.ipc.open_file(source, options=pa.ipc.IpcReadOptions(use_threads=False))
        return file.schema.names, map(file.get_batch, range(file.num_record_batches))


def _read_binary(
    path: Path, header: Header, batches: Iterator[pa.RecordBatch], settings: FileSettings
) -> Table:
    places, kept, size = wanted_places(header), [], 0
    with arrow_errors(path):
        for batch in batches:
            kept.append(batch.select(places))
            kept[-1].validate(full=True)
            size += kept[-1].nbytes + batch.num_rows  # A column of nulls takes no bytes.
            limits.check_unpacked(size, path.stat().st_size, path)
        columns = [pa.concat_arrays([part[i] for part in kept] or [pa.array([])]) for i in range(len(places))]
    return Table(path, settings, header, dict(zip(places, columns, strict=True)))
