"""Aligns a set of drives with each other, and with a base map if there is one."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.alignment.graph import PoseGraph, State
from csmap_jax.alignment.heights import height_offsets
from csmap_jax.alignment.keyframes import Keyframes, choose_keyframes
from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.alignment.linking import links_of, register
from csmap_jax.alignment.motion import measure_motion
from csmap_jax.alignment.pairing import choose_pairs
from csmap_jax.alignment.placing import place
from csmap_jax.alignment.result import Alignment, Correction, Findings
from csmap_jax.alignment.review import review
from csmap_jax.alignment.segments import base_tiles, cut_segments
from csmap_jax.alignment.survey import Survey, survey_fleet
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.records import Drive, MapLine
from csmap_jax.vector.sampling import sampled

_FIRST_SOLVE, _SECOND_SOLVE = (30.0, 3.0, 1.0), (1.0, 1.0)


def align_drives(
    drives: Iterable[Drive], settings: AlignmentSettings, *, base: Sequence[MapLine] = ()
) -> Alignment:
    """Finds a correction of x, y, yaw and height for each frame, and each drive's time offset.

    `drives` are of one city, have different names, and are iterated several times. The lines of `base` are
    held fixed, and parts of them may be wrong. Without them or stated sigmas, the fleet's mean error remains.
    """
    drives = sampled(drives)
    lifts, findings, left_out = height_offsets(drives), Findings(), set[str]()
    offsets = {
        path.name: np.outer(lift, [0, 0, 0, 1, 0]) for path, lift in zip(drives.paths, lifts, strict=True)
    }
    if settings.pose_error and any(len(path.times) for path in drives.paths):
        frames = choose_keyframes(drives, lifts)
        graph, tiles = PoseGraph(frames, measure_motion(frames)), base_tiles(base, drives.schema, frames)
        survey = survey_fleet(graph, tiles, settings)
        state = _solve(graph, tiles, survey) if survey.moving.any() else graph.start()
        findings, left_out = review(frames, survey, state, settings.min_agreement)
        for drive in np.flatnonzero(survey.moving):
            own = offsets[frames.paths[drive].name]
            own[:, :3], own[:, 4] = _shifts(frames, state, drive, survey.alone.smooth), state.late[drive]
    changed = [path for path in drives.paths if path.name in left_out or offsets[path.name].any()]
    return Alignment(
        {p.name: Correction(p.times, offsets[p.name], p.name in left_out) for p in changed}, findings
    )


def _solve(graph: PoseGraph, tiles: Landmarks, survey: Survey) -> State:
    """Places the passes, registers them there and solves for all poses. Then repeats the last two steps."""
    frames, segments, state = graph.frames, survey.segments, survey.alone.state
    poses, middle = segments.bodies.poses(state.poses), segments.bodies.anchors[:, 1]
    gap = np.diff(frames.time[middle], prepend=0)
    gap[(np.diff(segments.drive, prepend=-1) != 0) | (segments.drive < 0)] = np.inf
    sigma = survey.model.sigma[middle, 0] * segments.bodies.moves
    poses[:, :2] += place(survey.surfaces, sigma, gap, state.poses[middle, 2])
    links = links_of(segments, register(segments, survey.surfaces.pairs, poses))
    state = graph.optimise(state, survey.model, _FIRST_SOLVE, links)[0]

    segments = cut_segments(frames, state.poses, tiles)
    found = register(segments, choose_pairs(frames, segments), segments.bodies.poses(state.poses))
    state = graph.optimise(state, survey.model, _SECOND_SOLVE, links_of(segments, found))[0]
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
