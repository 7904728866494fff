"""Finds the delimiter and the header of delimited text, or the layout of text that has no header."""

import csv
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing.values import show, some
from csmap_jax.formats.tables.columns import Schema, find_schema, has_position, position_pairs, unit_of
from csmap_jax.formats.tables.layouts import HEADERLESS, Headerless

DELIMITERS = ",;\t| "
DATA_LINE = re.compile(r"""[\s"']*-?\d[^a-zA-Z]*[,;\t|]""")
_SEARCHED_LINES = 100
_LEAST_HEADERLESS_ROWS = 5
_NUMBER = re.compile(r"\s*[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")

Needs = Callable[[Collection[str]], bool]  # whether a table with these roles is the wanted one


class Header(NamedTuple):
    line: int  # the rows start below it
    delimiter: str
    schema: Schema
    units: list[str] | None = None  # the row of units below the names, if there is one


def find_header(text: str, settings: FileSettings, needs: Needs = has_position) -> Header | None:
    """The early line that names a position and the most other columns. Lines above it are titles."""
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=_SEARCHED_LINES)[:_SEARCHED_LINES]
    best = None
    for number, line in enumerate(lines, 1):
        if best and (number > best.line + 5 or DATA_LINE.match(line)):
            break
        for delimiter in (mark for mark in DELIMITERS if mark in line and not _is_numbers(line, mark)):
            schema = find_schema(_cells(line, delimiter), settings)
            if needs(schema.columns) and (best is None or len(schema.columns) > len(best.schema.columns)):
                best = Header(number, delimiter, schema)
    if by_number := _by_number(lines, settings):
        return by_number
    return _with_units(best, lines[best.line :], settings) if best else _headerless(lines, settings)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ") if delimiter == " " else line
    return next(csv.reader([line.lstrip("# ")[:65536]], delimiter=delimiter, skipinitialspace=True), [])


def _is_numbers(line: str, delimiter: str) -> bool:
    cells = _cells(line.strip(), delimiter)
    return len(cells) > 1 and all(map(_NUMBER.fullmatch, cells))


def _with_units(header: Header, below: list[str], settings: FileSettings) -> Header:
    """Applies a row of units, if that is the first row."""
    cells = _cells(next((line for line in below if line.strip()), ""), header.delimiter)
    columns = header.schema.columns
    given = {role: cells[column.place] for role, column in columns.items() if column.place < len(cells)}
    units = {role: unit for role, text in given.items() if (unit := unit_of(role, text))}
    if not units or any(_NUMBER.fullmatch(given.get(role, "")) for role in ("x", "y", "lat", "lon")):
        return header
    for role in ("x", "y") if settings.units == "auto" else ():
        if role not in units and re.search(r"\w", given.get(role, "")):
            raise CsmapError(
                f"the unit {show(given[role])} of column {columns[role].name} is not one that csmap "
                "knows: give another with --units, or pass --columns lon=x,lat=y if these are degrees"
            )
    columns = {role: column._replace(unit=units.get(role, column.unit)) for role, column in columns.items()}
    return header._replace(schema=header.schema._replace(columns=columns), units=cells)


def _by_number(lines: list[str], settings: FileSettings) -> Header | None:
    """For `--columns x=1,y=2`. The rows start at the first line with numbers in those places."""
    if not any(pair.partition("=")[2].strip().isdecimal() for pair in settings.columns):
        return None
    for number, line in enumerate(lines):
        for delimiter in (mark for mark in ";\t|, " if mark in line and not line.startswith("#")):
            cells = _cells(line.strip(), delimiter)
            schema = find_schema([str(place + 1) for place in range(len(cells))], settings)
            places = [schema.columns[role].place for role in {"x", "y", "lat", "lon"} & schema.columns.keys()]
            if has_position(schema.columns) and all(_NUMBER.fullmatch(cells[place]) for place in places):
                return Header(number, delimiter, schema)
    return None


def _headerless(lines: list[str], settings: FileSettings) -> Header | None:
    rows = [line.strip() for line in lines if line.strip(DELIMITERS) and not line.startswith("#")]
    delimiter = next((mark for mark in ";\t|, " if rows and _is_numbers(rows[0], mark)), None)
    if delimiter is None:
        return None
    cells = [_cells(row, delimiter) for row in rows if _is_numbers(row, delimiter)]
    cells = [row for row in cells if len(row) == len(cells[0])]
    sample = np.array([[float(c.replace(",", ".").replace("\u2212", "-")) for c in row] for row in cells])
    for layout in HEADERLESS if len(sample) >= _LEAST_HEADERLESS_ROWS else ():
        if _fits(layout, sample):
            schema = find_schema(layout.names.split(), settings)
            titled = schema._replace(layout=replace(schema.layout, title=layout.title), guessed=True)
            return Header(0, delimiter, titled) if has_position(schema.columns) else None
    return None


def _fits(layout: Headerless, sample: Float[np.ndarray, "rows columns"]) -> bool:
    if sample.shape[1] != len(layout.names.split()):
        return False
    with np.errstate(all="ignore"):
        if layout.clock is not None:
            return _clock_column(sample) == layout.clock
        if layout.epoch_ms is not None:
            return bool((np.floor(np.log10(sample[:, layout.epoch_ms])) == 12).all())
        return bool(np.allclose(np.linalg.norm(sample[:, layout.unit_vector], axis=1), 1, atol=0.01))


def _clock_column(sample: Float[np.ndarray, "rows 3"]) -> int | None:
    """Whether the time is in column 0 or 2. None if the numbers do not show it.

    A time rises. If both columns do, it is the one with epoch times, with much more even steps, or with
    another number of decimals than the middle column, which is a coordinate in either order.
    """
    steps = np.diff(sample, axis=0)
    rising = (steps >= 0).all(axis=0) & ((steps > 0).mean(axis=0) >= 0.8)
    unevenness = np.abs(steps / np.median(steps, axis=0) - 1).mean(axis=0) + 1e-4
    decimals = sum((sample.round(count) != sample).any(axis=0) for count in range(9))
    for clue in (
        rising,
        sample[0] > limits.WORLD_METRES,
        2 * unevenness < unevenness[::-1],
        (decimals != np.take(decimals, 1)) & steps[:, 1].any(),
    ):
        if clue[0] != clue[2] and rising[place := 0 if clue[0] else 2]:
            return place
    return None


def describe_columns(names: list[str]) -> str:
    """For a refusal: the columns that a table has, and the flag that would make it readable."""
    if sum(bool(_NUMBER.fullmatch(name)) for name in names) > 1:
        return (
            f"{len(names)} columns with no header: number them, as in --columns x=1,y=2,time=3 or lat=1,lon=2"
        )
    if {"geometry", "wkt", "geom"} & {name.strip().lower() for name in names}:
        return "a table with a geometry column: save it as GeoJSON or a GeoPackage, or add columns x and y"
    flag = next((pair.flag for pair in position_pairs(names)), "--columns x=NAME,y=NAME,time=NAME,id=NAME")
    return f"a table with the columns {some([name[:40] for name in names], 12)}: try {flag}"


def likely_names(text: str) -> list[str]:
    """The cells of the first line that splits into about as many as the early lines mostly do."""
    lines = [line for line in text.splitlines()[:20] if line.strip("# ")]
    for delimiter in DELIMITERS:
        rows = [_cells(line.strip(), delimiter) for line in lines]
        if rows and (width := np.median([len(row) for row in rows])) > 1:
            return next(row for row in rows if len(row) >= width)
    return []
