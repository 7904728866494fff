"""Finds the new lines that the base map lacks, and joins them to its free ends."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.vectors import cross
from csmap_jax.update.evidence import LineEvidence
from csmap_jax.update.stations import Stations, Tips, nearest
from csmap_jax.update.stretches import AT_END, NEVER, Stretch, best_stretches

_JOIN_REACH = 4.0  # metres from a new line's end to the free end that it joins
_EASING = 15.0  # metres over which the offset at a joint fades
_PARALLEL = 0.7  # |cos| above which a new line runs along a base line


def find_additions(
    new: LineEvidence, kept: Stations, settings: UpdateSettings
) -> Iterator[tuple[Stretch, Float[np.ndarray, "_n 3"]]]:
    """The stretches of new lines to add to `kept`, which is the base map after its removals and moves.

    Each comes with a point before, between and after its stations.
    """
    stations, separation = new.stations, settings.separation
    twin = nearest(stations.places, kept.places, separation)[1]
    parallel = np.abs((np.r_[kept.tangents, [[0, 0]]][twin] * stations.tangents).sum(axis=1)) > _PARALLEL
    known = twin >= 0
    gain = np.where(known, 0, new.ratio - settings.costs.metre) * stations.steps
    # Crossings may share a side. Other lines are never drawn twice.
    gain[~new.seen | known & parallel & ~stations.outline] = -NEVER

    ends = np.full((2, len(stations)), settings.costs.cut)
    for strand in stations.strands:
        ends[[0, 1], [strand.start, strand.stop - 1]] = (
            AT_END if stations.closed[strand.start] else settings.costs.cut - AT_END
        )
    ends[_continuing(stations, kept.tips, separation)] = 0
    found = [
        stretch
        for own in (stations.strands[index] for index in np.unique(stations.strand_of[gain > 0]))
        for stretch in best_stretches(gain[own, None], ends[:, own, None], own.start)
    ]
    free = np.ones(len(kept.tips.places), bool)
    for stretch in sorted(found, key=lambda stretch: stretch.cost - stretch.gain.sum()):
        yield stretch, _joined(stations, stretch.run, kept.tips, free, separation)


def _continuing(stations: Stations, tips: Tips, aside: float) -> Bool[np.ndarray, "2 n"]:
    """The stations that lie just past a free end, where a run that starts, or stops, would continue it."""
    trees = (KDTree(places[:, :3]) for places in (stations.places, tips.places))
    near = KDTree.sparse_distance_matrix(*trees, _JOIN_REACH, output_type="ndarray")
    station, outward = near["i"], tips.outward[near["j"]]
    step, heading = stations.xy[station] - tips.places[near["j"], :2], stations.tangents[station]
    inline = ((step * outward).sum(axis=1) > 0) & (np.abs(cross(step, outward)) < aside)
    found = np.zeros((2, len(stations)), bool)
    for side, sign in enumerate((1, -1)):
        found[side, station[inline & (sign * (heading * outward).sum(axis=1) > 0.5)]] = True
    return found


def _joined(
    stations: Stations, run: slice, tips: Tips, free: np.ndarray, aside: float
) -> Float[np.ndarray, "_n 3"]:
    """The run's line, bent onto the nearest `free` tips, which it takes.

    The detector's error changes slowly along a line, so the offset at a joint also corrects the line near it.
    """
    points = np.r_[stations.edges[run, 0], stations.edges[run.stop - 1 : run.stop, 1]]
    if stations.closed[run.start] and run == stations.strand(run):
        return np.r_[points[:-1], points[:1]]
    along, joints = polyline.arc_length(points), {}
    for side, (xy, outward) in enumerate(zip(*chains.ends(points[:, :2], 2.0), strict=True)):
        near = tips.facing(np.r_[xy, stations.places[run][-side, 2:]], outward, _JOIN_REACH + 1)
        step = tips.places[near, :2] - xy[None]
        offset = np.abs(cross(step, outward))
        cost = np.where(free[near] & (offset < aside), np.hypot(*step.T) + 2 * offset, np.inf)
        if np.isfinite(cost).any():
            best, back = cost.argmin(), np.abs(along - along[-side])
            ahead, free[near[best]], joints[-side] = step[best] @ outward, False, tips.places[near[best], :2]
            points[:, :2] += np.outer(
                np.clip(1 - back / min(_EASING, along[-1]), 0, 1), step[best] - ahead * outward
            )
            points[back < -ahead, :2] = joints[-side]  # where it overshoots the tip
    for end, joint in joints.items():
        points[end, :2] = joint
    return points
