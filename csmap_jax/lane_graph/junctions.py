"""Finds junctions where lanes cross or would cross, and cuts the lanes back to their borders."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from jaxtyping import Int
from scipy.ndimage import binary_propagation
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import is_ring, runs
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Chain, arc_length, interpolate
from csmap_jax.geometry.ragged import group_means
from csmap_jax.lane_graph.curves import CROSSING, Curves, advanced, pose_at, poses_along
from csmap_jax.records import VectorMap

MARGIN = 7.0  # Metres before the first conflict at which a junction begins, unless a lane's lines go on.
_REACH = 20.0  # Metres beyond its end within which a lane may meet a crossing lane.
_STUB = 3  # Metres that are kept of an arm which was seen no further than the junction's margin.
_CORE = 3.0  # Metres around the conflicts in which no lane may begin or end.
_NEAREST_STOP = 4.0  # Metres from the conflicts up to which a lane follows its lines into the margin.
_STOP_REACH = 14  # Metres from the conflicts within which a stop line belongs to their junction.
_BESIDE = 3.0  # Metres from a lane's middle to its lines.


def conflicts(lanes: Sequence[Chain], within: float = 0.75) -> Chain:
    """The places where two lanes on one level come `within` some metres of each other at an angle."""
    poses = poses_along(*lanes)
    a, b = poses[KDTree(poses[:, :2]).query_pairs(within, output_type="ndarray").T]
    crossing = (np.abs((a * b)[:, 3:].sum(axis=1)) < CROSSING) & ~apart(a[:, 2] - b[:, 2])
    places = np.vstack([a[crossing, :3], b[crossing, :3]])
    return places[np.unique(np.nan_to_num(places) // 1, axis=0, return_index=True)[1]]


def extended(lane: Chain, lines: Curves) -> Chain:
    """The lane, carried straight on at both ends until it meets one of the `lines`."""
    if is_ring(lane):
        return lane
    return np.vstack([_ray(lane[::-1], lines, 8)[:0:-1], lane[:, :3], _ray(lane, lines, 8)[1:]])


def _ray(lane: Chain, lines: Curves, baseline: int, least: int = 1) -> Chain:
    """Points a metre apart from a lane's end straight ahead, up to a line, but no fewer than `least`."""
    ray = advanced(pose_at(lane, -1, baseline), np.arange(_REACH + 1))[:, :3]
    return ray[: int(np.clip(lines.free_length(ray) + 1, least, len(ray)))]


class Junctions:
    """Groups of conflicts, far enough apart to leave a lane between them. `cores` are their convex hulls."""

    def __init__(self, places: Chain, vector_map: VectorMap) -> None:
        self.kerbs, self._dividers, self._stops = (
            Curves.of(vector_map, name) for name in ("boundary", "divider", "stop_line")
        )
        self._places, self._map = places, vector_map
        self.cores, self._heights = shapely.points(places[:, :2]), places[:, 2]
        while len(self.cores):
            a, b = shapely.STRtree(self.cores).query(self.cores, "dwithin", 2 * MARGIN + _STUB)
            labels = components(len(self.cores), np.c_[a, b][~apart(self._heights[a] - self._heights[b])])
            if labels.max() + 1 == len(self.cores):
                break
            order = np.argsort(labels, kind="stable")
            groups = shapely.geometrycollections(self.cores[order], indices=labels[order])
            self.cores = shapely.convex_hull(groups)
            self._heights = group_means(labels, self._heights)
        self._areas = shapely.STRtree(shapely.buffer(self.cores, MARGIN))

    def adding(self, *places: Chain) -> "Junctions":
        return Junctions(np.vstack([self._places, *(some[:, :3] for some in places)]), self._map)

    def at(self, points: Chain) -> Int[np.ndarray, "_n"]:
        """The junction in which each point lies, or -1."""
        point, junction = self._areas.query(shapely.points(points[:, :2]), "intersects")
        level, found = ~apart(points[point, 2] - self._heights[junction]), np.full(len(points), -1)
        found[point[level]] = junction[level]
        return found

    def at_ends(self, lane: Chain) -> tuple[int, int]:
        """The junction that a lane runs into over free road, and the one that it comes out of, or -1."""
        ahead, behind = (self.at(_ray(way, self.kerbs, 5, 3)) for way in (lane, lane[::-1]))
        return int(ahead[np.argmax(ahead >= 0)]), int(behind[np.argmax(behind >= 0)])

    def outside(self, lane: Chain) -> Iterator[Chain]:
        """The parts of a lane that lie in no junction, or only in its margin and beside their lines."""
        junction = self.at(lane)
        if is_ring(lane) and junction.max() >= 0:
            order = np.roll(np.arange(len(lane) - 1), -junction.argmax())
            lane, junction = lane[order], junction[order]
        inside, depth = junction >= 0, np.full(len(lane), MARGIN)
        depth[inside] = shapely.distance(shapely.points(lane[inside, :2]), self.cores[junction[inside]])
        paint, kerb = (
            c.beside(poses_along(lane), _BESIDE, 0.95).curve >= 0 for c in (self._dividers, self.kerbs)
        )
        lined = (paint.any(axis=1) | kerb.all(axis=1)) & (depth >= _NEAREST_STOP)
        free = binary_propagation(~inside, mask=~inside | lined)
        for end in (np.arange(len(lane))[: _STUB + 1], np.arange(len(lane))[: -_STUB - 2 : -1]):
            free[end] |= depth[end].min() > _CORE and depth[end[0]] - depth[end[-1]] > 0.5 * (len(end) - 1)
        lane = self._stopped(lane, depth, free)
        return (lane[run] for run in runs(free) if run.stop - run.start > 2)

    def _stopped(self, lane: Chain, depth: np.ndarray, free: np.ndarray) -> Chain:
        """Moves the border of `free`, and the lane's point there, onto each stop line near a junction."""
        lane, along, steps = lane.copy(), arc_length(lane), np.arange(len(lane))
        for distance in self._stops.crossings(lane):
            index = int(np.abs(along - distance).argmin())
            ways = steps[index:][:_STOP_REACH], steps[index::-1][:_STOP_REACH]
            for onward, back in (ways, ways[::-1]):
                if depth[onward].min() < min(_CORE, depth[index]) and free[back].any():
                    free[onward[: depth[onward].argmin()]] = False
                    free[back[: free[back].argmax() + 1]] = True
                    lane[index] = interpolate(lane, np.array(distance))
        return lane
