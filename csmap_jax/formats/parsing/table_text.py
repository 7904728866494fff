"""Delimited text: finds the header and the delimiter, and splits the rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.columns import Column, find_columns, has_position
from csmap_jax.formats.parsing.table_numbers import decimal_mark
from csmap_jax.formats.parsing.text import read_utf8

_TITLE_LINES = 100
_BATCH_ROWS = 2_000
_DATA_LINE = re.compile(r"""[\s"']*-?\d[^a-zA-Z]*[,;\t|]""")


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    columns: dict[str, Column]


def find_header(text: str, settings: FileSettings) -> Header | None:
    """The early line that names a position and the most other columns. What is above it is a title."""
    best = None
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text, maxsplit=_TITLE_LINES)[:_TITLE_LINES], 1):
        if best and (number > best.line + 5 or _DATA_LINE.match(line)):
            break
        for delimiter in (mark for mark in ",;\t| " if mark in line):
            names = next(
                csv.reader([line.lstrip("# ")[:65536]], delimiter=delimiter, skipinitialspace=True), []
            )
            columns = find_columns(names, settings)
            if has_position(columns) and (best is None or len(columns) > len(best.columns)):
                best = Header(number, delimiter, names, columns)
    return best


def read_cells(path: Path, settings: FileSettings) -> tuple[Header, dict[str, pa.Array], np.ndarray, str]:
    """The header, each known column as text, the line of each row, and the decimal mark if one shows."""
    data = read_utf8(path, settings.encoding)
    header = find_header(data[: 2**18].decode(errors="replace"), settings)
    if header is None:
        raise CsmapError(f"{path}: no line names the columns x and y, or lat and lon (see --columns)")
    chunks: dict[str, list[pa.Array]] = {role: [] for role in header.columns}
    lines: list[np.ndarray] = []
    mark = ""
    for numbers, rows in _batches(_rows(data, header, path)):
        if not lines:
            mark = decimal_mark(cell for row in rows[:500] for cell in row)
        lines.append(np.array(numbers, np.int64))
        for role, column in header.columns.items():
            chunks[role].append(pa.array([row[column.place] for row in rows], pa.large_string()))
    cells = {role: pa.concat_arrays(parts) for role, parts in chunks.items()}
    return header, cells, np.concatenate(lines), mark


def _batches(rows: Iterable[tuple[int, list[str]]]) -> Iterator[tuple[list[int], list[list[str]]]]:
    numbers, batch = [], []
    for number, row in rows:
        numbers.append(number)
        batch.append(row)
        if len(batch) == _BATCH_ROWS:
            yield numbers, batch
            numbers, batch = [], []
    yield numbers, batch


def _rows(data: bytes, header: Header, path: Path) -> Iterator[tuple[int, list[str]]]:
    stream = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    for _ in range(header.line):
        stream.readline()
    reader = csv.reader(stream, delimiter=header.delimiter, skipinitialspace=True)
    width = max(place for place, name in enumerate(header.names, 1) if name.strip())
    position = [header.columns[role].place for role in ("x", "y", "lat", "lon") if role in header.columns]
    short, notes, end = [], [], header.line
    try:
        for row in reader:
            line, end = end + 1, header.line + reader.line_num
            if end > line and any(cell.count(header.delimiter) >= width - 1 for cell in row):
                raise CsmapError(f"{path}, line {line}: a quote opens and swallows the rows below it")
            # Blank rows, comments, and the header again where files were joined.
            if not "".join(row).strip() or row == header.names or _is_comment(row):
                continue
            if len(row) != width:
                if (
                    len(row) == 1
                    and not _DATA_LINE.match(row[0])
                    and len(re.findall("[,;\t|]", row[0])) < width - 1
                ):
                    notes.append(line)
                    continue
                if "".join(row[width:]).strip() or len(row) <= max(position):
                    cause = f"{len(row)} values, but the header has {width} columns"
                    hint = " (decimal commas need quotes, or semicolons between columns)"
                    raise CsmapError(f"{path}, line {line}: {cause}{hint * (len(row) > width)}")
                if len(row) < width:
                    short.append(line)
                    row += [""] * (width - len(row))
            yield line, row
    except csv.Error as error:
        raise CsmapError(f"{path}, line {end + 1}: {error}; is a quote left open?") from error
    if short:
        warn(f"{path}: {len(short)} row(s) end early and were filled with blanks (first: line {short[0]})")
    if notes:
        warn(f"{path}: skipped {len(notes)} line(s) that are not rows of the table (first: line {notes[0]})")


def _is_comment(row: list[str]) -> bool:
    """An id such as #12 is not one."""
    return row[0].startswith("#") and (len(row) == 1 or row[0].startswith("# "))
