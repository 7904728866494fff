"""Drives as weighted frames and evenly sampled curves, in coordinates relative to an anchor near the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry.poses import to_world
from csmap_jax.geometry.view import View
from csmap_jax.records import Bounds, Drive
from csmap_jax.vector import screening
from csmap_jax.vector.sampling import (
    RANGE_MARGIN,
    first_position,
    range_weight,
    relative_scores,
    sample_evenly,
)
from csmap_jax.vector.views import learn_views

SPACING = 0.5  # metres between a curve's samples, at most
_FAR_OUT = 5.0  # metres beyond the range that suggest it was stated wrongly


@dataclass(frozen=True, eq=False)
class Observations:
    """Positions are relative to `anchor`. A detection's samples are consecutive, and in order."""

    anchor: Float[np.ndarray, "2"]
    half_weight_range: tuple[float, ...]
    names: tuple[str, ...]  # of the drives

    view: View
    poses: Float[np.ndarray, "frames 3"]
    times: Float[np.ndarray, "frames"]
    frame_weights: Float[np.ndarray, "frames"]
    drive_of: Int[np.ndarray, "frames"]  # indices into `names`, sorted

    frame_of: Int[np.ndarray, "detections"]
    classes: Int[np.ndarray, "detections"]
    scores: Float[np.ndarray, "detections"]  # relative to the best of its drive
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
    drives: Sequence[Drive],
    settings: VectorSettings,
    anchor: Float[np.ndarray, "2"],
    window: Bounds | None,
    rejected: screening.Rejected,
    views: Sequence[View] | None = None,
) -> Observations:
    """Screens, samples and weights the drives' detections.

    The result does not depend on the order of the drives, the direction of a curve, or a common shift of the
    poses and `anchor`. Samples outside `window` get no weight. What is skipped is counted in `rejected`.
    `views` has one for each drive; by default they are learnt from these drives.
    """
    pairs = zip(drives, learn_views(drives, anchor=anchor) if views is None else views, strict=True)
    ordered = sorted(pairs, key=lambda pair: (pair[0].name, pair[0].times[:1].tolist(), len(pair[0].points)))
    drives = [drive for drive, _ in ordered]
    usable = [screening.usable_frames(drive, rejected) for drive in drives]
    low, high = np.reshape(window or (-np.inf, -np.inf, np.inf, np.inf), (2, 2)) - anchor

    no_index, no_value = np.zeros(0, int), np.zeros(0)
    frames = [(np.zeros((0, 3)), no_value, no_value, no_index)]
    detections = [(no_index, no_index, no_value, no_value)]
    samples = [(np.zeros((0, 2)), no_value, np.zeros(0, bool), no_index)]
    used_views, frame_count, detection_count = [], 0, 0
    for index, ((drive, view), valid) in enumerate(zip(ordered, usable, strict=True)):
        # Rounding removes the last bits, which depend on how large the coordinates were.
        poses = np.where(valid[:, None], drive.poses - [*anchor, 0.0], 0.0).round(6)
        frame_weights = np.zeros(len(poses))
        frame_weights[valid] = screening.frame_weights(poses[valid], settings.stop_radius, rejected)
        used = frame_weights > 0
        wanted = used[drive.frame_of] & ~(drive.scores < settings.min_score)
        chosen = np.flatnonzero(screening.usable_detections(drive, wanted, rejected))
        local, owner, steps = sample_evenly(drive, chosen, SPACING)
        frame = drive.frame_of[chosen][owner]
        depth = view.depth_from(frame, local)
        outside = np.flatnonzero(depth < -_FAR_OUT)
        far_out = outside[View.of_ranges(drive.ranges[frame[outside]]).depth(local[outside]) < -_FAR_OUT]
        rejected["detection", "in part, for lying beyond the frame's range"] += len(np.unique(owner[far_out]))
        scores = relative_scores(drive.scores[chosen])
        weights = frame_weights[frame] * (scores**settings.score_power)[owner]
        weights *= range_weight(local[:, 0], local[:, 1], settings.half_weight_range) * (
            depth > -RANGE_MARGIN
        )
        xy = to_world(local, poses[frame])
        weights *= ((xy >= low) & (xy <= high)).all(axis=1)

        used_views.append(view[used])
        frames.append((poses[used], drive.times[used], frame_weights[used], np.full(used.sum(), index)))
        renumbered = frame_count + np.cumsum(used) - 1
        detections.append((renumbered[drive.frame_of[chosen]], drive.classes[chosen], scores, steps))
        samples.append((xy, weights, depth < RANGE_MARGIN, owner + detection_count))
        frame_count, detection_count = frame_count + int(used.sum()), detection_count + len(chosen)
    columns = (
        np.concatenate(column)
        for table in (frames, detections, samples)
        for column in zip(*table, strict=True)
    )
    names = tuple(drive.name for drive in drives)
    return Observations(anchor, settings.half_weight_range, names, View.concatenate(used_views), *columns)


def choose_anchor(drives: Sequence[Drive], settings: VectorSettings) -> Float[np.ndarray, "2"]:
    """The origin of the grids: the settings' anchor, or else the earliest frame's position."""
    return np.array(settings.anchor, float) if settings.anchor else first_position(drives)
