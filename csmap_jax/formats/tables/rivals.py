"""Notices when a table holds a second position that disagrees with the one that is read."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import roughly_metres
from csmap_jax.formats.tables.columns import Pair, Schema, has_position, position_pairs
from csmap_jax.formats.tables.table import Table

_SAMPLE_ROWS = 2_000
_SAME_PLACE = 0.05  # metres
_SAME_SIZE = 0.1  # relative, between the extents of x, y and of latitude, longitude


def _taken(schema: Schema) -> Pair:
    columns = schema.columns
    geographic = not ("x" in columns and "y" in columns)
    return Pair(*(columns[role] for role in (("lat", "lon") if geographic else ("x", "y"))), geographic)


def rival_pairs(schema: Schema) -> list[Pair]:
    """The other pairs of columns named like a position. Empty if the user or the layout chose one."""
    if schema.chosen & {"x", "lat"} or not has_position(schema.columns):
        return []
    return [pair for pair in position_pairs(schema.names) if pair.first.place != _taken(schema).first.place]


def describe_rivals(table: Table) -> list[str]:
    """A warning for each other pair of columns that is a position too, and not the same one."""
    pairs = rival_pairs(table.schema)
    if not pairs or len(table) < 2:
        return []
    taken = _taken(table.schema)
    sample = table.filter(np.arange(len(table)) % (1 + len(table) // _SAMPLE_ROWS) == 0)
    messages = []
    for pair in pairs:
        try:
            both = np.hstack([_positions(sample, taken), _positions(sample, pair)])
        except CsmapError:  # Its cells are not numbers, or are out of range.
            continue
        both = both[np.isfinite(both).all(axis=1) & both[:, :2].any(axis=1) & both[:, 2:].any(axis=1)]
        if len(both) > 1 and (difference := _difference(both, taken.geographic, pair.geographic)):
            names = [f"{one.first.name.strip()}, {one.second.name.strip()}" for one in (taken, pair)]
            messages.append(
                f"positions are read from {names[0]}, but {names[1]} {difference}. "
                f"Choose with {pair.flag} or {taken.flag}"
            )
    return messages


def _positions(table: Table, pair: Pair) -> Float[np.ndarray, "rows 2"]:
    roles = ("lat", "lon") if pair.geographic else ("x", "y")
    columns = dict(zip(roles, (pair.first, pair.second), strict=True))
    return replace(table, schema=table.schema._replace(columns=columns)).positions()


def _difference(both: Float[np.ndarray, "rows 4"], taken_in_degrees: bool, rival_in_degrees: bool) -> str:
    """How the rival in the last two columns differs. Empty if it agrees, or is not a position at all."""

    def spread(points: np.ndarray) -> float:
        return float(np.median(np.hypot(*(points - np.median(points, axis=0)).T)))

    latitude = np.median(both[:, 1 if taken_in_degrees else 3])
    taken = roughly_metres(both[:, :2], latitude) if taken_in_degrees else both[:, :2]
    rival = roughly_metres(both[:, 2:], latitude) if rival_in_degrees else both[:, 2:]
    if taken_in_degrees != rival_in_degrees:
        sizes = [np.hypot(*points.std(axis=0)) for points in (taken, rival)]
        differs = rival_in_degrees and sizes[1] > 5 and abs(sizes[0] / sizes[1] - 1) > _SAME_SIZE
        return f"cover {sizes[1] / max(sizes[0], 1e-9):.3g} times the distance" if differs else ""
    distance = np.quantile(np.hypot(*(rival - taken).T), 0.9)
    moves_alike = spread(rival - taken) < spread(taken) / 2
    return f"give others, about {distance:.3g} m away" if moves_alike and distance > _SAME_PLACE else ""
