"""Finds the new lines that the base map lacks, and joins them to its free ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.vectors import cross
from csmap_jax.update.evidence import LineEvidence
from csmap_jax.update.stations import (
    CROSSING,
    SPACING,
    Stations,
    Strand,
    keyed,
    section,
    simplified,
    subdivided,
)
from csmap_jax.update.stretches import NEVER, Stretch, stretches
from csmap_jax.update.tips import Tips

_JOIN_REACH = 4.0  # metres from a new line's end to the free end that it joins
_EASING = 15.0  # metres over which the offset at a joint fades
_PARALLEL = 0.7  # |cos| above which a new line runs along a base line
_DOUBLE = 2.0  # extra cost, for each correlation length, of running close beside a base line


class Addition(NamedTuple):
    stretch: Stretch
    points: Points


def find_additions(new: LineEvidence, kept: Sequence[Strand], settings: UpdateSettings) -> list[Addition]:
    """The stretches of new lines to add to `kept`, which is the base map after its removals and moves."""
    stations, old, costs = new.stations, Stations.of(kept), settings.costs
    distance, twin = KDTree(old.keys).query(stations.keys, distance_upper_bound=2 * settings.separation)
    parallel = np.abs((np.r_[old.tangents, [[0, 0]]][twin] * stations.tangents).sum(axis=1)) > _PARALLEL
    beside = parallel * np.clip(2 - distance / settings.separation, 0, 1)
    known = distance < settings.separation
    gain = np.where(known, 0, new.ratio - np.array(costs.addition)[stations.classes]) - _DOUBLE * beside
    gain *= stations.steps / settings.likelihood.correlation_length
    # Crossings may share a side. Other lines are never drawn twice.
    gain[~new.seen | known & parallel & (stations.classes != CROSSING)] = -NEVER

    tips = Tips.of(old)
    ends = np.full((2, len(gain)), costs.cut)
    rings = np.array([chains.is_ring(strand.points) for strand in stations.strands], bool)
    ends[0, stations.offsets[:-1]] = ends[1, stations.offsets[1:] - 1] = np.where(
        rings, costs.end, costs.open_end
    )
    ends[_continuing(stations, tips, settings.separation)] = 0
    free = np.ones(len(tips.xy), bool)
    return [
        Addition(stretch, _joined(stations, stretch.run, tips, free, settings.separation))
        for stretch in sorted(stretches(stations, gain, ends), key=lambda stretch: -stretch.log_odds)
    ]


def _continuing(stations: Stations, tips: Tips, aside: float) -> Bool[np.ndarray, "2 n"]:
    """The stations that lie just past a free end, where a run that starts, or stops, would continue it."""
    near = KDTree(stations.keys).sparse_distance_matrix(
        KDTree(keyed(tips.xy, tips.classes)), _JOIN_REACH, output_type="ndarray"
    )
    station, outward, step = near["i"], tips.outward[near["j"]], stations.xy[near["i"]] - tips.xy[near["j"]]
    heading = (stations.tangents[station] * outward).sum(axis=1)
    inline = ((step * outward).sum(axis=1) > 0) & (np.abs(cross(step, outward)) < aside)
    found = np.zeros((2, len(stations.xy)), bool)
    found[0, station[inline & (heading > 0.5)]] = found[1, station[inline & (heading < -0.5)]] = True
    return found


def _joined(stations: Stations, run: slice, tips: Tips, free: Bool[np.ndarray, "n"], aside: float) -> Points:
    """The run's line, drawn on to the nearest `free` tips, which it takes."""
    strand, start, stop = stations.extent(run)
    alone = section(strand.points, start, stop)
    own = Tips.of(Stations.of([Strand(strand.class_index, alone, {})]))
    limits, joints = [start, stop], {}
    for end, (xy, outward) in enumerate(zip(own.xy, own.outward, strict=True)):
        offset = np.abs(cross(tips.xy - xy, outward))
        usable = free & tips.facing(strand.class_index, xy, outward, _JOIN_REACH + SPACING) & (offset < aside)
        if usable.any():
            tip = np.where(usable, np.hypot(*(tips.xy - xy).T) + 2 * offset, np.inf).argmin()
            joints[end], free[tip] = tips.xy[tip], False
            at = shapely.LineString(strand.points).project(shapely.Point(joints[end]))
            if abs(at - limits[end]) < 2 * _JOIN_REACH:  # and not across the seam of a ring
                limits[end] = at
    if not joints or limits[1] - limits[0] < SPACING:
        return alone
    return _eased(subdivided(section(strand.points, *limits)), joints)


def _eased(points: Points, joints: dict[int, Float[np.ndarray, "2"]]) -> Points:
    """Bends the line's start (0) and end (1) onto their joints.

    The detector's error changes slowly along a line, so the offset at a joint also corrects the line near it.
    """
    along, (ends, outward) = polyline.arc_length(points), chains.ends(points, 2 * SPACING)
    for end, joint in joints.items():
        gap = max((joint - ends[end]) @ outward[end], 0)
        fade = np.clip(1 - np.abs(along - along[-end]) / min(_EASING, along[-1]), 0, 1)
        points = points + fade[:, None] * (joint - ends[end] - gap * outward[end])[None]
    return simplified(np.array([joints.get(0, points[0]), *points, joints.get(1, points[-1])]))
