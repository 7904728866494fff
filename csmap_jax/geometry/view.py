"""The view of a detector: the ground that each frame covered, and the classes that it reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from csmap_jax.geometry.poses import to_world
from csmap_jax.geometry.ragged import stacked
from csmap_jax.records import DEFAULT_SCHEMA, Schema

CUTS = 8
NO_CUT = (0.0, 0.0, 1e6)
_OVERSHOOT = 3.0  # metres by which points may pass an edge of a range that is right
_STRAY_SHARE = 0.02  # of the points, which may lie further out still


@dataclass(frozen=True, eq=False)
class View:
    """A convex polygon for each frame: its rectangular range, less some half-planes.

    Coordinates are metres in the frame's pose, x forward and y left. Indexing selects frames.
    """

    ranges: Float[np.ndarray, "*frames 4"]  # xmin, xmax, ymin, ymax
    cuts: Float[np.ndarray, "*frames cuts 3"]  # a unit normal n and an offset d: the view has n . p <= d
    classes: Bool[np.ndarray, "*frames classes"]  # which of its drive's classes the detector reports

    @classmethod
    def of_ranges(
        cls, ranges: Float[np.ndarray, "*frames 4"], cuts: Sequence[Any] = (), classes: Any = True
    ) -> "View":
        """The view of frames that share at most `CUTS` cuts. By default it is their whole ranges."""
        padded, frames = np.array([*cuts, *[NO_CUT] * (CUTS - len(cuts))]), ranges.shape[:-1]
        reported = np.broadcast_to(classes, (*frames, *(np.shape(classes)[-1:] or [len(DEFAULT_SCHEMA)])))
        return cls(ranges, np.broadcast_to(padded, (*frames, CUTS, 3)), reported)

    @classmethod
    def concatenate(cls, views: Sequence["View"]) -> "View":
        return cls(*stacked([*vars(view).values()] for view in views or [cls.of_ranges(np.zeros((0, 4)))]))

    def __len__(self) -> int:
        return len(self.ranges)

    def __getitem__(self, frames: Any) -> "View":
        return View(self.ranges[frames], self.cuts[frames], self.classes[frames])

    def depth(self, points: Float[np.ndarray, "*batch 2"]) -> np.ndarray:
        """How far inside the view each point lies, in metres. Negative outside.

        The leading axes of `points` broadcast against the frames, so points of shape (frames or 1, n, 2)
        give (frames, n).
        """
        x, y = points[..., 0], points[..., 1]
        shape = self.ranges.shape[:-1] + (1,) * (points.ndim - self.ranges.ndim)

        def columns(values: np.ndarray) -> np.ndarray:
            table = np.moveaxis(values, -1, 0).reshape(values.shape[-1], *shape)
            return table.astype(np.result_type(points, np.float32))

        xmin, xmax, ymin, ymax = columns(self.ranges)
        depth = np.minimum(np.minimum(x - xmin, xmax - x), np.minimum(y - ymin, ymax - y))
        for cut in np.moveaxis(self.cuts, -2, 0):
            if not cut[..., :2].any():  # Padding comes last.
                break
            normal_x, normal_y, offset = columns(cut)
            depth = np.minimum(depth, offset - normal_x * x - normal_y * y)
        return depth

    def depth_from(self, frames: Int[np.ndarray, "n"], points: Float[np.ndarray, "n 2"]) -> np.ndarray:
        """The `depth` of each point in the view of its own frame, which `frames` gives."""
        used = self.cuts[..., :2].any((0, 2))
        columns = (self.ranges, self.cuts[:, used], self.classes)
        return View(*(column.take(frames, 0) for column in columns)).depth(points)

    def polygons(self, poses: Float[np.ndarray, "frames 3"] | None = None) -> np.ndarray:
        """Each frame's view as a Shapely polygon: in the world with `poses`, or else in its own axes."""
        table = np.hstack([self.ranges, self.cuts.reshape(len(self), 3 * CUTS)])
        _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
        shapes = np.array([self[frame]._polygon() for frame in first], object)[kind.ravel()]
        if poses is None:
            return shapes
        corners, frame = shapely.get_coordinates(shapes, return_index=True)
        return shapely.set_coordinates(shapes, to_world(corners, poses[frame]))

    def describe(self, schema: Schema = DEFAULT_SCHEMA) -> str:
        """One frame's view in words. Figures are rounded, so that detectors of one kind read alike."""
        shape = self._polygon()
        if shape.is_empty:
            return "nothing"
        back, right, front, left = (5 * round(bound / 5) for bound in shape.bounds)
        start = f"{-back} m behind" if back < 0 else f"{back} m"
        sides = "to each side" if left == -right else f"to the left, {-right} m to the right"
        text = f"{start} to {front} m ahead, {left} m {sides}"
        if shape.bounds[0] > 0 and shape.area < 0.98 * shape.envelope.area:
            bearings = np.degrees(np.angle(shapely.get_coordinates(shape) @ [1, 1j]))
            text += f", in a wedge of about {10 * round(np.ptp(bearings) / 10)} degrees"
        missing = [name for name, reported in zip(schema.names, self.classes, strict=True) if not reported]
        return text + (f"; reports no {' or '.join(missing)}" if missing else "")

    def _polygon(self) -> shapely.Polygon:
        shape = shapely.box(*self.ranges[[0, 2, 1, 3]])
        size = 4 * np.abs(self.ranges).max()
        for x, y, offset in self.cuts[self.cuts[:, :2].any(1)]:
            half_plane = np.array([[offset, -size], [offset, size], [-size, size], [-size, -size]])
            shape &= shapely.Polygon(half_plane @ [[x, y], [-y, x]])
        return shape if shape.area > 0 else shapely.Polygon()


def covering_range(points: Float[np.ndarray, "n 2"], usual: tuple[float, ...]) -> tuple[float, ...]:
    """A range for a detector that states none: `usual`, with edges moved out to where its points end.

    `points` are one drive's detections, in metres in their frames' poses. Both ranges are
    (xmin, xmax, ymin, ymax).
    """
    outwards = np.array([-1.0, 1.0, -1.0, 1.0])
    reach, edges = points[np.isfinite(points).all(1)][:, [0, 0, 1, 1]] * outwards, outwards * usual
    if len(reach):
        further = (reach > edges + _OVERSHOOT).mean(0) > _STRAY_SHARE
        edges = np.where(further, 5 * np.ceil(np.quantile(reach, 0.995, axis=0) / 5 - 0.2), edges)
    return tuple((edges * outwards).tolist())
