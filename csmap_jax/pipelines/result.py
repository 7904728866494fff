"""What a mapping run produces for one result folder."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from csmap_jax.geometry.polyline import length
from csmap_jax.pictures.style import Scene
from csmap_jax.scale.city import City
from csmap_jax.scale.frames import Drives

if TYPE_CHECKING:
    from csmap_jax.update.outcome import Update

_SAMPLE_FRAMES = 2000  # drawn for one map
_ALL_SAMPLE_FRAMES = 100_000  # held for all the maps of a run


@dataclass(frozen=True, eq=False)
class Result(Scene):
    update: "Update | None" = None
    record: Mapping[str, Any] = field(default_factory=dict)  # what ran, as values that JSON can hold
    edition: bytes = b""  # what the next run needs to keep the ids and count the version

    def adding(self, line: str, **fields: Any) -> "Result":
        """This result with a stage's line of summary, and the fields that the stage sets."""
        return replace(self, summary=[*self.summary, line[:1].upper() + line[1:]], **fields)

    def kilometres(self) -> dict[str, float]:
        """The length of the map's lines, by their source."""
        totals = defaultdict[str, float](float)
        for line in self.map.lines:
            totals[line.source] += length(line.points) / 1000
        return totals


def described(result: Result, city: City, warnings: Sequence[str], maps: int) -> Result:
    """Adds what the pictures and the report show of the run. `maps` is the number of maps that it makes."""
    most = min(_SAMPLE_FRAMES, 1 + _ALL_SAMPLE_FRAMES // maps)
    drives = list(city.given.by_drive())[:: 1 + len(city.given) // most]
    ids = np.concatenate([city.given.ids[:0], *(city.given.ids[rows][:most] for _, rows in drives)])
    load = None if city.executor.remote else city.state.detections
    given, used = (frames[np.isin(frames.ids, ids)] for frames in (city.given, city.frames))
    moved = any(one.shifts.any() or not one.used.all() for one in city.corrections)
    detections = int(city.given.counts.sum())
    counts = {"drive": len(city.drive_names), "frame": len(city.given), "detection": detections}
    drawn, before = list(Drives(used, load)), list(Drives(given, load)) if moved else ()
    return replace(result, drives=drawn, given_drives=before, counts=counts, warnings=warnings)
