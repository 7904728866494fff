"""What vehicles record: detections at poses, tracks and images."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from csmap_jax.records.schema import DEFAULT_SCHEMA, Schema

DEFAULT_RANGE = (-30.0, 30.0, -15.0, 15.0)


@dataclass(frozen=True, eq=False)
class Drive:
    """One vehicle's frames in time order, stored by column. Detections are sorted by frame."""

    name: str
    times: Float[np.ndarray, "frames"]
    poses: Float[np.ndarray, "frames 3"]  # x, y, yaw in the world
    ranges: Float[np.ndarray, "frames 4"]  # xmin, xmax, ymin, ymax that the detector covered
    frame_of: Int[np.ndarray, "detections"]
    classes: Int[np.ndarray, "detections"]  # indices into `schema`
    scores: Float[np.ndarray, "detections"]
    offsets: Int[np.ndarray, "detections+1"]  # detection i owns points[offsets[i]:offsets[i + 1]]
    points: Float[np.ndarray, "points 2"]  # in their frame's pose: x forward, y left
    city: str | None = None
    sigmas: Float[np.ndarray, "frames"] | None = None  # each pose's position error; NaN where not stated
    schema: Schema = DEFAULT_SCHEMA
    heights: Float[np.ndarray, "frames"] | None = None  # each pose's z; NaN where not stated
    point_heights: Float[np.ndarray, "points"] | None = None  # above the pose; NaN where not stated
    markings: Int[np.ndarray, "detections"] | None = None  # indices into MARKINGS
    colours: Int[np.ndarray, "detections"] | None = None  # indices into COLOURS

    def curve(self, detection: int) -> Float[np.ndarray, "n 2"]:
        """One detection's points."""
        return self.points[self.offsets[detection] : self.offsets[detection + 1]]

    def of_frames(self, chosen: Bool[np.ndarray, "frames"]) -> "Drive":
        """The drive restricted to the chosen frames."""
        kept = self.of_detections(chosen[self.frame_of])
        return replace(
            kept,
            frame_of=(np.cumsum(chosen) - 1)[kept.frame_of],
            **self._rows(("times", "poses", "ranges", "sigmas", "heights"), chosen),
        )

    def of_detections(self, chosen: Bool[np.ndarray, "detections"]) -> "Drive":
        """The drive with all its frames, and only the chosen detections."""
        sizes = np.diff(self.offsets)
        return replace(
            self,
            offsets=np.r_[0, np.cumsum(sizes[chosen])],
            **self._rows(("frame_of", "classes", "scores", "markings", "colours"), chosen),
            **self._rows(("points", "point_heights"), np.repeat(chosen, sizes)),
        )

    def in_schema(self, schema: Schema) -> "Drive":
        """The drive with its classes numbered as in `schema`. Detections of other classes are left out."""
        if schema == self.schema:
            return self
        numbers = np.array([schema.index(n) if n in schema.names else -1 for n in self.schema.names], int)
        kept = self.of_detections(numbers[self.classes] >= 0)
        return replace(kept, classes=numbers[kept.classes], schema=schema)

    def _rows(self, columns: tuple[str, ...], chosen: np.ndarray) -> dict[str, Any]:
        return {name: getattr(self, name)[chosen] for name in columns if getattr(self, name) is not None}


@dataclass(frozen=True, eq=False)
class Track:
    """One vehicle's positions in the world, in time order."""

    name: str
    xy: Float[np.ndarray, "points 2"]
    times: Float[np.ndarray, "points"] | None = None
    observed: Bool[np.ndarray, "points"] | None = None  # False where a tracker filled a gap
    drive: str | None = None  # the drive whose vehicle recorded it, if any
    heights: Float[np.ndarray, "points"] | None = None  # z; NaN where not stated

    def of_rows(self, rows: np.ndarray | slice) -> "Track":
        """The track with only these positions."""
        columns = {name: getattr(self, name) for name in ("xy", "times", "observed", "heights")}
        return replace(self, **{name: column[rows] for name, column in columns.items() if column is not None})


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


def if_stated(column: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"] | None:
    """An optional column as the records hold it: None if no row has a value."""
    return None if np.isnan(column).all() else column
