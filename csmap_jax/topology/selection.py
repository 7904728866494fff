"""Decides which clusters are routes, and which are lane changes, driving styles or strays."""

from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from ml_collections import ConfigDict

from csmap_jax.geometry.polyline import Points, length
from csmap_jax.topology.flow import end_poses, manoeuvre, runs_along, side_gap

_SAME_ROADS = 9.0  # Routes closer than this, between the same two roads, make the same manoeuvre.
_SIDE_LANE_SHARE = 0.02  # Of the lane beside it, below which a parallel route is overtaking or parking.
_WRONG_WAY_SHARE = 0.25
_FEW_TRACKS, _MANY_TRACKS = 200, 1500
_TRUSTED = 0.6  # The confidence that a lone track needs.


def end_gaps(a: Sequence[Points], b: Sequence[Points]) -> Float[np.ndarray, "a b 2"]:
    """How far to the left of each of `a` each of `b` begins, and ends."""
    return side_gap(end_poses(a)[:, None], end_poses(b)[None])


def same_lanes(
    medoids: Sequence[Points], distances: Float[np.ndarray, "n n"], lane_gap: float
) -> Bool[np.ndarray, "n n"]:
    """Whether two medoids go from the same lane to the same lane, however widely each turns."""
    return (np.abs(end_gaps(medoids, medoids)) < lane_gap).all(-1) & (distances < _SAME_ROADS)


def real_routes(
    medoids: Sequence[Points],
    distances: Float[np.ndarray, "n n"],
    evidence: Float[np.ndarray, "n"],
    confidences: Float[np.ndarray, "n"],
    border_ends: Int[np.ndarray, "n"],
    settings: ConfigDict,
) -> list[int]:
    """The clusters to keep, strongest first. `evidence` counts tracks, and fragments by half."""
    gaps = end_gaps(medoids, medoids)
    shares_lane = np.abs(gaps) < settings.lane_gap
    siblings = np.isfinite(gaps).all(-1) & (distances < _SAME_ROADS) & ~np.eye(len(medoids), dtype=bool)
    parallel = siblings & ~shares_lane.any(-1) & (np.sign(gaps).prod(-1) > 0)
    against = runs_along([medoid[::-1] for medoid in medoids], medoids, 1.8)

    def is_lane_change(index: int) -> bool:
        """It leaves one well-used route for the one that runs beside it."""
        used = siblings[index] & (evidence >= 0.3 * evidence[index])
        left, joined = (used & shares_lane[index, :, end] for end in (0, 1))
        together = evidence[left, None] + evidence[joined]
        return bool((parallel[np.ix_(left, joined)] & (together > evidence[index])).any())

    def needed_alone(index: int, kept: list[int]) -> float:
        unknown_ends = (~shares_lane[index, kept].any(0)).sum()
        plausible = confidences[index] >= _TRUSTED and shapely.is_simple(shapely.LineString(medoids[index]))
        if not plausible or evidence.sum() > _MANY_TRACKS or unknown_ends * evidence.sum() >= _FEW_TRACKS:
            needed = settings.min_support
        else:
            needed = settings.min_support / 2
        # A route that starts or stops in mid-region, where most do not, is usually a tracker's fault.
        if border_ends[index] < np.average(border_ends, weights=evidence + 1e-9) - 0.5:
            needed = max(2 * settings.min_support, 0.01 * evidence.sum())
        return needed

    def needed_beside(index: int, other: int) -> float:
        if against[index, other]:
            return _WRONG_WAY_SHARE * evidence[other]
        if not siblings[index, other]:
            return 0.0
        if parallel[index, other]:
            return _SIDE_LANE_SHARE * evidence[other]
        fans_out = shares_lane[index, other, 0] and manoeuvre(medoids[other]) != "straight"
        share = settings.turn_share if fans_out else settings.branch_share
        # One standard deviation of the count, so that chance alone seldom makes a branch.
        return max(share * evidence[other] + np.sqrt(evidence[index]), settings.min_support + 1)

    kept: list[int] = []
    for index in np.lexsort((-confidences, -evidence)).tolist():
        needed = max([needed_alone(index, kept), *(needed_beside(index, other) for other in kept)])
        if evidence[index] >= needed and not is_lane_change(index):
            kept.append(index)
    routes = [medoids[index] for index in kept]
    lengths = np.array([length(route) for route in routes])
    part_of_longer = (runs_along(routes, routes, 1.8) & (lengths[:, None] < lengths[None])).any(axis=1)
    return [
        index for index, part in zip(kept, part_of_longer, strict=True) if not part or border_ends[index] == 2
    ]
