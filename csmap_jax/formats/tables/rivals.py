"""Notices when a table holds a second position that disagrees with the one that is read."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import roughly_metres
from csmap_jax.formats.tables.columns import Pair, Schema, has_position, position_pairs
from csmap_jax.formats.tables.table import Table

_SAME_PLACE = 0.05  # metres
_LEAST_SIZE = 5.0  # metres; a smaller spread may be a velocity or an error
_SAME_SIZE = 0.1  # relative, between the extents of two pairs


def _taken(schema: Schema) -> Pair:
    columns = schema.columns
    geographic = not ("x" in columns and "y" in columns)
    first, second = ("lat", "lon") if geographic else ("x", "y")
    return Pair(columns[first], columns[second], geographic)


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
    sample = table.sample()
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
    latitude = np.median(both[:, 1 if taken_in_degrees else 3])
    taken, rival = (
        (roughly_metres(points, latitude) if in_degrees else points) @ [1, 1j]
        for points, in_degrees in ((both[:, :2], taken_in_degrees), (both[:, 2:], rival_in_degrees))
    )
    size, rival_size = taken.std(), rival.std()
    if not size or (taken_in_degrees and not rival_in_degrees):
        return ""
    direct, mirrored = _misfit(taken, rival), _misfit(taken.conj(), rival)
    is_position = rival_size > _LEAST_SIZE and (rival_in_degrees or min(direct, mirrored) < rival_size / 10)
    if is_position and abs(size / rival_size - 1) > _SAME_SIZE:
        return f"cover {rival_size / size:.3g} times the distance"
    if is_position and direct > max(3 * mirrored, rival_size / 100):
        return "are their mirror image (see --handedness)"
    gap = rival - taken
    distance = np.quantile(np.abs(gap), 0.9)
    moves_alike = np.median(np.abs(gap - np.median(gap.real) - 1j * np.median(gap.imag))) < size / 2 or (
        is_position and not rival_in_degrees
    )
    if taken_in_degrees == rival_in_degrees and moves_alike and distance > _SAME_PLACE:
        return f"give others, about {distance:.3g} m away"
    return ""


def _misfit(source: Complex[np.ndarray, "rows"], target: Complex[np.ndarray, "rows"]) -> float:
    """The RMS distance to `target` that remains once `source` is best shifted, turned and scaled."""
    source, target = source - source.mean(), target - target.mean()
    return float((target - source * np.vdot(source, target) / np.vdot(source, source)).std())
