"""Finds the header of delimited text, or names the columns of text that has none."""

import csv
import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import FileSettings
from csmap_jax.formats import limits
from csmap_jax.formats.tables.columns import POSITION, Header, assign_roles, has_position

NUMBER = re.compile(r"\s*[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_NGSIM = "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y - - v_Class"
_DELIMITERS = ";\t,| "  # by preference, since commas and spaces also occur within names and numbers
_SNIFFER = csv.Sniffer()
_SNIFFER.preferred = list(_DELIMITERS)

Needs = Callable[[Collection[str]], bool]  # whether a table with these roles is the wanted one


class Line(NamedTuple):
    number: int
    delimiter: str
    cells: list[str]


def early_lines(text: str) -> Iterator[Line]:
    """Those of the first hundred lines that have several cells."""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text, maxsplit=100)[:100], 1):
        line = line.lstrip("# ").replace("\0", "")[:65536]
        try:
            delimiter = _SNIFFER.sniff(re.sub('"[^"]*"?|\'', "_", line[:500]).rstrip(), _DELIMITERS).delimiter
        except csv.Error:
            continue
        yield Line(number, delimiter, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))


def find_header(text: str, settings: FileSettings, needs: Needs = has_position) -> tuple[Line, Header] | None:
    """The early line that names a position and the most other columns. Lines above it are titles."""
    by_number = any(pair.partition("=")[2].strip().isdecimal() for pair in settings.columns)
    found: list[tuple[Line, Header]] = []
    numeric: list[Line] = []
    for line in early_lines(text):
        is_spaced = line.delimiter in " \t" and "" not in line.cells[:-1]
        cells = " ".join(line.cells).split() if is_spaced else line.cells
        if found and (line.number > found[0][0].number + 5 or NUMBER.fullmatch(cells[0])):
            break
        if by_number:  # The rows start at the first line with numbers in those places.
            header = assign_roles([str(place + 1) for place in range(len(cells))], settings)
            places = [one.place for role, one in header.columns.items() if role in POSITION]
            if has_position(header.columns) and all(NUMBER.fullmatch(cells[place]) for place in places):
                return _above(line, cells), header
        elif 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in cells) > len(cells):
            numeric.append(_above(line, cells))  # A damaged first row must not pass for a title.
        elif needs((header := assign_roles(line.cells, settings)).columns):
            found.append((line, header))
    if found:
        return max(found, key=lambda pair: len(pair[1].columns))
    whole = [line.cells for line in numeric if all(map(NUMBER.fullmatch, line.cells))]
    rows = [[cell.replace(",", ".").replace("\u2212", "-") for cell in cells] for cells in whole]
    sample = np.array([row for row in rows if len(row) == len(rows[0])], float)
    if len(sample) >= 5 and (known := _headerless(sample)):
        header = assign_roles(known[1].split(), settings)
        layout = header.layout._replace(title=known[0], headerless=True)
        top = next(line for line in numeric if len(line.cells) == len(rows[0]))
        return (top, header._replace(layout=layout)) if needs(header.columns) else None
    return None


def _above(row: Line, cells: list[str]) -> Line:
    """Where the header of this first row would be. Tabs may be mixed with spaces."""
    return Line(row.number - 1, " " if len(cells) > len(row.cells) else row.delimiter, cells)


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
