"""What the pictures and the report share: the scene that they show, and its colours and widths."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.records import Change, Drive, MapLine, PoseCorrections, Track, VectorMap
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Quality

COLOURS = {
    "ped_crossing": "#d62728",
    "divider": "#2a9d3a",
    "boundary": "#1f5fbf",
    "stop_line": "#00a3b4",
    "yellow": "#d9a400",  # paint
    "centerline": "#9c27b0",
    "old": "#444444",  # the two lines of a change
    "new": "#ff7f0e",
}
FURTHEST = 1e9  # metres; a point beyond this is a fault of the input
_FOR_OTHER_CLASSES = ("#8c564b", "#e377c2", "#7f7f7f", "#8a8d00", "#393b79", "#006d5b")


@dataclass(frozen=True, eq=False)
class Scene:
    """A map, and what it was made from."""

    map: VectorMap = field(default_factory=VectorMap)
    drives: Sequence[Drive] = ()  # a sample to draw, with corrected poses
    given_drives: Sequence[Drive] = ()  # the same sample with its poses as given; empty if none changed
    counts: Mapping[str, int] = field(default_factory=dict)  # of the input's drives, frames and detections
    corrections: Sequence[PoseCorrections] = ()  # of every frame; empty if alignment was off
    paths: Sequence[Track] = ()  # of every drive, corrected
    tracks: Sequence[Track] = ()  # of other vehicles, moved with their drives
    truth: VectorMap | None = None
    lanes: LaneGraph | None = None
    quality: Quality | None = None
    changes: Sequence[Change] = ()  # to a base map
    evidence: Sequence[Drive] = ()  # frames that saw the changes
    summary: Sequence[str] = ()  # a line for each stage
    warnings: Sequence[str] = ()


def colour_of(name: str) -> str:
    """A class's colour, which is the same in every picture."""
    return COLOURS.get(name) or _FOR_OTHER_CLASSES[zlib.crc32(name.encode()) % len(_FOR_OTHER_CLASSES)]


def support_weights(supports: Sequence[int]) -> Float[np.ndarray, "lines"]:
    """Factors on the width of lines, which grow with the square root of their number of vehicles."""
    most = max(supports, default=0)
    return 0.6 + 1.6 * np.sqrt(np.divide(supports, most)) if most else np.ones(len(supports))


def shown_lines(vector_map: VectorMap) -> list[MapLine]:
    """A map's lines, and the outlines of its classes' areas."""
    areas = ((name, area) for name in vector_map.schema.names for area in vector_map.areas.get(name, ()))
    return [*vector_map.lines, *(MapLine(name, np.array(x.exterior.coords)[:, :2]) for name, x in areas)]


def shown_detections(
    drives: Sequence[Drive], most: float = np.inf, *, in_world: bool = True
) -> Iterator[tuple[Drive, int, str, Points]]:
    """An even sample of at most `most`: each one's drive, index, class and points. None is faulty."""
    stride, passed = max(1, int(np.ceil(sum(len(drive.classes) for drive in drives) / most))), 0
    for drive in drives:
        frames = np.repeat(drive.frame_of, np.diff(drive.offsets))
        with np.errstate(invalid="ignore", over="ignore"):
            points = to_world_from(drive.points, drive.poses, frames) if in_world else drive.points
        faults = np.r_[0, np.cumsum(~(np.abs(points) < FURTHEST).all(axis=1))].tolist()
        for index in range(-passed % stride, len(drive.classes), stride):
            start, stop = drive.offsets[index : index + 2].tolist()
            if stop - start > 1 and faults[start] == faults[stop]:
                yield drive, index, drive.schema.names[drive.classes[index]], points[start:stop]
        passed += len(drive.classes)
