"""Delimited text: its header, or the names of its columns if it has none, and its rows."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.tables.columns import POSITION, assign_roles, layout_of

_is_number = re.compile(r"\s*[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*").fullmatch
_has_no_word = re.compile(r"(?=\D*\d)[\W\deE]+").fullmatch  # a number, however it is typed
_DATA = re.compile(r"^[-\d.\s]*$|\d\s*[,;\t|]\s*-?\d")  # a damaged row, rather than a note
_NGSIM = "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y - - v_Class"
_DELIMITERS = ";\t,| "  # by preference, since commas and spaces also occur within names and numbers
_SNIFFER = csv.Sniffer()
_SNIFFER.preferred = list(_DELIMITERS)

Needs = Callable[[Collection[str]], bool]  # whether a table with these roles is the wanted one


class Line(NamedTuple):
    number: int
    delimiter: str
    cells: list[str]
    title: str = ""  # of a layout without a header, whose names these are


def early_lines(text: str) -> Iterator[Line]:
    """Those of the first hundred lines that have several cells."""
    for number, line in enumerate(itertools.islice(io.StringIO(text, None), 100), 1):
        line = line.strip("# \n")[:65536]
        if (
            sum(not _is_number(word) for word in line.split()) < 2
        ):  # Aligned numbers may mix tabs with spaces.
            line = line.expandtabs() if " " in line else line
        try:
            delimiter = _SNIFFER.sniff(re.sub('"[^"]*"?|\'', "_", line[:500]), _DELIMITERS).delimiter
        except csv.Error:
            continue
        cells = csv.reader([line.rstrip(delimiter)], delimiter=delimiter, skipinitialspace=True)
        yield Line(number, delimiter, next(cells))


def find_header(text: str, asked: Sequence[str], needs: Needs) -> Line | None:
    """The line above the rows that names the most columns. Earlier lines are titles."""
    headers, rows = dict[int, Line](), []
    for line in early_lines(text):
        numbered = [str(place) for place in range(1, len(line.cells) + 1)]
        if any(pair.partition("=")[2].strip() in numbered for pair in asked):
            roles = assign_roles(numbered, asked)
            if needs(roles) and all(_is_number(line.cells[roles[one]]) for one in POSITION if one in roles):
                return Line(line.number - 1, line.delimiter, numbered)
        elif headers and any(map(_is_number, line.cells)):
            break
        elif 2 * sum(map(bool, map(_has_no_word, line.cells))) > len(line.cells):
            rows.append(line)  # A damaged first row must not pass for a title.
        elif needs(roles := assign_roles(line.cells, asked)):
            headers.setdefault(len(roles), line)
    if headers:
        return headers[max(headers)]
    alike = (row.cells for row in rows if len(row.cells) == len(rows[0].cells))
    sound = [cells for cells in alike if all(map(_is_number, cells))]
    sound = [[cell.replace(",", ".").replace("\u2212", "-") for cell in cells] for cells in sound]
    if len(sound) >= 5 and (known := _headerless(np.array(sound, float))):
        return Line(rows[0].number - 1, rows[0].delimiter, known[1].split(), known[0])
    return None


@np.errstate(all="ignore")
def _headerless(sample: Float[np.ndarray, "rows columns"]) -> tuple[str, str] | None:
    """The title and column names of a known layout, from the number of columns and one check."""
    width = sample.shape[1]
    if width == 8 and np.allclose(np.linalg.norm(sample[:, 4:], axis=1), 1, atol=0.01):
        return "TUM trajectory", "time x y z qx qy qz qw"
    if width == 12 and np.allclose(np.linalg.norm(sample[:, :3], axis=1), 1, atol=0.01):
        return "KITTI odometry", "r11 r12 r13 x r21 r22 r23 down r31 r32 r33 y"  # a camera's 3x4 pose
    if width in (18, 24) and (np.floor(np.log10(sample[:, 3])) == 12).all():
        return "NGSIM", _NGSIM + " -" * (width - 11)
    if width != 3:
        return None
    # Of three columns, the time rises. If both outer ones do, it has epoch times, much more even steps, or
    # another number of decimals than the middle one, which is a coordinate in either order.
    steps = np.diff(sample, axis=0)
    rising = (steps >= 0).all(axis=0) & ((steps > 0).mean(axis=0) >= 0.8)
    uneven = np.abs(steps / np.median(steps, axis=0) - 1).mean(axis=0) + 1e-4
    decimals = sum((sample.round(count) != sample).any(axis=0) for count in range(9))
    odd = (decimals != np.take(decimals, 1)) & steps[:, 1].any()
    for clue in (rising, sample[0] > limits.WORLD_METRES, 2 * uneven < uneven[::-1], odd):
        if clue[0] != clue[2] and rising[0 if clue[0] else 2]:
            return ("time x y",) * 2 if clue[0] else ("x y time",) * 2
    return None


def rows_below(header: Line, needed: int, data: bytes, path: Path) -> Iterator[list[str]]:
    """Each row's cells and line number. A row may end early, but not before the place `needed`."""
    width, step, odd = len(header.cells), layout_of(header.cells).repeated, []
    cut_off = not data.endswith((b"\n", b"\r")) and data.count(b"\n") + 1  # where a logger may have stopped
    for line, row in _split(header, data, path):
        # An id such as #12 is no comment, and the first row may hold the units.
        comment = row[0][:1] == "#" and (len(row) == 1 or row[0][1:2] in ("", " "))
        if row[:width] == header.cells or (comment and (len(row) != width or line > header.number + 1)):
            continue
        if len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
            yield [*row[:width], str(line)]
        elif step and len(row) > width:
            starts = range(width - step, len(row) - step + 1, step)
            yield from ([*row[: width - step], *row[at : at + step], str(line)] for at in starts)
        elif needed + (line == cut_off) < len(row) < width:
            odd.append(line)
            yield [*row, *[""] * (width - len(row)), str(line)]
        elif (len(row) == 1 and not _DATA.search(row[0])) or (len(row) < width and line == cut_off):
            odd.append(line)
        else:
            hint = " (decimal commas need quotes, or semicolons between columns)" * (len(row) > width)
            raise CsmapError(f"{path}, line {line}: {len(row)} values, but the header has {width}{hint}")
    if odd:
        warn(f"{path}: {len(odd)} line(s) end early or are not rows of the table (first: line {odd[0]})")


def _split(header: Line, data: bytes, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and cells of each line below the header that is not blank."""
    lines: Iterator[str] = itertools.islice(io.TextIOWrapper(io.BytesIO(data), "utf-8"), header.number, None)
    lines = map(str.expandtabs, lines) if header.delimiter == " " else lines
    reader, end = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True), header.number
    try:
        for row in reader:
            line, end = end + 1, header.number + reader.line_num
            if end > line and any(cell.count(header.delimiter) >= len(header.cells) - 1 for cell in row):
                raise CsmapError(f"{path}, line {line}: a quote opens and swallows the rows below it")
            if "".join(row).strip():
                yield line, row
    except csv.Error as error:
        raise CsmapError(f"{path}, line {end + 1}: {error}; is a quote left open?") from error
