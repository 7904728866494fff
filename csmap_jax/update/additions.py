"""Finds the new lines that the base map lacks, and joins them to its free ends."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.vectors import cross, dot
from csmap_jax.update.evidence import Evidence
from csmap_jax.update.strands import AT_END, NEVER, Strands, Stretch, best_stretches, within

_JOIN_REACH = 4.0  # metres from a new line's end to the free end that it joins
_PARALLEL = 0.7  # |cos| above which a new line runs along a base line
_FACING = 0.5  # cosine above which it continues a free end


def find_additions(
    new: Evidence, kept: Strands, settings: UpdateSettings
) -> Iterator[tuple[Stretch, Float[np.ndarray, "_n 3"]]]:
    """The stretches of new lines to add to `kept`, which is the base map after its removals and moves.

    Each comes with a point for each of its stations.
    """
    fresh, costs = new.stations, settings.costs
    twin = kept.nearest(fresh.points, fresh.classes, settings.separation)
    parallel = np.abs(dot(np.r_[kept.tangents, [[0, 0]]][twin], fresh.tangents)) > _PARALLEL
    gain = (new.ratio * (twin < 0) - costs.metre) * fresh.steps
    # Crossings may share a side. Other lines are never drawn twice.
    gain[~new.seen | parallel & ~fresh.outline] = -NEVER
    joints = _continued_tips(fresh, kept, settings.separation)
    for strand in (strand for strand in fresh.strands if (gain[strand] > 0).any()):
        ends = np.full((2, strand.stop - strand.start), costs.cut)
        ends[[0, 1], [0, -1]] = AT_END if fresh.closed[strand.start] else costs.cut - AT_END
        ends[joints[:, strand] >= 0] = 0
        for stretch in best_stretches(gain[strand, None], ends[..., None]):
            run = within(strand, stretch.run)
            points, ring = fresh.points[run].copy(), run == strand and fresh.closed[run.start]
            for tip, xy in (
                (joints[0, run.start], points[:, :2]),
                (joints[1, run.stop - 1], points[::-1, :2]),
            ):
                if tip >= 0 and not ring:
                    xy[:] = np.delete(polyline.eased_onto(xy, kept.xy[kept.tips[tip]]), 1, axis=0)
            yield stretch._replace(run=run), points


def _continued_tips(new: Strands, kept: Strands, aside: float) -> Int[np.ndarray, "2 _n"]:
    """The free end that a run would continue if it started, or stopped, at each station. Else -1."""
    tip, station = new.around(kept, kept.tips, _JOIN_REACH)
    step, outward = new.xy[station] - kept.xy[kept.tips[tip]], kept.outward[tip]
    offset, facing = np.abs(cross(step, outward)), dot(new.tangents[station], outward)
    rows = np.flatnonzero((dot(step, outward) > 0) & (offset < aside) & (np.abs(facing) > _FACING))
    rows, joints = rows[np.argsort(-offset[rows])], np.full((2, len(new.points)), -1)
    joints[(facing[rows] < 0).astype(int), station[rows]] = tip[rows]  # The best comes last, and stays.
    return joints
