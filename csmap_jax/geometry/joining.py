"""Joins the parts of lines that were cut at the border of a region or of a level."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.vectors import dot
from csmap_jax.records import MapLine
from csmap_jax.records.schema import reversed_marking

_REACH = 2.5  # metres between two ends that may be joined
_SHARPEST = -0.5  # cosine of the turn at a join


class Part(NamedTuple):
    """A stretch of a line, with a point every metre or less."""

    line: MapLine
    xyz: polyline.Chain
    cut: tuple[bool, bool]  # whether its start, and its end, were made by cutting


def join_parts(parts: Sequence[Part], stub: float) -> Iterator[MapLine]:
    """Whole lines from parts of one class. A line of up to `stub` metres with a cut end is left out."""
    cut = np.ravel([part.cut for part in parts])
    for entries, ring in chains.walk(_partners(parts, cut)) if parts else ():
        chain = [_turned(parts[entry // 2]) if entry % 2 else parts[entry // 2] for entry in entries]
        for index in range(0 if ring else 1, len(chain)):
            xyz, tip = chain[index].xyz, chain[index - 1].xyz[-1]
            eased = np.c_[polyline.eased_onto(xyz[:, :2], tip[:2]), np.r_[xyz[0, 2], xyz[:, 2]]]
            chain[index] = chain[index]._replace(xyz=eased)
        if (
            sum(polyline.length(one.xyz) for one in chain) > stub
            or not cut[[entries[0], entries[-1] ^ 1]].any()
        ):
            alike = groupby(chain, lambda part: (part.line.source, part.line.marking, part.line.colour))
            yield from (_merged(list(run)) for _, run in alike)


def _partners(parts: Sequence[Part], cut: np.ndarray) -> np.ndarray:
    """For each end of each part, the end that it is joined to, or -1."""
    tips, outward = np.concatenate([chains.ends(part.xyz[:, :2], 1.0) for part in parts], axis=1)
    heights = np.ravel([part.xyz[[0, -1], 2] for part in parts])
    closed = np.repeat([chains.is_ring(part.xyz) for part in parts], 2)
    long = np.array([polyline.length(part.xyz) > 3 * _REACH for part in parts])
    a, b = (pairs := KDTree(tips).query_pairs(_REACH, output_type="ndarray")).T
    facing = -dot(outward[a], outward[b])
    usable = (cut[a] | cut[b]) & ~closed[a] & ~closed[b] & ((a // 2 != b // 2) | long[a // 2])
    usable &= (facing > _SHARPEST) & ~apart(heights[a] - heights[b])
    cost = np.linalg.norm(tips[a] - tips[b], axis=1) - facing - (cut[a] & cut[b])
    cost += np.nan_to_num(np.abs(heights[a] - heights[b]))
    return chains.match_ends(pairs[usable], cost[usable], len(tips))


def _turned(part: Part) -> Part:
    return Part(replace(part.line, marking=reversed_marking(part.line.marking)), part.xyz[::-1], part.cut)


def _merged(parts: Sequence[Part]) -> MapLine:
    xyz, lines = np.concatenate([part.xyz for part in parts]), [part.line for part in parts]
    known, along = np.isfinite(xyz[:, 2]), polyline.arc_length(xyz)
    if known.any():
        xyz[:, 2] = np.interp(along, along[known], xyz[known, 2])
    xyz = polyline.simplify(xyz, 1e-3)
    seen_by = tuple(sorted({name for line in lines for name in line.seen_by}))
    lengths = [polyline.length(part.xyz) + 1e-9 for part in parts]
    return replace(
        lines[0],
        points=xyz[:, :2],
        heights=xyz[:, 2] if known.any() else None,
        confidence=float(np.average([line.confidence for line in lines], weights=lengths)),
        drives=max(len(seen_by), *(line.drives for line in lines)),
        seen_by=seen_by,
    )
