"""Splits delimited text into rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.values import show
from csmap_jax.formats.tables.columns import POSITION, Header, unit_of
from csmap_jax.formats.tables.headers import NUMBER, Line

Rows = Iterator[tuple[int, list[str]]]  # each with its line number, and a cell for every named column
_DATA = re.compile(r"^[-\d.\s]*$|\d\s*[,;\t|]\s*-?\d")  # a damaged row, rather than a note


def rows_below(top: Line, header: Header, data: bytes, path: Path) -> Rows:
    """The rows of the table, without blank lines, comments and the headers of joined files."""
    names, step, odd = header.names, header.layout.repeated, []
    width = max(place for place, name in enumerate(names, 1) if name.strip())
    needed = max((header.columns[role].place for role in POSITION if role in header.columns), default=0)
    for line, row in _split(top, header, data, path):
        # An id such as #12 is no comment, and the first row may hold the units.
        comment = row and row[0][:2] == "# " and (line > top.number + 1 or len(row) != width)
        if len(row) == width and row[needed] and not comment and row != names:
            yield line, row
        elif comment or row == names or not "".join(row).strip():
            continue
        elif header.layout.tagged_rows:  # Loggers add unnamed columns, and stop in mid-line.
            yield line, row + [""] * (width - len(row))
        elif step and len(row) > width:
            starts = range(width - step, len(row) - step + 1, step)
            yield from ((line, row[: width - step] + row[at : at + step]) for at in starts)
        elif len(row) == 1 and (row[0].startswith("#") or not _DATA.search(row[0])):
            odd += [line] * (not row[0].startswith("#"))
        elif "".join(row[width:]).strip() or len(row) <= needed:
            hint = " (decimal commas need quotes, or semicolons between columns)" * (len(row) > width)
            cause = f"{len(row)} values, but the header has {width} columns"
            raise CsmapError(f"{path}, line {line}: {cause}{hint}")
        else:
            odd += [line] * (len(row) < width)
            yield line, row + [""] * (width - len(row))
    if odd:
        warn(f"{path}: {len(odd)} line(s) end early or are not rows of the table (first: line {odd[0]})")


def _split(top: Line, header: Header, data: bytes, path: Path) -> Rows:
    data, tag = data.replace(b"\t", b" ") if top.delimiter == " " else data, header.names[0].lower()
    lines: Iterator[str] = itertools.islice(io.TextIOWrapper(io.BytesIO(data), "utf-8"), top.number, None)
    if header.layout.tagged_rows:
        lines = (line if line.lstrip('" ').lower().startswith(tag) else "\n" for line in lines)
    reader, end = csv.reader(lines, delimiter=top.delimiter, skipinitialspace=True), top.number
    try:
        for row in reader:
            line, end = end + 1, top.number + reader.line_num
            if end > line and any(cell.count(top.delimiter) >= len(header.names) - 1 for cell in row):
                raise CsmapError(f"{path}, line {line}: a quote opens and swallows the rows below it")
            yield line, row
    except csv.Error as error:
        raise CsmapError(f"{path}, line {end + 1}: {error}; is a quote left open?") from error


def apply_units(header: Header, row: list[str], path: Path, settings: FileSettings) -> bool:
    """Whether this is a row of units, which the header's columns then get."""
    given = {role: row[column.place] for role, column in header.columns.items()}
    units = {role: unit for role, text in given.items() if (unit := unit_of(role, text))}
    if not units or any(NUMBER.fullmatch(given.get(role, "")) for role in POSITION):
        return False
    for role in ("x", "y"):
        if settings.units == "auto" and role not in units and re.search(r"\w", given.get(role, "")):
            advice = "give another with --units, or pass --columns lon=x,lat=y if these are degrees"
            raise CsmapError(f"{path}: the unit {show(given[role])} of column {role} is unknown: {advice}")
    header.columns.update({role: header.columns[role]._replace(unit=unit) for role, unit in units.items()})
    return True
