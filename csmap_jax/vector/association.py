"""Voxel-connectivity association: each landmark instance, with the stretches of detections that saw it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Int
from ml_collections import ConfigDict

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.vector import crossings
from csmap_jax.vector.doubles import Sightings
from csmap_jax.vector.evidence import Evidence, count_hits
from csmap_jax.vector.observations import SPACING, Observations
from csmap_jax.vector.pieces import Piece, cut
from csmap_jax.vector.spans import Spans, clip_to_pieces
from csmap_jax.vector.sparse_grid import SparseGrid
from csmap_jax.vector.spines import find_spines, share_for

_BESIDE_RING = 2.0  # metres within which an open crossing line is a side of a ring


class Instance(NamedTuple):
    """One map element. Its spine is the ridge of its evidence, which the fit starts from."""

    class_index: int
    spine: Points
    pieces: list[Piece]
    spans: Spans  # `piece` counts from this instance's first
    straight_sided: bool = False  # a polygon whose pieces are its sides


def associate(
    observations: Observations, evidence: Evidence, class_index: int, settings: VectorSettings | ConfigDict
) -> list[Instance]:
    """The instances of one class: the paper's connected foreground voxels, split at forks.

    `class_index` indexes `CLASSES`. `settings` is the `vector` group of the configuration.
    """
    settings, evidence = VectorSettings.of(settings, "vector."), evidence.for_class(class_index)
    of_class = observations.classes == class_index
    if class_index != crossings.CROSSING:
        hits = evidence.hits[class_index]
        spines, samples = _foreground(observations, of_class, hits, evidence, settings)
        return _along_spines(observations, samples, spines, class_index, settings)

    outlines = crossings.find_outlines(observations)
    rings = crossings.find_rings(observations, outlines, evidence, settings.crossings)
    instances = [_around_ring(observations, ring, settings) for ring in rings]
    # Some detectors draw a crossing as open lines. Those are mapped as lines, where no ring explains them.
    of_class &= crossings.is_open(observations)
    hits = count_hits(
        observations, of_class[observations.detection_of] & ~observations.at_edge, settings.evidence
    )
    areas = shapely.STRtree([shapely.Polygon(ring.outline) for ring in rings])
    spines, samples = _foreground(observations, of_class, hits, evidence, settings)
    spines = [
        spine
        for spine in spines
        if not len(areas.query(shapely.Point(spine[len(spine) // 2]), "dwithin", _BESIDE_RING))
    ]
    return instances + _along_spines(observations, samples, spines, class_index, settings)


def join_spans(instances: Sequence[Instance]) -> tuple[Spans, Int[np.ndarray, "_bounds"]]:
    """All instances' spans with pieces numbered consecutively, and the bounds of each one's numbers."""
    first_piece = np.cumsum([0] + [len(instance.pieces) for instance in instances])
    parts = [
        instance.spans._replace(piece=instance.spans.piece + first)
        for instance, first in zip(instances, first_piece, strict=False)
    ]
    return Spans(*(np.concatenate(column) for column in zip(*parts, strict=True))), first_piece


def _foreground(
    observations: Observations,
    chosen: Bool[np.ndarray, "detections"],
    hits: SparseGrid,
    evidence: Evidence,
    settings: VectorSettings,
) -> tuple[list[Points], Int[np.ndarray, "_samples"]]:
    """The spines of the foreground cells, and the chosen detections' samples that lie in those cells."""
    samples = np.flatnonzero(chosen[observations.detection_of] & (observations.weights > 0))
    xy = observations.xy[samples]
    seen = evidence.exposure.nearest(xy) + evidence.prior
    seen *= evidence.strictness(xy, settings.association.lone_frame)
    samples = samples[hits.nearest(xy) > share_for(settings.association.alpha) * seen]
    sightings = Sightings(observations.xy[samples], observations.frame_of[observations.detection_of[samples]])
    return find_spines(hits, evidence, sightings, settings), samples


def _along_spines(
    observations: Observations,
    samples: Int[np.ndarray, "samples"],
    spines: Sequence[Points],
    class_index: int,
    settings: VectorSettings,
) -> list[Instance]:
    if not spines:
        return []
    spines, pieces = zip(*(cut(spine, settings.landmarks.piece_length) for spine in spines), strict=True)
    first_row = np.cumsum([0] + [len(spine) for spine in spines])
    rows = [first + piece.rows for first, parts in zip(first_row, pieces, strict=False) for piece in parts]
    spans = clip_to_pieces(observations, samples, spines, rows, settings.association.reach)
    first_piece = np.cumsum([0] + [len(parts) for parts in pieces])
    bounds = np.searchsorted(spans.piece, first_piece)
    instances = []
    for number, (spine, parts) in enumerate(zip(spines, pieces, strict=True)):
        own = Spans(*(column[bounds[number] : bounds[number + 1]] for column in spans))
        own = own._replace(piece=own.piece - first_piece[number])
        instances.append(Instance(class_index, spine, parts, own))
    return instances


def _around_ring(observations: Observations, ring: crossings.Ring, settings: VectorSettings) -> Instance:
    samples = np.concatenate([np.arange(*observations.offsets[d : d + 2]) for d in np.sort(ring.detections)])
    samples = samples[~observations.at_edge[samples] & (observations.weights[samples] > 0)]
    if not ring.quadrilateral:
        spine = polyline.resample(ring.outline, SPACING)
        return _along_spines(observations, samples, [spine], crossings.CROSSING, settings)[0]
    sides = [polyline.resample(ring.outline[side : side + 2], SPACING) for side in range(4)]
    rows = np.split(np.arange(sum(map(len, sides))), np.cumsum([len(side) for side in sides[:-1]]))
    spans = clip_to_pieces(observations, samples, sides, rows, settings.association.reach)
    pieces = [Piece(side, np.ones(len(side))) for side in rows]
    return Instance(crossings.CROSSING, np.concatenate(sides), pieces, spans, straight_sided=True)
