"""Tells the user how a table was read where the file does not say, and what makes its positions doubtful."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import roughly_metres
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.values import some
from csmap_jax.formats.tables.columns import Column, flag_for
from csmap_jax.formats.tables.table import Table


def check_table(table: Table, skipped: Skipped) -> dict[str, object]:
    """Notes the assumptions and doubts in `skipped`, and returns the facts that `inspect` shows."""
    layout, settings, columns = table.header.layout, table.settings, table.columns
    assumed = []
    if layout.headerless:
        places = ",".join(f"{role}={columns[role].place + 1}" for role in ("x", "y", "time") if role in table)
        assumed.append(f"there is no header, so columns are taken as with --columns {places}")
    if "x" in layout.units and settings.units == "auto":
        assumed.append(f"x and y are in {layout.units['x']} (or pass --units)")
    if "width" in table:
        assumed.append("x and y are a box's corner, so its centre is used (or pass --columns width=)")
    if table.left_handed and settings.handedness == "auto":
        assumed.append("its axes are left-handed, so y is negated (or pass --handedness)")
    if assumed:
        skipped.note(f"read as {layout.title}: {'; '.join(assumed)}", table.path)
    for doubt in _doubts(table.filter(np.arange(len(table)) % (1 + len(table) // 2000) == 0)):
        skipped.note(doubt, table.path)
    used = {column.place for column in columns.values()}
    unused = [name for place, name in enumerate(table.header.names) if place not in used and name.strip("- ")]
    return {
        "layout": layout.title,
        "columns": {role: column.name for role, column in columns.items()},
        "units": "degrees" if table.geographic else table.unit_of("x"),
        "handedness": "left" if table.left_handed else "right",
        "unused": unused or None,
    }


def _doubts(table: Table) -> Iterator[str]:
    taken = {role: table.columns[role] for role in (("lat", "lon") if table.geographic else ("x", "y"))}
    for rival in table.header.rivals:
        with contextlib.suppress(CsmapError):  # Its cells are not numbers, or are out of range.
            if difference := _difference(table, taken, rival):
                names = [[one.name.strip() for one in pair.values()] for pair in (taken, rival)]
                advice = f"Choose with {flag_for(rival)} or {flag_for(taken)}"
                yield f"positions are read from {some(names[0])}, but {some(names[1])} {difference}. {advice}"
    xyz = np.column_stack([table.positions(), table.heights()])
    if not table.geographic and len(xyz := xyz[np.isfinite(xyz).all(axis=1)]):
        dx, dy, dz = np.ptp(np.quantile(xyz, [0.05, 0.95], axis=0), axis=0)
        if "z" in table and dz > max(20.0, 3 * dy, dx / 3):
            advice = f"try --columns y={table.columns['z'].name.strip()},z={table.columns['y'].name.strip()}"
            yield f"z changes much more than y, so y looks like the height, as in a camera's axes: {advice}"


def _difference(table: Table, *pairs: dict[str, Column]) -> str:
    """How the second pair of columns differs from the first. Empty if it agrees, or is not a position."""
    in_degrees, header = ["lat" in pair for pair in pairs], table.header
    both = np.array([replace(table, header=header._replace(columns=pair)).positions() for pair in pairs])
    both = both[:, (np.isfinite(both).all(axis=2) & both.any(axis=2)).all(axis=0)]
    if both.shape[1] < 2 or in_degrees == [True, False]:
        return ""
    for index in np.flatnonzero(in_degrees):
        both[index] = roughly_metres(both[index], np.median(both[-1, :, 1]))
    taken, rival = both @ [1, 1j]
    if not taken.std() or rival.std() < min(5.0, taken.std() / 2):  # a velocity, an error or a goal
        return ""
    direct, mirrored = (abs(np.corrcoef(one, rival)[0, 1]) for one in (taken, taken.conj()))
    if max(direct, mirrored) < 0.99 and not in_degrees[1]:  # It does not move with the vehicle.
        return ""
    if abs(taken.std() / rival.std() - 1) > 0.1:
        return f"cover {rival.std() / taken.std():.3g} times the distance"
    if 1 - direct > max(9 * (1 - mirrored), 5e-5):
        return "are their mirror image (see --handedness)"
    gap = np.quantile(np.abs(rival - taken), 0.9)
    return f"give others, about {gap:.3g} m away" if in_degrees[0] == in_degrees[1] and gap > 0.05 else ""
