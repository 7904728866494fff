"""Aligns a set of drives with each other, and with a base map if there is one."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.alignment.graph import PoseGraph, State
from csmap_jax.alignment.heights import height_offsets
from csmap_jax.alignment.keyframes import Keyframes, choose_keyframes
from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.alignment.linking import headings_only, links_of, register
from csmap_jax.alignment.motion import measure_motion
from csmap_jax.alignment.pairing import choose_pairs
from csmap_jax.alignment.placing import place
from csmap_jax.alignment.result import Alignment, Correction, Findings
from csmap_jax.alignment.review import review
from csmap_jax.alignment.search import likeliest_shifts, search_shifts
from csmap_jax.alignment.segments import base_tiles, cut_segments
from csmap_jax.alignment.straightening import USUAL_ERROR
from csmap_jax.alignment.survey import Survey, survey_fleet
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.records import Drive, MapLine
from csmap_jax.vector.sampling import sampled

_TURN, _SCHEDULES = (10.0, 1.0), ((300.0, 10.0, 1.0), (1.0, 1.0))  # the softness of each iteration
_PARTNERS = 4  # of each segment
_ERROR_PER_ROUGHNESS = 16.0  # root seconds


def align_drives(
    drives: Iterable[Drive], settings: AlignmentSettings, *, base: Sequence[MapLine] = ()
) -> Alignment:
    """Finds a correction of x, y, yaw and height for each frame, and each drive's time offset.

    `drives` are of one city, have different names, and are iterated several times. The lines of `base` are
    held fixed, and parts of them may be wrong. Without them or stated sigmas, the fleet's mean error remains.
    """
    drives = sampled(drives)
    lifts, findings, left_out = height_offsets(drives), Findings(), set[str]()
    offsets = {p.name: np.outer(lift, [0, 0, 0, 1, 0]) for p, lift in zip(drives.paths, lifts, strict=True)}
    if settings.pose_error and any(len(path.times) for path in drives.paths):
        frames = choose_keyframes(drives, lifts)
        graph, tiles = PoseGraph(frames, measure_motion(frames)), base_tiles(base, drives.schema, frames)
        survey = survey_fleet(graph, tiles, settings)
        state = _solve(graph, tiles, survey) if survey.moving.any() else graph.start()
        findings, left_out = review(frames, survey, state, settings.min_agreement)
        for drive in np.flatnonzero(survey.moving).tolist():
            own = offsets[frames.paths[drive].name]
            own[:, :3], own[:, 4] = _shifts(frames, state, drive, survey.alone.smooth), state.late[drive]
    found = {p.name: Correction(p.times, offsets[p.name], p.name in left_out) for p in drives.paths}
    return Alignment(
        {name: one for name, one in found.items() if one.left_out or one.offsets.any()}, findings
    )


def _solve(graph: PoseGraph, tiles: Landmarks, survey: Survey) -> State:
    """Turns the passes parallel, places them in their lanes, and then registers them and solves, twice."""
    frames, model, state = graph.frames, survey.model, survey.alone.state
    segments, surfaces = survey.segments, survey.surfaces
    start = segments.bodies.poses(state.poses)[surfaces.pairs]
    start[:, 0, :2] += likeliest_shifts(surfaces, 2 * survey.pose_error + 1)
    links = links_of(segments, register(segments, surfaces.pairs, start))
    state = graph.optimise(state, model._replace(sensor_held=True), _TURN, headings_only(links))[0]

    segments = cut_segments(frames, state.poses, tiles)
    poses, middle = segments.bodies.poses(state.poses), segments.bodies.anchors[:, 1]
    gap = np.diff(frames.time[middle], prepend=0)
    gap[(np.diff(segments.drive, prepend=-1) != 0) | (segments.drive < 0)] = np.inf
    # A few passes that happen to agree understate a rough error, whose tails are heavy.
    sigma = np.maximum(model.sigma, np.minimum(_ERROR_PER_ROUGHNESS * model.roughness, USUAL_ERROR))[
        middle, 0
    ]
    radius = min(surfaces.axis[-1], 3 + 5 * sigma.max())
    surfaces = search_shifts(segments, choose_pairs(frames, segments, _PARTNERS), radius)
    poses[:, :2] += place(surfaces, sigma * segments.bodies.moves, gap, state.poses[middle, 2])
    for schedule in _SCHEDULES:
        links = links_of(segments, register(segments, surfaces.pairs, poses[surfaces.pairs]))
        state = graph.optimise(state, model, schedule, links)[0]
        poses = segments.bodies.poses(state.poses)
    return state._replace(poses=np.where(survey.moving[frames.drive, None], state.poses, frames.given))


def _shifts(
    frames: Keyframes, state: State, drive: int, smooth: Bool[np.ndarray, "drives"]
) -> Float[np.ndarray, "_frames 3"]:
    """At all of a drive's frames. Between keyframes, a smooth error is interpolated, or else the path."""
    path, (first, end) = frames.paths[drive], frames.bounds[drive : drive + 2]
    _, same, time = np.unique(path.times, return_index=True, return_inverse=True)
    times, given = path.times[same], frames.relative(path)[same]
    keys = first - 1 + np.searchsorted(frames.time[first:end], times, "right")
    rows, shares = frames.around(keys, times - frames.time[keys])
    between = (shares[..., None] * frames.given[rows]).sum(1)
    return ((shares[..., None] * state.poses[rows]).sum(1) - (between if smooth[drive] else given))[time]
