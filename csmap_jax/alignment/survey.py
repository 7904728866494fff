"""Learns the fleet's errors: what each drive shows by itself, and then what its passes show of each other."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from csmap_jax.alignment.error_model import USUAL_ERROR, common_shift, estimate_errors, hidden_lateness
from csmap_jax.alignment.graph import PoseGraph, State, fixes, optimise
from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.alignment.linking import Registration, register
from csmap_jax.alignment.motion import Motion, crabbing, measure_motion, measure_odometry, roughness_of
from csmap_jax.alignment.pairing import choose_pairs
from csmap_jax.alignment.search import Surfaces, search_shifts
from csmap_jax.alignment.segments import cut_segments
from csmap_jax.config.alignment import AUTO, AlignmentSettings
from csmap_jax.geometry.ragged import evenly

_SCHEDULE = (30.0, 10.0, 3.0)  # the softness of each step that looks for jumps
# Standard deviations of a time offset (s), and of a sensor's yaw (rad) and lever (m) on the rear axle.
_FLEET, _SCATTER = (0.7, 0.01, 1.0), (0.25, 0.002, 0.4)  # of the fleet's, and of a drive's about those
_PUNCTUAL, _FIXED, _COMMON = 0.02, 1e-5, 3.0  # of a timely drive; of a constant; of the whole fleet's shift
_LATE_FLEET, _LATE_DRIVE = 0.2, 0.3  # seconds; a smaller estimate is noise
_LATE_YAW, _UNSTEADY_YAW = 1e-3, 0.01  # the roughness of a resampled heading, and of one that no gyro gave
_PARTNERS = (2, 4)  # which are enough to measure errors and to place the passes
_SAMPLE, _WORST = 64, 0.06  # the pairs that are searched: so many of all, and this share that agree least
_NEGLIGIBLE = 0.4  # metres of error, which is about that of the detections
_EXACT = 0.01  # metres
_PER_RADIAN, _PER_ROUGHNESS = 140.0, 16.0  # metres of error that `crabbing` and roughness suggest


class Survey(NamedTuple):
    graph: PoseGraph  # with the errors that were learned
    state: State  # that each drive's own motion gives
    given: Registration  # of a few pairs for each segment, from the given poses
    surfaces: Surfaces  # of a sample of them
    pose_error: float  # the fleet's, in metres on each axis
    least_error: float  # that the drives by themselves suggest, or 0 if it is stated
    moving: Bool[np.ndarray, "drives"]  # the others keep their poses exactly
    rough: Bool[np.ndarray, "drives"]  # whether the error differs from frame to frame


def survey_fleet(frames: Keyframes, tiles: Landmarks, settings: AlignmentSettings) -> Survey:
    motion, stated = measure_motion(frames), frames.sigma.clip(_EXACT)
    if settings.pose_error != AUTO:
        stated = np.nan_to_num(stated, nan=settings.pose_error)
    radius = np.clip(5 * np.nanmax(stated, initial=0), settings.search_radius, 2 * settings.search_radius)
    axes = np.array([1, settings.heading_error])  # the errors of position and of yaw, for each metre

    graph, state, late = straighten(frames, motion, stated, axes)
    segments = cut_segments(frames, state.poses, tiles)
    pairs = choose_pairs(frames, segments, _PARTNERS)
    given, typical = register(segments, pairs, segments.at(frames.given).poses), evenly(len(pairs), _SAMPLE)
    worst = np.setdiff1d(np.argsort(given.agreement)[: int(_WORST * len(pairs))], typical)
    surfaces = search_shifts(segments, pairs[np.r_[typical, worst]], radius)
    if more := hidden_lateness(surfaces, segments, frames.rates(state.poses)):
        graph, state, late = straighten(frames, motion, stated, axes, state.fleet[0, 0] + more)
        surfaces = search_shifts(segments.at(state.poses), surfaces.pairs, radius)
    if (common := common_shift(surfaces, segments, _COMMON)).any():
        state.poses[:, :2] += common
        state.fleet[1, :2], graph.fleet_mean[1, :2], graph.fleet_sigma[1, :2] = common, common, _COMMON
        surfaces = search_shifts(segments.at(state.poses), surfaces.pairs, radius)

    rough = motion.kinked | (graph.roughness[frames.starts, 1] > _UNSTEADY_YAW)
    fleet, sigma, least = float(np.sqrt(np.mean(stated**2))), stated, 0.0
    if np.isnan(fleet):
        least = min(_PER_ROUGHNESS * np.median(motion.roughness * motion.kinked), USUAL_ERROR)
        least = least or _PER_RADIAN * crabbing(frames, motion)
        fleet, own = estimate_errors(surfaces, len(typical), segments, stated, least)
        error = np.hypot(*(state.poses - fixes(frames, state))[:, :2].T)
        own = np.maximum(own, rough * np.maximum.reduceat(error, frames.starts) / 2)
        # Against a base map, even a negligible error is worth removing.
        own = np.where(own >= _NEGLIGIBLE, own, _NEGLIGIBLE * (late | (segments.drive < 0).any()))
        sigma = np.where(np.isnan(stated), own[frames.drive], stated)
    moving, sigma = (np.bincount(frames.drive, sigma) > 0) | late | common.any(), sigma.clip(_EXACT)
    graph.roughness[:, 0] = np.minimum(graph.roughness[:, 0], sigma)
    graph = graph._replace(sigma=np.outer(sigma, axes))
    return Survey(graph, state, given, surfaces, fleet, float(least), moving, rough | late)


def straighten(
    frames: Keyframes, motion: Motion, stated: np.ndarray, axes: np.ndarray, known_late: float = 0.0
) -> tuple[PoseGraph, State, Bool[np.ndarray, "_drives"]]:
    """Solves each drive against its own motion. Also returns which drives are late."""
    state = State(frames.given, np.zeros((len(frames.paths), 3)), np.zeros((2, 3)))
    sigma = np.outer(np.nan_to_num(stated, nan=USUAL_ERROR), axes)
    priors = np.zeros_like(state.drives) + _SCATTER, np.array([_FLEET, [_FIXED] * 3]), np.zeros((2, 3))
    graph = PoseGraph(frames, motion, sigma, roughness_of(frames, motion, frames.given, stated), *priors)
    if known_late:
        graph.fleet_mean[0, 0], graph.fleet_sigma[0, 0] = known_late, _SCATTER[0]
    state = optimise(graph, state, _SCHEDULE if motion.kinked.any() else _SCHEDULE[-2:])

    fleet_is_late = bool(known_late or abs(state.fleet[0, 0]) > _LATE_FLEET)
    late = (np.abs(state.drives[:, 0]) > _LATE_DRIVE) | fleet_is_late
    if not fleet_is_late:
        graph.scatter[:, 0], graph.fleet_sigma[0, 0] = np.where(late, _FLEET[0], _PUNCTUAL), _FIXED
        state.drives[~late, 0] = state.fleet[0, 0] = 0
    if late.any():  # A registration stays near its start, so one from late poses understates the lateness.
        motion = motion._replace(odometry=measure_odometry(frames, state.poses, motion.kinked | late))
    roughness = roughness_of(frames, motion, fixes(frames, state), stated)
    roughness = np.maximum(roughness, np.outer(late[frames.drive], [0, _LATE_YAW]))
    graph = graph._replace(motion=motion, roughness=roughness)
    return graph, optimise(graph, state, (1.0,)), late
