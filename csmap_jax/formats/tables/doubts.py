"""Tells the user how a table was read where the file does not say, and what makes its positions doubtful."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import roughly_metres
from csmap_jax.formats.parsing.cells import Cells
from csmap_jax.formats.parsing.values import some
from csmap_jax.formats.tables.columns import flag_for
from csmap_jax.formats.tables.reader import Table


def assumptions(table: Table) -> Iterator[str]:
    layout, settings, columns, assumed = table.header.layout, table.settings, table.header.columns, []
    if layout.headerless:
        places = {role: str(columns[role].place + 1) for role in ("x", "y", "time") if role in table}
        assumed.append(f"there is no header, so columns are taken as with {flag_for(places)}")
    if "x" in layout.units and settings.units == "auto":
        assumed.append(f"x and y are in {layout.units['x']} (or pass --units)")
    if "width" in table:
        assumed.append("x and y are a box's corner, so its centre is used (or pass --columns width=)")
    if layout.left_handed and settings.handedness == "auto" and "x" in table:
        assumed.append("its axes are left-handed, so y is negated (or pass --handedness)")
    if assumed:
        yield f"read as {layout.title}: {'; '.join(assumed)}"


def doubts(
    table: Table, xyz: Float[np.ndarray, "rows 3"], positions: Callable[[Mapping[str, Cells]], np.ndarray]
) -> Iterator[str]:
    """What other columns say against `xyz`. `positions` reads a pair of columns."""
    geographic = not ("x" in table and "y" in table)
    taken = {role: table[role].name for role in (("lat", "lon") if geographic else ("x", "y"))}
    for rival in table.rivals:
        names = {role: cells.name for role, cells in rival.items()}
        with contextlib.suppress(CsmapError):  # Its cells are not numbers, or are out of range.
            if fault := _difference(np.array([xyz[:, :2], positions(rival)]), (geographic, "lat" in rival)):
                sources = f"from {some([*taken.values()])}, but {some([*names.values()])} {fault}"
                yield f"positions are read {sources}. Choose with {flag_for(names)} or {flag_for(taken)}"
    if not np.isfinite(xyz[:, 2]).any() and re.search(r"\d", "".join(table["z"].text[:100])):
        yield f"{table['z'].name} does not hold plain numbers, so there are no heights"
    if not geographic and "z" in table and len(xyz := xyz[np.isfinite(xyz).all(axis=1)]):
        dx, dy, dz = np.ptp(np.quantile(xyz, [0.05, 0.95], axis=0), axis=0)
        if dz > max(20.0, 3 * dy, dx / 3):
            advice = f"try --columns y={table['z'].name},z={taken['y']}"
            yield f"z changes much more than y, so y looks like the height, as in a camera's axes: {advice}"


def _difference(both: Float[np.ndarray, "2 rows 2"], in_degrees: tuple[bool, bool]) -> str:
    """How the second positions differ from the first. Empty if they agree, or are not the vehicle's."""
    both = both[:, (np.isfinite(both).all(axis=2) & both.any(axis=2)).all(axis=0)]
    if both.shape[1] < 2 or in_degrees == (True, False):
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
