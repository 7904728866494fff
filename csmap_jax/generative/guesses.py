"""Filters and labels what the prior added to a map."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import shapely

from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import MapLine, VectorMap

GUESSED = "generated:"
_SAME_ROAD = 5.0  # metres between two lines of one road: a wide lane


def with_guessed_areas(found: VectorMap) -> VectorMap:
    """Moves the areas under `GUESSED` names to their classes, and labels them."""
    guessed = {
        name.removeprefix(GUESSED): own for name, own in found.areas.items() if name.startswith(GUESSED)
    }
    areas = {name: own for name, own in found.areas.items() if not name.startswith(GUESSED)}
    areas |= {name: (*areas.get(name, ()), *own) for name, own in guessed.items()}
    return replace(found, areas=areas, guessed_areas=frozenset().union(*guessed.values()))


def on_roads(lines: Sequence[MapLine], roads: Sequence[Points]) -> tuple[MapLine, ...]:
    """Drops the guesses that no chain of nearby lines links to an observed line or to one of the `roads`."""
    shapes = np.array([*map(shapely.LineString, (*(line.points for line in lines), *roads))], object)
    group = components(len(shapes), shapely.STRtree(shapes).query(shapes, "dwithin", _SAME_ROAD).T)
    known = np.array([line.source == "observed" for line in lines] + [True] * len(roads), bool)
    return tuple(compress(lines, np.isin(group, group[known])))
