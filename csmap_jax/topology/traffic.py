"""Turns one square's raw tracks into the traffic that routes are found in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.records import Track
from csmap_jax.topology.cleaning import MIN_LENGTH, Stretch, clean_tracks
from csmap_jax.topology.laps import count_passes
from csmap_jax.topology.noise import onto_carriageways, shows_lanes
from csmap_jax.topology.strays import without_strays
from csmap_jax.topology.thinning import sample_weights
from csmap_jax.topology.track_ends import settle_ends

MIN_TRACKS = 3
_SPARSE_SHARE = 0.1  # Of the steps between fixes. If more are gaps, the user is warned.


class TooFewTracks(CsmapError):
    """A square has too little traffic. The run goes on if another has enough."""


class Traffic(NamedTuple):
    stretches: list[Stretch]
    lane_level: bool  # False if the tracks were too noisy, and now follow the middle of each carriageway.


def traffic_of(
    numbered: Sequence[tuple[int, Track]], settings: LaneSettings, anchor: np.ndarray, *, trim: bool
) -> Traffic:
    """Thins and cleans the tracks, and marks their broken ends. `trim` is as for `settle_ends`."""
    weights = sample_weights(
        [track for _, track in numbered], anchor, settings.most_passes * (settings.method == "medoids")
    )
    kept = np.flatnonzero(weights).tolist()
    stretches = [
        replace(stretch, track=numbered[kept[stretch.track]][0], weight=float(weights[kept[stretch.track]]))
        for stretch in _usable_stretches([numbered[index][1] for index in kept], settings)
    ]
    if not (lane_level := shows_lanes(stretches)):
        stretches, spread = onto_carriageways(stretches, anchor)
        warn(
            f"the tracks are too noisy to show lanes: they scatter sideways by about {spread:.1f} m. Each "
            "centerline is the middle of all traffic in one direction, and has `lane_level: false`"
        )
    if settings.selection.min_support > 1:
        stretches = without_strays(stretches)
    return Traffic(settle_ends(stretches, trim), lane_level)


def _too_few(stretches: Sequence[Stretch]) -> bool:
    """A track that passes one place several times counts once for each pass."""
    tracks = len({stretch.track for stretch in stretches})
    return tracks < MIN_TRACKS and all(count_passes(s.xy) + tracks - 1 < MIN_TRACKS for s in stretches)


def _usable_stretches(tracks: Sequence[Track], settings: LaneSettings) -> list[Stretch]:
    stretches = clean_tracks(tracks, settings.max_gap, settings.max_jump)
    usable = len({stretch.track for stretch in stretches})
    need = f"{MIN_LENGTH:g} m forwards with fixes under {settings.max_gap:g} m apart"
    if _too_few(stretches):
        raise TooFewTracks(f"too few usable tracks: {usable} of {len(tracks)} move {need}; {MIN_TRACKS} must")
    if usable < len(tracks):
        warn(f"skipped {len(tracks) - usable} of {len(tracks)} tracks that never move {need}")
    steps = np.concatenate([np.hypot(*np.diff(track.xy, axis=0).T) for track in tracks])
    if (sparse := np.mean(steps > settings.max_gap)) > _SPARSE_SHARE:
        warn(
            f"{sparse:.0%} of the steps between fixes are over {settings.max_gap:g} m (lanes.max_gap), which "
            "is too sparse to show a lane: those parts of the tracks are left out"
        )
    return stretches
