"""Drives as weighted frames and evenly sampled curves, in coordinates relative to an anchor near the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.geometry.view import View
from csmap_jax.records import Bounds, Drive, Schema
from csmap_jax.vector import screening
from csmap_jax.vector.detector import Detector, relative_scores
from csmap_jax.vector.sampling import RANGE_MARGIN

_PLAIN_VOTE = 0.4  # the score that a detection needs where votes are plain
_FAR_OUT = 5.0  # metres beyond the range that suggest it was stated wrongly


@dataclass(frozen=True, eq=False)
class Observations:
    """Positions are relative to `anchor`. A detection's samples are consecutive, and in order."""

    anchor: Float[np.ndarray, "2"]
    schema: Schema
    names: list[str]  # of the drives

    view: View
    poses: Float[np.ndarray, "frames 3"]
    frame_weights: Float[np.ndarray, "frames"]
    drive_of: Int[np.ndarray, "frames"]  # sorted

    frame_of: Int[np.ndarray, "detections"]
    classes: Int[np.ndarray, "detections"]
    strengths: Float[np.ndarray, "detections"]  # the product of frame and score weights
    steps: Float[np.ndarray, "detections"]  # distance between its samples

    xy: Float[np.ndarray, "samples 2"]
    weights: Float[np.ndarray, "samples"]  # the product of frame, score and range weights; 0 out of view
    at_edge: Bool[np.ndarray, "samples"]  # on the edge of the view, where a detector cuts shapes off
    detection_of: Int[np.ndarray, "samples"]

    @cached_property
    def offsets(self) -> Int[np.ndarray, "_bounds"]:
        """Detection i has the samples from offsets[i] up to offsets[i + 1]."""
        return np.searchsorted(self.detection_of, np.arange(len(self.classes) + 1))


def observe(
    drives: Sequence[tuple[Drive, View]],
    settings: VectorSettings,
    anchor: Float[np.ndarray, "2"],
    window: Bounds | None,
    rejected: screening.Rejected,
) -> Observations:
    """Weights the detections of one or more sampled drives, and counts what it skips in `rejected`.

    The result does not depend on the order of the drives, or on a common shift of the poses and `anchor`.
    Samples outside `window` get no weight.
    """
    drives = sorted(drives, key=lambda pair: (pair[0].name, pair[0].times[:1].tolist(), len(pair[0].points)))
    low, high = np.reshape(window or (-np.inf, -np.inf, np.inf, np.inf), (2, 2)) - anchor
    least_score = 0.0 if settings.evidence.smoothing else _PLAIN_VOTE
    detector, views, rows, frame_count, detection_count = Detector.of(settings), [], [], 0, 0
    for index, (drive, view) in enumerate(drives):
        # Rounding removes the last bits, which depend on how large the coordinates were.
        poses = (drive.poses - [*anchor, 0.0]).round(6)
        votes = detector.frame_weights(poses)
        rejected["frame", "of a standing vehicle"] += int((votes == 0).sum())
        votes *= view.classes.any(1)  # A blind frame reports no class.
        drive = drive.of_detections(drive.scores >= least_score).of_frames(votes > 0)
        poses, view, votes = poses[votes > 0], view[votes > 0], votes[votes > 0]
        local, sizes = drive.points, np.diff(drive.offsets)
        owner = np.repeat(np.arange(len(sizes)), sizes)
        frame = drive.frame_of[owner]
        depth, xy = view.depth_from(frame, local), to_world_from(local, poses, frame)
        outside = np.flatnonzero(depth < -_FAR_OUT)
        far_out = outside[View.of_ranges(drive.ranges[frame[outside]]).depth(local[outside]) < -_FAR_OUT]
        rejected["detection", "in part, for lying beyond the frame's range"] += len(np.unique(owner[far_out]))
        strengths = votes[drive.frame_of] * relative_scores(drive.scores) ** settings.score_power
        counted = (depth > -RANGE_MARGIN) & ((xy >= low) & (xy <= high)).all(1)
        weights = strengths[owner] * detector.precision(*local.T) * counted
        along = polyline.arc_length(local)
        steps = (along[drive.offsets[1:] - 1] - along[drive.offsets[:-1]]) / (sizes - 1)

        views.append(view)
        frames = (poses, votes, np.full(len(poses), index))
        samples = (xy, weights, depth < RANGE_MARGIN, owner + detection_count)
        rows.append((*frames, drive.frame_of + frame_count, drive.classes, strengths, steps, *samples))
        frame_count, detection_count = frame_count + len(poses), detection_count + len(sizes)
    columns = map(np.concatenate, zip(*rows, strict=True))
    names = [drive.name for drive, _ in drives]
    return Observations(anchor, drives[0][0].schema, names, View.concatenate(views), *columns)
