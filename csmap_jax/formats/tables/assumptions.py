"""Tells the user how a table was read, where the file itself does not say."""

from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.tables.rivals import describe_rivals
from csmap_jax.formats.tables.table import Table


def report_assumptions(table: Table, skipped: Skipped) -> dict[str, object]:
    """Warns of what was assumed and of rival positions, and returns the facts that `inspect` shows."""
    layout, settings, assumed = table.schema.layout, table.settings, []
    if table.schema.guessed:
        assumed.append(f"the columns are {' '.join(table.schema.names)} (or pass --columns x=1,y=2,time=3)")
    if layout.unit != "m" and settings.units == "auto" and not (table.geographic or table.columns["x"].unit):
        assumed.append(f"x and y are in {layout.unit} (or pass --units)")
    if "width" in table and "height" in table:
        assumed.append("x and y are a box's corner, so its centre is used (or pass --columns width=)")
    if table.left_handed and settings.handedness == "auto":
        assumed.append("y points down, so it is negated (or pass --handedness)")
    if assumed:
        skipped.note(f"read as {layout.title}: {'; '.join(assumed)}", table.path)
    for message in describe_rivals(table):
        skipped.note(message, table.path)
    return {
        "layout": layout.title,
        "columns": {role: column.name for role, column in table.columns.items()},
        "units": "degrees" if table.geographic else table.unit("x"),
        "handedness": "left" if table.left_handed else "right",
    }
