"""Gathers the evidence of any number of drives, one at a time and in bounded memory."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from csmap_jax.config import Settings
from csmap_jax.config.vector import VectorSettings
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import Bounds, Drive
from csmap_jax.vector.evidence import Coverage, Evidence, add_coverage, count_hits
from csmap_jax.vector.observations import AREA_CELL, observe
from csmap_jax.vector.rings import Outline, outlines_of
from csmap_jax.vector.sampling import sampled
from csmap_jax.vector.screening import Rejected, report
from csmap_jax.vector.sparse_grid import GridSum, SparseGrid
from csmap_jax.vector.views import learn_views

_PLACE = np.array([8.0, 8.0, np.pi / 2])  # the bins of x, y and yaw over which frames are sampled evenly
_LEAST_FOR_A_PLACE = 4
_DAY = 86_400.0  # seconds; passes of one day are equally new


class Survey(NamedTuple):
    """All that mapping keeps of the drives. The fields after `views` are by class."""

    evidence: Evidence
    paths: list[Drive]  # every drive, without its detections
    views: list[View]
    strokes: list[SparseGrid]  # the hits of open lines, as which some detectors draw outlines too
    outlines: list[list[Outline]]  # of an even sample of the frames
    lengths: Float[np.ndarray, "classes"]  # of the mean detection
    detected: Float[np.ndarray, "classes"]  # the weight of the detections


def survey(drives: Iterable[Drive], settings: VectorSettings, window: Bounds | None = None) -> Survey:
    """Learns the views of one or more drives, and counts their evidence within `window`."""
    drives, rejected, grid = sampled(drives), Rejected(), settings.evidence
    if len(cities := {path.city for path in drives.paths}) > 1:
        raise CsmapError(f"cannot put several cities in one map: {', '.join(sorted(map(str, cities)))}")
    settings = replace(settings, anchor=settings.anchor or tuple(drives.first_position().tolist()))
    anchor, kinds = np.array(settings.anchor, float), drives.schema.kinds
    views = learn_views(drives, anchor=anchor)
    hits = [GridSum(AREA_CELL if kind == "area" else grid.cell) for kind in kinds]
    strokes = [GridSum(grid.cell) for _ in kinds]
    coverage, outlines, sums = Coverage(), [list[Outline]() for _ in kinds], np.zeros((3, len(kinds)))
    sample = _even_sample(drives.paths, anchor, settings.most_frames)
    for drive, view, multiples in zip(drives, views, sample, strict=True):
        seen = observe(drive, view, settings, window, rejected)
        add_coverage(seen, coverage)
        counted = np.bincount(seen.detection_of, seen.weights, len(seen.lengths)) > 0
        for index in np.unique(seen.drive.classes[counted]):
            own = counted & (seen.drive.classes == index)
            sums[:, index] += own.sum(), seen.lengths[own].sum(), seen.strengths[own].sum()
            if kinds[index] == "area":
                hits[index].add(SparseGrid.from_cells(AREA_CELL, *seen.enclosed(own)[1:]))
            else:
                hits[index].add(count_hits(seen, own[seen.detection_of], grid))
            if kinds[index] == "outline":
                is_open = seen.is_open()
                strokes[index].add(count_hits(seen, (own & is_open)[seen.detection_of] & ~seen.at_edge, grid))
                outlines[index] += outlines_of(seen, own & ~is_open, multiples)
    report(rejected)
    totals = [one.total().blurred(grid.smoothing) for one in hits]
    lines = [
        total if kind == "line" else own.total().blurred(grid.smoothing)
        for kind, total, own in zip(kinds, totals, strokes, strict=True)
    ]
    evidence = Evidence(anchor, drives.schema, tuple(totals), coverage)
    counts, metres, weights = sums
    return Survey(evidence, drives.paths, views, lines, outlines, metres / counts.clip(1), weights)


def gather_evidence(drives: Iterable[Drive], config: Settings | ConfigDict) -> Evidence:
    """The evidence grids of these drives. `config` is the whole configuration."""
    return survey(drives, Settings.of(config).vector).evidence


def _even_sample(paths: Sequence[Drive], anchor: Float[np.ndarray, "2"], most: int) -> list[np.ndarray]:
    """How many frames each one stands for, in a sample of about `most`. Quiet streets keep every frame."""
    counts = [len(path.times) for path in paths]
    poses = np.concatenate([path.poses for path in paths]) - [*anchor, 0]
    poses[:, 2] %= 2 * np.pi
    _, place, sizes = np.unique(poses.round(6) // _PLACE, axis=0, return_inverse=True, return_counts=True)
    # Whole passes are kept, newest first, so that a crossing that only recent drives saw is in the sample.
    age = np.repeat([-np.nan_to_num(path.times).max(initial=0.0) for path in paths], counts)
    priority = np.repeat([zlib.crc32(path.name.encode(errors="replace")) for path in paths], counts)
    rank = np.empty(len(poses), int)
    rank[np.lexsort((priority, age // _DAY, place))] = ragged_range(sizes)[1]
    quota = max(int(np.searchsorted(np.cumsum(np.bincount(rank)), most, "right")), _LEAST_FOR_A_PLACE)
    return np.split((rank < quota) * np.maximum(sizes[place] / quota, 1), np.cumsum(counts)[:-1])
