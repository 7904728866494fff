"""Scores raw detections under the single protocol, as a baseline for the maps that are made from them."""

from collections import Counter, defaultdict

import numpy as np
import shapely

from csmap_jax.config import load_settings
from csmap_jax.evaluation.map_frames import Lines, class_lines, keyframes, known_extent
from csmap_jax.evaluation.map_iou import frame_counts, summarise
from csmap_jax.evaluation.map_matching import match, mean_precision
from csmap_jax.geometry.ragged import ragged_range


def detector_frames(drive, truth, name, min_score):
    """As `keyframes`, with what the detector itself reported of a class in place of a map."""
    shapes = shapely.linestrings(drive.points, indices=ragged_range(np.diff(drive.offsets))[0])
    wanted = (drive.classes == drive.schema.index(name)) & (drive.scores >= min_score)
    frames = keyframes([drive], known_extent(truth), [class_lines(truth, name)])
    for frame, (limits, window, (true,)) in enumerate(frames):
        own = wanted & (drive.frame_of == frame)
        yield limits, window, [Lines(shapes[own], drive.scores[own], drive.schema.kind(name)), true]


def score_detector(drives, truth, config=None, min_score=0.4, chamfer=True):
    """The `regions` and `chamfer_ap` of `score_maps`, for the detections of at least `min_score`."""
    settings, counts, matches = load_settings(config).evaluation, Counter(), defaultdict(list)
    for drive in drives:
        for name in (name for name in drive.schema.names if name in (*truth.schema.names, *truth.areas)):
            for limits, window, pair in detector_frames(drive, truth, name, min_score):
                counts[name] += frame_counts(pair, limits, settings.single_cell, window)
                matches[name] += [match(pair, window, settings.chamfer_thresholds)] if chamfer else []
    return {"regions": {"visible": summarise(counts)}, "chamfer_ap": mean_precision(matches)}
