"""Maps the city in a state, one region at a time, and only those whose frames or settings have changed."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from tqdm import tqdm

from csmap_jax.errors import collected_warnings, warn
from csmap_jax.records import Drive, MapLine, VectorMap
from csmap_jax.scale.lattice import Lattice, Square
from csmap_jax.scale.recipe import Recipe
from csmap_jax.scale.serialisation import pack_frames
from csmap_jax.scale.state import State, open_state
from csmap_jax.vector.screening import usable_frames

_LOG = logging.getLogger("csmap")


def map_city(state: State, city: str | None, recipe: Recipe, *, progress: bool = False) -> VectorMap:
    entries = state.drive_entries(city)
    lattice = recipe.lattice(((entry.time, entry.name, entry.x, entry.y) for entry in entries), recipe.halo)
    cells = state.cells(city)
    squares = lattice.seen_from(cells[:, :2], cells[:, 3])
    notes: dict[Square, Sequence[str]] = {}

    def compute(square: Square, near: np.ndarray) -> list[MapLine]:
        drives = state.drives_seeing(city, lattice.region(square).window, near)
        with collected_warnings() as notes[square]:
            return recipe.map_region(drives, lattice, square, progress=progress)

    parts = {}
    for square in tqdm(squares, desc="regions", unit="region", disable=not progress, leave=False):
        near = cells[squares[square]]
        # Frames are only ever added, so their number tells whether they have changed.
        inputs = [city, near[:, 2].sum(), recipe.inputs(lattice, square)]
        lines = state.recall(recipe.method, inputs, partial(compute, square, near))
        parts[square] = [MapLine(**fields) for fields in lines]
    _LOG.info("%smapped %d of %d regions", f"{city}: " if city else "", len(notes), len(squares))
    warn_of_regions(notes, lattice)
    found = recipe.assemble(parts, lattice, city)
    mind_empty(found, sum(entry.detections for entry in entries))
    return found


def map_drives(drives: Iterable[Drive], recipe: Recipe) -> VectorMap:
    """The map of these drives alone, which are of one city."""
    with open_state() as state:
        with state.transaction():
            for drive in drives:
                state.add_frames(drive.city, drive.name, pack_frames(drive, usable_frames(drive)))
        (city,) = state.cities("drives")
        return map_city(state, city, recipe)


def mind_empty(found: VectorMap, detections: int) -> None:
    if not found.lines:
        weak = f"no line has enough support among {detections} detection(s)"
        warn(f"the map is empty: {weak if detections else 'there are no detections'}")


def warn_of_regions(notes: Mapping[Square, Iterable[str]], lattice: Lattice) -> None:
    """One warning for each kind, however many regions gave it."""
    kinds: dict[str, list[tuple[Square, str]]] = {}
    for square in sorted(notes):
        for message in notes[square]:
            kinds.setdefault(re.sub(r"\d+|s\b", "", message), []).append((square, message))
    for (square, message), *others in kinds.values():
        x, y = np.reshape(lattice.region(square).core, (2, 2)).mean(axis=0)
        more = f", and the like in {len(others)} more" if others else ""
        warn(f"{message} (in the region about {x:.0f}, {y:.0f}{more})" if len(notes) > 1 else message)
