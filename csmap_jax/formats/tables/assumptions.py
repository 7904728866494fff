"""Tells the user how a table was read, where the file itself does not say."""

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.tables.rivals import describe_rivals
from csmap_jax.formats.tables.table import Table

_EARTH_RADII = (6.35e6, 6.39e6)  # metres
_LEAST_CLIMB = 20.0  # metres of change in z, below which it may be a height however short the track is


def report_assumptions(table: Table, skipped: Skipped) -> dict[str, object]:
    """Warns of what was assumed and of doubtful positions, and returns the facts that `inspect` shows."""
    layout, settings, columns = table.schema.layout, table.settings, table.columns
    assumed = [layout.caveat] if layout.caveat else []
    if table.schema.guessed:
        places = ",".join(f"{role}={columns[role].place + 1}" for role in ("x", "y", "time") if role in table)
        assumed.append(f"there is no header, so columns are taken as with --columns {places}")
    if layout.unit != "m" and settings.units == "auto" and not (table.geographic or columns["x"].unit):
        assumed.append(f"x and y are in {layout.unit} (or pass --units)")
    if "width" in table and "height" in table:
        assumed.append("x and y are a box's corner, so its centre is used (or pass --columns width=)")
    if table.left_handed and settings.handedness == "auto":
        assumed.append("its axes are left-handed, so y is negated (or pass --handedness)")
    if assumed:
        skipped.note(f"read as {layout.title}: {'; '.join(assumed)}", table.path)
    for message in filter(None, (*describe_rivals(table), _off_the_ground(table))):
        skipped.note(message, table.path)
    return {
        "layout": layout.title,
        "columns": {role: column.name for role, column in columns.items() if role not in ("z", "ns", "ew")},
        "units": "degrees" if table.geographic else table.unit_of("x"),
        "handedness": "left" if table.left_handed else "right",
    }


def _off_the_ground(table: Table) -> str:
    """A warning if z shows that x and y do not span the ground. Otherwise empty."""
    if table.geographic or "y" in table.schema.chosen or "z" not in table:
        return ""
    sample = table.sample()
    try:
        xyz = np.column_stack([sample.numbers(role) for role in "xyz"])
    except CsmapError:  # z is not needed, so it may hold anything.
        return ""
    xyz = xyz[np.isfinite(xyz).all(axis=1)]
    if not len(xyz):
        return ""
    low, middle, high = np.quantile(xyz, [0.05, 0.5, 0.95], axis=0)
    dx, dy, dz = high - low
    if _EARTH_RADII[0] < np.linalg.norm(middle) < _EARTH_RADII[1] and abs(middle[2]) > 1e5:
        return "x, y and z look Earth-centred (ECEF), which distorts the map: convert them to lat and lon"
    if dz > max(_LEAST_CLIMB, 3 * dy, dx / 3):
        return (
            "z changes much more than y, so y looks like the height, as in a camera's axes or Unity's: "
            f"try --columns y={table.columns['z'].name.strip()}"
        )
    return ""
