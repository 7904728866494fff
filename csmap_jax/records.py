"""The records that stages exchange on the host. Metres, radians and seconds, in float64."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int, UInt8

CLASSES = ("ped_crossing", "divider", "boundary")
DEFAULT_RANGE = (-30.0, 30.0, -15.0, 15.0)

Bounds = tuple[float, float, float, float]  # xmin, ymin, xmax, ymax
Start = tuple[float, str, float, float]  # of a drive: its first frame's time, its name, that frame's x and y
# A cache, called as memo(kind, inputs, compute). A dataclass in the result comes back as a dict.
Memo = Callable[[str, Any, Callable[[], Any]], Any]


def earliest(starts: Iterable[Start]) -> Start:
    """The start that grids are anchored at, so that they move with the data and later drives leave them."""
    return min(starts, default=(np.inf, "", 0.0, 0.0))


class Region(NamedTuple):
    """A square that is processed on its own. Data within `halo` metres of its `core` is also used."""

    core: Bounds
    halo: float

    def grown(self, margin: float) -> Bounds:
        x0, y0, x1, y1 = self.core
        return x0 - margin, y0 - margin, x1 + margin, y1 + margin

    @property
    def window(self) -> Bounds:
        return self.grown(self.halo)


@dataclass(frozen=True, eq=False)
class Drive:
    """One vehicle's frames in time order, stored by column. Detections are sorted by frame."""

    name: str
    times: Float[np.ndarray, "frames"]
    poses: Float[np.ndarray, "frames 3"]  # x, y, yaw in the world
    ranges: Float[np.ndarray, "frames 4"]  # xmin, xmax, ymin, ymax that the detector covered
    frame_of: Int[np.ndarray, "detections"]
    classes: Int[np.ndarray, "detections"]  # indices into CLASSES
    scores: Float[np.ndarray, "detections"]
    offsets: Int[np.ndarray, "detections+1"]  # detection i owns points[offsets[i]:offsets[i + 1]]
    points: Float[np.ndarray, "points 2"]  # in their frame's pose: x forward, y left
    city: str | None = None
    sigmas: Float[np.ndarray, "frames"] | None = None  # each pose's position error; NaN where not stated

    def curve(self, detection: int) -> Float[np.ndarray, "n 2"]:
        """One detection's points."""
        return self.points[self.offsets[detection] : self.offsets[detection + 1]]

    def of_frames(self, chosen: Bool[np.ndarray, "frames"]) -> "Drive":
        """The drive restricted to the chosen frames."""
        kept, sizes = chosen[self.frame_of], np.diff(self.offsets)
        return replace(
            self,
            times=self.times[chosen],
            poses=self.poses[chosen],
            ranges=self.ranges[chosen],
            frame_of=(np.cumsum(chosen) - 1)[self.frame_of[kept]],
            classes=self.classes[kept],
            scores=self.scores[kept],
            offsets=np.r_[0, np.cumsum(sizes[kept])],
            points=self.points[np.repeat(kept, sizes)],
            sigmas=None if self.sigmas is None else self.sigmas[chosen],
        )


class Photo(NamedTuple):
    """One camera's image. Its axes point right, down and forward, and pixel (0, 0) is a corner."""

    image: UInt8[np.ndarray, "height width 3"]
    intrinsics: Float[np.ndarray, "3 3"]
    extrinsics: Float[np.ndarray, "3 4"]  # from the vehicle's axes: x forward, y left, z up from the ground


@dataclass(frozen=True, eq=False)
class CameraFrame:
    """A vehicle's cameras at one moment. The images are read, or rendered, only when `photos` is called."""

    drive: str
    time: float
    pose: Float[np.ndarray, "3"]
    photos: Callable[[], list[Photo]]
    city: str | None = None


@dataclass(frozen=True, eq=False)
class PoseCorrections:
    """What alignment found for frames of one drive. The corrected poses are `poses + shifts`."""

    drive: str
    times: Float[np.ndarray, "frames"]
    poses: Float[np.ndarray, "frames 3"]  # as given
    shifts: Float[np.ndarray, "frames 3"]  # added to x, y and yaw
    used: Bool[np.ndarray, "frames"]  # False where the drive fits nothing, and is left out of the map


@dataclass(frozen=True, eq=False)
class Track:
    """One vehicle's positions in the world, in time order."""

    name: str
    xy: Float[np.ndarray, "points 2"]
    times: Float[np.ndarray, "points"] | None = None
    observed: Bool[np.ndarray, "points"] | None = None  # False where a tracker filled a gap
    drive: str | None = None  # the drive whose vehicle recorded it, if any


@dataclass(frozen=True, eq=False)
class MapLine:
    """A line in the world, with what supports it. A ring repeats its first point."""

    class_name: str
    points: Float[np.ndarray, "n 2"]
    source: Literal["observed", "generated", "base"] = "observed"
    confidence: float = 1.0
    drives: int = 0
    properties: Mapping[str, Any] = field(default_factory=dict)  # further GeoJSON properties


@dataclass(frozen=True, eq=False)
class VectorMap:
    """Lines, and polygons by class. Outside its `known` polygons an HD map asserts nothing."""

    lines: tuple[MapLine, ...] = ()
    areas: Mapping[str, tuple[shapely.Polygon, ...]] = field(default_factory=dict)
    city: str | None = None

    def curves(self, class_name: str) -> list[Float[np.ndarray, "n 2"]]:
        return [line.points for line in self.lines if line.class_name == class_name]


@dataclass(frozen=True, eq=False)
class Change:
    """A difference between a base map and what the drives saw."""

    kind: Literal["added", "removed", "moved"]
    class_name: str
    old: Float[np.ndarray, "n 2"] | None  # the stretch of the base map; None if added
    new: Float[np.ndarray, "m 2"] | None  # None if removed
    confidence: float
    drives: tuple[str, ...]  # the names of those that support it
    first_seen: float
    last_seen: float
    line: int | None = None  # index of the base map's line that `old` is part of
    span: tuple[float, float] = (0.0, 0.0)  # where `old` starts and ends, in metres along that line
    base_id: str | None = None  # that line's id in the base map's file
    withheld: str | None = None  # why the change was reported but not applied
