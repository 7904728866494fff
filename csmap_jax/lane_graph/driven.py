"""The lanes and the junctions that only the traffic shows."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.errors import warn
from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.neighbours import components
from csmap_jax.lane_graph.curves import Curves, pose_at, poses_along, turn_angle
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.junctions import Junctions, conflicts
from csmap_jax.lane_graph.tracing import Strand

_BUSY, _STRAY_REACH = 10, 30.0  # Within these metres of this many vehicles, a lone one may be a stray.
_STRAY_LENGTH = 150  # Metres. A longer way is a road, even if one vehicle drove it.
_ON_THE_ROAD = 7.0  # Metres within which traffic runs beside a lane or, at an angle, shows a junction.
_WIDEST_RING = 50  # Metres. The radius of the largest roundabout that is one junction.
_QUIET_LANE = 30  # Metres that a lone vehicle must run beside the traffic to show a lane.


def driven_lanes(
    strands: Sequence[Strand], lined: Sequence[Strand], junctions: Junctions, density: Density, spacing: float
) -> tuple[list[Strand], Junctions]:
    """The parts of the traffic's strands that no lane or junction accounts for, and all the junctions.

    The parts have the columns of `directed_lanes`. With `lined` lanes, only mapping vehicles add any.
    """
    known, lanes = Curves(lined), []
    for strand in strands if lined or density.flow.own.any() else _without_strays(strands):
        poses = poses_along(strand)
        new = np.isinf(known.along(poses, spacing)[0]) & (junctions.at(strand) < 0)
        new &= density.passing(poses, values=density.flow.own) > 0.5 if lined else True
        lane = np.column_stack([strand[:, :3], np.tile([0.0, 1.0, 1.0], (len(strand), 1))])
        lanes += [lane[run] for run in runs(new) if run.stop - run.start > 4]
    junctions = junctions.adding(conflicts(lanes, _ON_THE_ROAD))
    parts = [part for lane in lanes for part in junctions.outside(lane)]
    junctions = junctions.adding(*(part for part in parts if _is_in_roundabout(part, junctions)))
    return [part for lane in lanes for part in junctions.outside(lane)], junctions


def _without_strays(strands: Sequence[Strand]) -> Iterator[Strand]:
    """A lone track that leaves a busy road is more often an error of position than a road."""
    busy = KDTree(np.concatenate([np.zeros((0, 2)), *(s[s[:, 3] >= _BUSY, :2] for s in strands)]))
    lone = np.array([np.median(strand[:, 3]) < 1.5 for strand in strands], bool)
    # Sharp corners break a way into several strands.
    ends = KDTree(np.reshape([strand[[0, -1], :2] for strand in strands], (-1, 2)))
    touching = ends.query_pairs(_ON_THE_ROAD, output_type="ndarray") // 2
    labels, left_out = components(len(strands), touching[lone[touching].all(axis=1)]), []
    for first in np.unique(labels, return_index=True)[1]:
        members = [strands[n] for n in np.flatnonzero(labels == labels[first]).tolist()]
        to_busy = busy.query(way := np.vstack(members)[:, :2])[0]
        in_quiet_lane = to_busy.max() < _ON_THE_ROAD
        needed = _QUIET_LANE if in_quiet_lane else _STRAY_LENGTH
        if not lone[first] or to_busy.min() > _STRAY_REACH or len(way) > needed:
            yield from members
        elif not in_quiet_lane and len(way) > _QUIET_LANE / 2:
            left_out.append(way)
    if left_out:
        warn_left_out(left_out, "beside a busy road that only one vehicle drove")


def warn_left_out(ways: Sequence[Strand], which: str) -> None:
    x, y = ways[0][len(ways[0]) // 2, :2]
    warn(f"left out {len(ways)} way(s) {which}, such as at {x:.0f},{y:.0f} m: more tracks would make a lane")


def _is_in_roundabout(lane: Strand, junctions: Junctions) -> bool:
    """Whether a lane is a short arc from one junction to the next."""
    bends = abs(turn_angle(pose_at(lane, 0), pose_at(lane, -1))) > len(lane) / _WIDEST_RING
    return len(lane) < _WIDEST_RING and bends and min(junctions.at_ends(lane)) >= 0
