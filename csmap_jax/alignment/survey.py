"""Learns the fleet's errors: what each drive shows by itself, and then what its passes show of each other."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.alignment.error_model import common_shift, estimate_errors, hidden_lateness
from csmap_jax.alignment.graph import MEMORY, ErrorModel, PoseGraph
from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.alignment.motion import ROUGH, crabbing
from csmap_jax.alignment.pairing import choose_pairs
from csmap_jax.alignment.search import Surfaces, search_shifts
from csmap_jax.alignment.segments import Segments, cut_segments
from csmap_jax.alignment.straightening import Straightened, straighten
from csmap_jax.config.alignment import AUTO, AlignmentSettings

_PARTNERS = 2  # of each segment, which is enough to measure errors
_NEGLIGIBLE = 0.4  # metres of error, which is about that of the detections
_EXACT = 0.01  # metres
_PER_RADIAN = 140.0  # metres of error for each radian of `crabbing`
_MOST_SHOWN = 1.5  # metres; only the passes can show that the error is larger
_COMMON = 3.0  # the standard deviation of a shift of the whole fleet, in metres


class Survey(NamedTuple):
    alone: Straightened
    segments: Segments  # by the straightened poses
    surfaces: Surfaces
    pose_error: float  # the fleet's, in metres on each axis
    model: ErrorModel
    moving: Bool[np.ndarray, "drives"]  # the others keep their poses exactly


def survey_fleet(graph: PoseGraph, tiles: Landmarks, settings: AlignmentSettings) -> Survey:
    frames, stated = graph.frames, graph.frames.sigma.clip(_EXACT)
    if settings.pose_error != AUTO:
        stated = np.nan_to_num(stated, nan=settings.pose_error)
    radius = np.clip(5 * np.nanmax(stated, initial=0), settings.search_radius, 2 * settings.search_radius)

    def compare(alone: Straightened) -> tuple[Segments, Surfaces]:
        segments = cut_segments(frames, alone.state.poses, tiles)
        return segments, search_shifts(segments, choose_pairs(frames, segments, _PARTNERS), radius)

    alone = straighten(graph, stated, settings.heading_error)
    segments, surfaces = compare(alone)
    velocity = segments.bodies.poses(frames.rates(alone.state.poses)) - segments.bodies.offset
    if late := hidden_lateness(surfaces, segments.drive, velocity[:, :2], alone.late_spread):
        alone = straighten(graph, stated, settings.heading_error, alone.state.fleet[0] + late)
        segments, surfaces = compare(alone)
    if (common := common_shift(surfaces, segments.drive, _COMMON)).any():
        state = alone.state._replace(poses=alone.state.poses + np.r_[common, 0])
        state = state._replace(fleet=np.r_[state.fleet[0], common])
        alone = alone._replace(state=state, model=alone.model._replace(common=_COMMON))
        segments, surfaces = compare(alone)

    fleet, sigma = _errors(graph, alone, segments, surfaces, stated)
    moving = (np.bincount(frames.drive, sigma) > 0) | alone.late | common.any()
    sigma, (position, yaw) = sigma.clip(_EXACT), alone.model.roughness.T
    roughness = np.column_stack([np.minimum(position, sigma), yaw])
    model = alone.model._replace(sigma=np.outer(sigma, [1, settings.heading_error]), roughness=roughness)
    return Survey(alone, segments, surfaces, fleet, model, moving)


def _errors(
    graph: PoseGraph, alone: Straightened, segments: Segments, surfaces: Surfaces, stated: np.ndarray
) -> tuple[float, Float[np.ndarray, "frames"]]:
    """The fleet's position error, and each keyframe's. A negligible one is 0, unless there is a base map."""
    drive, unknown, roughness = graph.frames.drive, np.isnan(stated), np.median(graph.motion.roughness)
    if not unknown.any():
        return float(np.sqrt(np.mean(stated**2))), stated
    known = np.where(segments.drive < 0, 0, stated[segments.bodies.anchors[:, 1]])
    rough = roughness * np.sqrt(MEMORY / 2) * (roughness > ROUGH)
    least = max(rough, _PER_RADIAN * crabbing(graph.frames, graph.motion))
    fleet, own = estimate_errors(surfaces, segments.drive, known, min(least, _MOST_SHOWN))
    own = np.maximum(own, alone.shaky)
    own = np.where(own >= _NEGLIGIBLE, own, _NEGLIGIBLE * (alone.late | (segments.drive < 0).any()))
    return fleet, np.where(unknown, own[drive], stated)
