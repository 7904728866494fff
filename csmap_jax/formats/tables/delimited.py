"""Splits the rows of delimited text into columns."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.tables.header import DATA_LINE, Header
from csmap_jax.formats.tables.numbers import decimal_mark

_BATCH_ROWS = 2_000


def read_cells(
    data: bytes, header: Header, places: list[int], path: Path
) -> tuple[dict[int, pa.Array], np.ndarray, str]:
    """The columns at `places` as text, the line number of each row, and the decimal mark if one shows."""
    chunks: dict[int, list[pa.Array]] = {place: [] for place in places}
    lines: list[np.ndarray] = []
    mark = ""
    for numbers, rows in _batches(_rows(data, header, path)):
        if not lines:
            mark = decimal_mark(cell for row in rows[:500] for cell in row)
        lines.append(np.array(numbers, np.int64))
        for place, parts in chunks.items():
            parts.append(pa.array([row[place] for row in rows], pa.large_string()))
    return {place: pa.concat_arrays(parts) for place, parts in chunks.items()}, np.concatenate(lines), mark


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
    data = data.replace(b"\t", b" ") if header.delimiter == " " else data
    stream = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    for _ in range(header.line):
        stream.readline()
    names, columns, layout = header.schema.names, header.schema.columns, header.schema.layout
    tag = re.compile(rf'[" ]*{re.escape(names[0])}\b' if layout.tagged_rows else "", re.IGNORECASE)
    wanted = (line if tag.match(line) else "\n" for line in stream) if layout.tagged_rows else stream
    reader = csv.reader(wanted, delimiter=header.delimiter, skipinitialspace=True)
    width = max(place for place, name in enumerate(names, 1) if name.strip())
    position = [columns[role].place for role in ("x", "y", "lat", "lon") if role in columns] or [0]
    repeated = layout.repeated
    short, notes, end = [], [], header.line
    try:
        for row in reader:
            line, end = end + 1, header.line + reader.line_num
            if end > line and any(cell.count(header.delimiter) >= width - 1 for cell in row):
                raise CsmapError(f"{path}, line {line}: a quote opens and swallows the rows below it")
            # Blank rows, comments, units, and the header again where files were joined.
            if not "".join(row).strip() or row in (names, header.units) or _is_comment(row):
                continue
            if layout.tagged_rows:  # Loggers add columns that they do not name, and stop in mid-line.
                row = (row + [""] * width)[:width]
            if repeated and len(row) > width:
                head, starts = (
                    row[: width - repeated],
                    range(width - repeated, len(row) - repeated + 1, repeated),
                )
                yield from ((line, head + row[start : start + repeated]) for start in starts)
                continue
            if len(row) != width:
                if (
                    len(row) == 1
                    and not DATA_LINE.match(row[0])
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
    """Whether a row is a comment. One that starts with an id such as #12 is not."""
    return row[0].startswith("#") and (len(row) == 1 or row[0].startswith("# "))
