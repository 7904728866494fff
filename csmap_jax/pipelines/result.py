"""What a mapping run produces for one result folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from csmap_jax.geometry.lanes import LaneGraph
from csmap_jax.records import Drive, PoseCorrections, Track, VectorMap
from csmap_jax.scale.city import City

_SAMPLE_FRAMES = 2000  # drawn for one map
_ALL_SAMPLE_FRAMES = 100_000  # held for all the maps of a run


@dataclass(frozen=True, eq=False)
class Result:
    map: VectorMap
    drives: Sequence[Drive] = ()  # a sample to draw, with corrected poses
    given_drives: Sequence[Drive] = ()  # the same sample with its poses as given; empty if none changed
    detections: int = 0  # in the whole input, as are `frames` and `drive_count`
    frames: int = 0
    drive_count: int = 0
    corrections: Sequence[PoseCorrections] = ()  # of every frame; empty if alignment was off
    paths: Sequence[Track] = ()  # of every drive, corrected
    tracks: Sequence[Track] = ()  # of other vehicles, moved with their drives
    update: Any = None
    lanes: LaneGraph | None = None
    summary: Sequence[str] = ()  # a line for each stage
    warnings: Sequence[str] = ()


def sample_drives(city: City, maps: int) -> list[Drive]:
    """Evenly chosen drives to draw. `maps` is the number of maps that the run makes."""
    most = min(_SAMPLE_FRAMES, 1 + _ALL_SAMPLE_FRAMES // maps)
    stride = 1 + sum(entry.frames for entry in city.entries) // most
    return [city.state.drive(city.name, entry.name, most) for entry in city.entries[::stride]]


def collect_result(city: City, maps: int, found: VectorMap, warnings: Sequence[str]) -> Result:
    return Result(
        found,
        drives=sample_drives(city, maps),
        detections=sum(entry.detections for entry in city.entries),
        frames=sum(entry.frames for entry in city.entries),
        drive_count=len(city.entries),
        warnings=warnings,
    )
