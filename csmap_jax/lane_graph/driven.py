"""The lanes that only the traffic shows."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import runs
from csmap_jax.lane_graph.curves import TURNED, pose_at, poses_along, turn_angle
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.junctions import Junctions
from csmap_jax.lane_graph.matching import Matcher
from csmap_jax.lane_graph.tracing import Strand

_BUSY, _STRAY_REACH = 10, 30.0  # Within these metres of this many vehicles, a lone one may be a stray.
_STRAY_LENGTH = 150  # Metres. A longer way is a road, even if one vehicle drove it.
_ON_THE_ROAD = 7.0  # Metres from a busy lane within which a lone vehicle may be in a quiet one.
_WIDEST_RING = 50  # Metres. The radius of the largest roundabout that is one junction.
_FRAGMENT = 15  # Metres. A shorter lane is left to a link, if its traffic goes on beyond a loose end.


def driven_lanes(
    strands: Sequence[Strand], lined: Matcher, junctions: Junctions, density: Density, *, own_only: bool
) -> Iterator[Strand]:
    """The parts of the traffic's strands that no lane or junction accounts for, without strays.

    They have the columns of `directed_lanes`. With `own_only`, a mapping vehicle must have driven them.
    """
    busy = KDTree(np.concatenate([np.zeros((0, 2)), *(s[s[:, 3] >= _BUSY, :2] for s in strands)]))
    for strand in strands:
        poses, to_busy = poses_along(strand), busy.query(strand[:, :2])[0]
        own = density.passing(poses, values=density.flow.own) > 0.5
        alone = np.median(strand[:, 3]) < 1.5 and len(strand) < _STRAY_LENGTH and own.mean() < 0.5
        in_quiet_lane = len(strand) > 2 * _FRAGMENT and to_busy.max() < _ON_THE_ROAD
        if in_quiet_lane or not alone or to_busy.min() > _STRAY_REACH:
            new = np.isinf(lined.nearest(poses)[1]) & (junctions.at(strand) < 0) & (own | (not own_only))
            lane = np.column_stack([strand[:, :3], np.tile([0.0, 1.0, 1.0], (len(strand), 1))])
            yield from (lane[run] for run in runs(new) if run.stop - run.start > 4)


def is_fragment(lane: Strand, junctions: Junctions, density: Density) -> bool:
    tips = {1: pose_at(lane, -1, 5), -1: pose_at(lane, 0, 5)}
    return len(lane) < _FRAGMENT and any(
        junctions.ahead_of(tip if sign > 0 else tip * TURNED) < 0 and density.goes_on(tip[None], sign)[0]
        for sign, tip in tips.items()
    )


def is_in_roundabout(lane: Strand, junctions: Junctions) -> bool:
    """Whether a lane is a short arc from one junction to the next."""
    start, end = pose_at(lane, 0), pose_at(lane, -1)
    bends = len(lane) < _WIDEST_RING and abs(turn_angle(start, end)) > (len(lane) - 3) / _WIDEST_RING
    return bends and min(junctions.ahead_of(start * TURNED), junctions.ahead_of(end)) >= 0
