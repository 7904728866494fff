"""Voxel-connectivity association: each landmark instance, with the stretches of detections that saw it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Int

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.vector import rings
from csmap_jax.vector.doubles import Sightings
from csmap_jax.vector.evidence import Evidence, count_hits
from csmap_jax.vector.observations import Observations
from csmap_jax.vector.pieces import Piece, cut
from csmap_jax.vector.sampling import SPACING
from csmap_jax.vector.spans import Spans, clip_to_pieces
from csmap_jax.vector.spines import find_spines, share_for

_BESIDE_RING = 2.0  # metres within which an open line is a side of a ring


class Instance(NamedTuple):
    """One map element. Its spine is the ridge of its evidence, which the fit starts from."""

    class_index: int
    spine: Points
    pieces: list[Piece]
    spans: Spans  # `piece` counts from this instance's first
    straight_sided: bool = False  # a polygon whose pieces are its sides


def associate(
    observations: Observations, evidence: Evidence, class_index: int, settings: VectorSettings
) -> list[Instance]:
    """The instances of one class of the schema: the paper's connected foreground voxels, split at forks."""
    evidence, hits, rules = evidence.for_class(class_index), evidence.hits[class_index], settings.association
    chosen, reach = observations.classes == class_index, rules.reach
    if not chosen.any():
        return []
    found = []
    if observations.schema.kinds[class_index] == "outline":
        is_open = rings.is_open(observations)
        outlines = rings.find_outlines(observations, chosen & ~is_open)
        found = rings.find_rings(observations, outlines, evidence, settings)
        # Some detectors draw an outline as open lines. Those stay lines, where no ring explains them.
        chosen &= is_open
        hits = count_hits(
            observations, chosen[observations.detection_of] & ~observations.at_edge, settings.evidence
        )
    samples = np.flatnonzero(chosen[observations.detection_of] & (observations.weights > 0))
    xy = observations.xy.take(samples, 0)
    samples = samples[foreground := evidence.support(hits.nearest(xy), xy) > share_for(rules.alpha)]
    sightings = Sightings(xy[foreground], observations.frame_of[observations.detection_of[samples]], reach)
    lengths = (observations.steps * (np.diff(observations.offsets) - 1))[observations.classes == class_index]
    areas = shapely.STRtree([shapely.Polygon(ring.outline) for ring in found])
    spines = [
        spine
        for spine in find_spines(hits, evidence, sightings, settings, np.median(lengths))
        if not len(areas.query(shapely.Point(spine[len(spine) // 2]), "dwithin", _BESIDE_RING))
    ]
    instances = [_around_ring(observations, ring, class_index, reach) for ring in found]
    return instances + (_along_spines(observations, samples, spines, class_index, reach) if spines else [])


def join_spans(instances: Sequence[Instance]) -> tuple[Spans, Int[np.ndarray, "_bounds"]]:
    """All instances' spans with pieces numbered consecutively, and the bounds of each one's numbers."""
    first_piece = np.cumsum([0] + [len(instance.pieces) for instance in instances])
    parts = [
        instance.spans._replace(piece=instance.spans.piece + first)
        for instance, first in zip(instances, first_piece, strict=False)
    ]
    return Spans(*(np.concatenate(column) for column in zip(*parts, strict=True))), first_piece


def _along_spines(
    observations: Observations,
    samples: Int[np.ndarray, "samples"],
    spines: Sequence[Points],
    class_index: int,
    reach: float,
) -> list[Instance]:
    spines, pieces = zip(*map(cut, spines), strict=True)
    first_row = np.cumsum([0] + [len(spine) for spine in spines])
    rows = [first + piece.rows for first, parts in zip(first_row, pieces, strict=False) for piece in parts]
    spans = clip_to_pieces(observations, samples, spines, rows, reach)
    first_piece = np.cumsum([0] + [len(parts) for parts in pieces])
    bounds = np.searchsorted(spans.piece, first_piece)
    instances = []
    for number, (spine, parts) in enumerate(zip(spines, pieces, strict=True)):
        own = Spans(*(column[bounds[number] : bounds[number + 1]] for column in spans))
        own = own._replace(piece=own.piece - first_piece[number])
        instances.append(Instance(class_index, spine, parts, own))
    return instances


def _around_ring(observations: Observations, ring: rings.Ring, class_index: int, reach: float) -> Instance:
    samples = np.concatenate([np.arange(*observations.offsets[d : d + 2]) for d in np.sort(ring.detections)])
    samples = samples[~observations.at_edge[samples] & (observations.weights[samples] > 0)]
    if not ring.quadrilateral:
        spine = polyline.resample(ring.outline, SPACING)
        return _along_spines(observations, samples, [spine], class_index, reach)[0]
    sides = [polyline.resample(ring.outline[side : side + 2], SPACING) for side in range(4)]
    rows = np.split(np.arange(sum(map(len, sides))), np.cumsum([len(side) for side in sides[:-1]]))
    spans = clip_to_pieces(observations, samples, sides, rows, reach)
    pieces = [Piece(side, np.ones(len(side))) for side in rows]
    return Instance(class_index, np.concatenate(sides), pieces, spans, straight_sided=True)
