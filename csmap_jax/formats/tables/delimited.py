"""Splits the rows of delimited text into columns."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.values import show
from csmap_jax.formats.tables.columns import POSITION, Header, unit_of
from csmap_jax.formats.tables.headers import NUMBER, Line
from csmap_jax.formats.tables.numbers import decimal_mark
from csmap_jax.formats.tables.table import Table, wanted_places

_DATA = re.compile(r"^[-\d.\s]*$|\d\s*[,;\t|]\s*-?\d")  # a damaged row, rather than a note


def read_delimited(data: bytes, path: Path, top: Line, header: Header, settings: FileSettings) -> Table:
    """The rows below the line `top`, as text. The first may give the columns' units."""
    rows = _rows(data, top, header, path)
    batch = list(itertools.islice(rows, 500))
    if batch and _apply_units(header, units := batch[0][1], path, settings):
        batch, rows = [one for one in batch if one[1] != units], (one for one in rows if one[1] != units)
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    mark = decimal_mark(cell for _, row in batch for cell in row) or "likely-point" * (top.delimiter != ";")
    chunks = {place: [pa.array([], pa.large_string())] for place in wanted_places(header)}
    lines = [np.zeros(0, int)]
    while batch:
        numbers, texts = zip(*batch, strict=True)
        columns = list(zip(*texts, strict=False))
        lines.append(np.array(numbers))
        for place, parts in chunks.items():
            parts.append(pa.array(columns[place], pa.large_string()))
        batch = list(itertools.islice(rows, 500))
    cells = {place: pa.concat_arrays(parts) for place, parts in chunks.items()}
    return Table(path, settings, header, cells, np.concatenate(lines), mark)


def _apply_units(header: Header, row: list[str], path: Path, settings: FileSettings) -> bool:
    """Whether this is a row of units, which the header's columns then get."""
    given = {role: row[column.place] for role, column in header.columns.items()}
    units = {role: unit for role, text in given.items() if (unit := unit_of(role, text))}
    if not units or any(NUMBER.fullmatch(given.get(role, "")) for role in POSITION):
        return False
    for role in ("x", "y") if settings.units == "auto" else ():
        if role not in units and re.search(r"\w", given.get(role, "")):
            advice = "give another with --units, or pass --columns lon=x,lat=y if these are degrees"
            raise CsmapError(f"{path}: the unit {show(given[role])} of column {role} is unknown: {advice}")
    header.columns.update({role: header.columns[role]._replace(unit=unit) for role, unit in units.items()})
    return True


def _rows(data: bytes, top: Line, header: Header, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number, and with a cell for every named column."""
    names, layout, delimiter = header.names, header.layout, top.delimiter
    data = data.replace(b"\t", b" ") if delimiter == " " else data
    stream = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    lines: Iterator[str] = itertools.islice(stream, top.number, None)
    if layout.tagged_rows:
        lines = (line if line.lstrip('" ').lower().startswith(names[0].lower()) else "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    width = max(place for place, name in enumerate(names, 1) if name.strip())
    needed = max((header.columns[role].place for role in POSITION if role in header.columns), default=0)
    odd, end = [], top.number
    try:
        for row in reader:
            line, end = end + 1, top.number + reader.line_num
            if end > line and any(cell.count(delimiter) >= width - 1 for cell in row):
                raise CsmapError(f"{path}, line {line}: a quote opens and swallows the rows below it")
            # An id such as #12 is no comment, and the first row may hold the units.
            comment = row and row[0][:1] == "#" and (len(row) == 1 or row[0].startswith("# "))
            if len(row) == width and row[needed] and not comment and row != names:
                yield line, row
            elif not "".join(row).strip() or row == names or (comment and line > top.number + 1):
                continue  # Joined files repeat the header.
            elif layout.tagged_rows:  # Loggers add unnamed columns, and stop in mid-line.
                yield line, row + [""] * (width - len(row))
            elif (step := layout.repeated) and len(row) > width:
                starts = range(width - step, len(row) - step + 1, step)
                yield from ((line, row[: width - step] + row[at : at + step]) for at in starts)
            elif (comment and len(row) != width) or (len(row) == 1 and not _DATA.search(row[0])):
                odd += [line] * (not comment)
            elif "".join(row[width:]).strip() or len(row) <= needed:
                hint = " (decimal commas need quotes, or semicolons between columns)" * (len(row) > width)
                cause = f"{len(row)} values, but the header has {width} columns"
                raise CsmapError(f"{path}, line {line}: {cause}{hint}")
            else:
                odd += [line] * (len(row) < width)
                yield line, row + [""] * (width - len(row))
    except csv.Error as error:
        raise CsmapError(f"{path}, line {end + 1}: {error}; is a quote left open?") from error
    if odd:
        warn(f"{path}: {len(odd)} line(s) end early or are not rows of the table (first: line {odd[0]})")
