"""One drive's frames and samples with their weights, in coordinates relative to an anchor near the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import polyline, raster
from csmap_jax.geometry.poses import to_local, to_world_from
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import Bounds, Drive
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import RANGE_MARGIN
from csmap_jax.vector.screening import Rejected

AREA_CELL = 0.5  # metres
_FAR_OUT = 5.0  # metres beyond the range that suggest it was stated wrongly


class Observations(NamedTuple):
    drive: Drive  # with its poses relative to the anchor
    view: View
    detector: Detector
    votes: Float[np.ndarray, "frames"]
    strengths: Float[np.ndarray, "detections"]  # the product of frame and score weights
    lengths: Float[np.ndarray, "detections"]
    detection_of: Int[np.ndarray, "samples"]
    xy: Float[np.ndarray, "samples 2"]
    weights: Float[np.ndarray, "samples"]  # the product of frame, score and range weights; 0 out of view
    at_edge: Bool[np.ndarray, "samples"]  # on the edge of the view, where a detector cuts shapes off

    def is_open(self) -> Bool[np.ndarray, "detections"]:
        """Whether a detection's ends are too far apart for an outline, even one cut off by the view."""
        first, last = self.drive.offsets[:-1], self.drive.offsets[1:] - 1
        gaps = np.linalg.norm(self.xy[first] - self.xy[last], axis=1)
        return gaps > np.where(self.at_edge[first] & self.at_edge[last], 0.75, 0.4) * self.lengths

    def enclosed(self, chosen: Bool[np.ndarray, "detections"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row for each chosen detection and each `AREA_CELL` inside it: the two, and the vote's weight."""
        samples = chosen[self.detection_of]
        detection, cells = raster.enclosed_cells(self.xy[samples] / AREA_CELL, self.detection_of[samples])
        local = to_local(cells * AREA_CELL, self.drive.poses[self.drive.frame_of[detection]])
        return detection, cells, self.strengths[detection] * self.detector.precision(*local.T)


def observe(
    drive: Drive, view: View, settings: VectorSettings, window: Bounds | None, rejected: Rejected
) -> Observations:
    """Weights a sampled drive, and counts what it skips in `rejected`. Outside `window`, weights are 0."""
    # Rounding removes the last bits, which depend on how large the coordinates were.
    poses, detector = (drive.poses - [*settings.anchor, 0.0]).round(6), Detector.of(settings)
    votes = detector.frame_weights(poses)
    rejected["frame", "of a standing vehicle"] += int((votes == 0).sum())
    votes *= view.classes.any(1)  # A blind frame reports no class.
    used = (drive.scores >= detector.least_score) & (votes[drive.frame_of] > 0)
    drive = replace(drive if used.all() else drive.of_detections(used), poses=poses)

    local, owner = drive.points, ragged_range(np.diff(drive.offsets))[0]
    frame = drive.frame_of[owner]
    depth, xy = view.depth_from(frame, local), to_world_from(local, poses, frame)
    outside = np.flatnonzero(depth < -_FAR_OUT)
    far_out = outside[View.of_ranges(drive.ranges[frame[outside]]).depth(local[outside]) < -_FAR_OUT]
    rejected["detection", "in part, for lying beyond the frame's range"] += len(np.unique(owner[far_out]))
    low, high = np.reshape(window or (-np.inf, -np.inf, np.inf, np.inf), (2, 2)) - settings.anchor
    counted = (depth > -RANGE_MARGIN) & ((xy >= low) & (xy <= high)).all(1)
    strengths = votes[drive.frame_of] * detector.score_weights(drive.scores)
    weights = strengths[owner] * detector.precision(*local.T) * counted
    along = polyline.arc_length(local)
    lengths = along[drive.offsets[1:] - 1] - along[drive.offsets[:-1]]
    return Observations(
        drive, view, detector, votes, strengths, lengths, owner, xy, weights, depth < RANGE_MARGIN
    )
