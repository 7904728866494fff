"""Aligns a set of drives with each other, and with a base map if there is one."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from csmap_jax.alignment.error_model import LOOK_ALIKE, of_one_road
from csmap_jax.alignment.graph import State, optimise
from csmap_jax.alignment.heights import corrected_heights
from csmap_jax.alignment.keyframes import Keyframes, choose_keyframes, relative_poses
from csmap_jax.alignment.lanes import ACCURATE, into_lanes
from csmap_jax.alignment.linking import Registration, register
from csmap_jax.alignment.pairing import choose_pairs
from csmap_jax.alignment.placing import place
from csmap_jax.alignment.result import Alignment, Correction, Findings
from csmap_jax.alignment.search import search_shifts
from csmap_jax.alignment.segments import base_tiles
from csmap_jax.alignment.survey import Survey, survey_fleet
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import interpolate_at
from csmap_jax.records import Drive, MapLine
from csmap_jax.vector.sampling import sampled

_TURN, _SCHEDULE = (30.0,), (100.0, 1.0)  # the softness of each step
_PARTNERS = (3, 8)  # in the last registration, which sets the accuracy


def align_drives(
    drives: Iterable[Drive], settings: AlignmentSettings, *, base: Sequence[MapLine] = ()
) -> Alignment:
    """Finds a correction of x, y, yaw and height for each frame, and each drive's time offset.

    `drives` are of one city, have different names, and are iterated several times. The lines of `base` are
    held fixed, and parts of them may be wrong. Without them or stated sigmas, the fleet's mean error remains.
    """
    drives = sampled(drives)
    if not any(len(path.times) for path in drives.paths):
        return Alignment({}, Findings())
    frames = choose_keyframes(drives)
    frames = replace(frames, height=corrected_heights(frames))
    poses, findings, misfits = frames.given, Findings(), np.zeros(len(frames.paths), bool)
    late, rough = np.zeros(len(misfits)), misfits
    if settings.pose_error:
        survey = survey_fleet(frames, base_tiles(base, drives.schema, frames), settings)
        state, last = _solve(survey) if survey.moving.any() else (survey.state, survey.given)
        poses = np.where(survey.moving[frames.drive, None], state.poses, poses)
        late, rough = survey.moving * state.drives[:, 0], survey.moving & survey.rough
        figures = survey.pose_error, survey.given.conflict, last.conflict, last.gap, float(last.shared.sum())
        findings = Findings(*figures, _look_alikes(survey, last))
        misfits = last.misfits(settings.min_agreement)
    found, solved = {}, np.c_[poses, frames.height]
    for drive, path in enumerate(frames.paths):
        offsets = np.c_[
            _offsets(frames, drive, solved, bool(rough[drive])), np.full(len(path.times), late[drive])
        ]
        if misfits[drive] or offsets.any():
            found[path.name] = Correction(path.times, offsets, bool(misfits[drive]))
    return Alignment(found, findings)


def _solve(survey: Survey) -> tuple[State, Registration]:
    """Turns the passes parallel and places them on their roads. Then registers them and solves, twice."""
    graph, frames, pairs = survey.graph, survey.graph.frames, survey.given.matches.pairs
    state = optimise(graph, survey.state, _TURN, survey.given.headings())
    segments = survey.given.segments.at(state.poses)
    sigma = graph.sigma[segments.anchor, 0] * (segments.drive >= 0)
    surfaces = search_shifts(segments, pairs, min(survey.surfaces.axis[-1], 3 + 5 * sigma.max()))
    # Passes that see one lane agree in any lane, so they understate their error.
    widest = np.maximum(sigma, survey.least_error * (sigma > ACCURATE))
    trusted = surfaces.where(of_one_road(surfaces, survey.surfaces, segments, widest))
    found = register(segments, pairs, place(frames, segments, trusted, sigma, survey.least_error))
    state = optimise(graph, state, _SCHEDULE, found.links())

    poses = into_lanes(frames, segments, surfaces, segments.at(state.poses).poses, widest)
    found = register(segments, choose_pairs(frames, replace(segments, poses=poses), _PARTNERS), poses)
    return optimise(graph, state, _SCHEDULE, found.links()), found


def _offsets(
    frames: Keyframes, drive: int, solved: Float[np.ndarray, "frames 4"], rough: bool
) -> Float[np.ndarray, "_frames 4"]:
    """From the keyframes' `solved` poses and heights, what to add at all of a drive's frames.

    Between keyframes, a smooth error is interpolated. For a rough one, and for heights, the path is.
    """
    path, keys = frames.paths[drive], frames.drive == drive
    times, given = frames.time[keys], relative_poses(path, frames.origin)
    at_keys = given[np.searchsorted(path.times, times)]
    between = np.r_[frames.follows[keys], False][np.searchsorted(times, path.times)]
    bumpy = np.outer(between & ~np.isin(path.times, times), [rough, rough, rough, True])
    bumps = np.nan_to_num(interpolate_at(at_keys, times, path.times) - given) * bumpy
    return interpolate_at(np.nan_to_num(solved[keys] - at_keys), times, path.times) + bumps


def _look_alikes(survey: Survey, last: Registration) -> Float[np.ndarray, "_places 2"]:
    """Where passes that would agree after a shift were left unconnected."""
    segments, sample = survey.given.segments, survey.surfaces
    joined, drives = last.segments.drive[last.matches.pairs[last.reliable]], segments.drive[sample.pairs]
    group = components(len(survey.moving), joined[joined[:, 1] >= 0])[drives]
    apart = (sample.agreement > LOOK_ALIKE) & (group[:, 0] != group[:, 1]) & (drives[:, 1] >= 0)
    return segments.poses[sample.pairs[apart, 0], :2] + survey.graph.frames.origin
