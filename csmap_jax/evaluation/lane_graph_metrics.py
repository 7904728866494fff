"""Scores a lane graph against a surveyed one: its lanes, its routes and its bounds."""

from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.polyline import Points, spread
from csmap_jax.geometry.vectors import dot, unit
from csmap_jax.records.lanes import LaneGraph

# Hits and totals for lane precision, lane recall, route precision, route recall, real and true bounds.
Counts = Float[np.ndarray, "6 2"]

_LANE_RADIUS, _TRIP_RADIUS, _BOUND_RADIUS = 1.0, 1.5, 1.0  # Metres.
_SAME_WAY = np.cos(np.radians(45))
_TRIP, _DETOUR = 30.0, 45.0  # Metres.
_TRIP_STRIDE = 3  # A trip starts at every third point.
_CHUNK = 256  # Trips whose distances to all points are held at once.


def lane_graph_counts(
    found: LaneGraph, truth: LaneGraph, region: shapely.Geometry | None = None, lines: Sequence[Points] = ()
) -> Counts:
    """Counts that can be summed over areas. Only what lies in `region` counts, if there is one.

    Lanes are compared at points a metre apart, which match within 1 m and 45 degrees. A route is a trip of
    30 m. It holds if the other graph leads from within 1.5 m of its start to within 1.5 m of its end, in at
    most 45 m and with no lane change. A bound is real unless it is virtual, and true where it lies within
    1 m of one of the true `lines`.
    """
    ours, theirs = _Samples(found, region), _Samples(truth, region)
    bounds = [bound for lane in found.lanes for bound in (lane.left, lane.right)]
    shapes = np.array([shapely.LineString(bound.points) for bound in bounds], object)
    shapes = shapes if region is None else shapely.intersection(shapes, region)
    real = shapes[np.array([bound.kind != "virtual" for bound in bounds], bool)]
    close = shapely.union_all([shapely.LineString(line).buffer(_BOUND_RADIUS) for line in lines])
    total, mapped, right = (shapely.length(part).sum() for part in (shapes, real, real & close))
    lanes = ours.points_in(theirs), theirs.points_in(ours)
    return np.array([*lanes, ours.trips_in(theirs), theirs.trips_in(ours), (mapped, total), (right, mapped)])


def lane_graph_scores(counts: Counts) -> dict[str, float]:
    """Precision, recall and F1 of lanes and of routes, and the shares of real and true bounds, in percent."""
    shares = (100 * counts[:, 0] / np.maximum(counts[:, 1], 1e-9)).tolist()
    kinds = {"lanes": with_f1(*shares[:2]), "routes": with_f1(*shares[2:4])}
    scores = {f"{kind}_{name}": value for kind, own in kinds.items() for name, value in own.items()}
    return scores | {"real_bounds": shares[4], "true_bounds": shares[5]}


def with_f1(precision: float, recall: float) -> dict[str, float]:
    return {
        "precision": precision,
        "recall": recall,
        "f1": 2 * precision * recall / (precision + recall or 1),
    }


class _Samples:
    """The midpoints of steps of about a metre along all lanes, linked in the direction of travel."""

    def __init__(self, graph: LaneGraph, region: shapely.Geometry | None) -> None:
        knots = [spread(lane.centerline, max(1, round(lane.length)) + 1) for lane in graph.lanes]
        self.xy = np.concatenate([np.zeros((0, 2)), *((k[1:] + k[:-1]) / 2 for k in knots)])
        self.headings = unit(np.concatenate([np.zeros((0, 2)), *(np.diff(k, axis=0) for k in knots)]))
        firsts = np.cumsum([0, *(len(k) - 1 for k in knots)])
        within = np.setdiff1d(np.arange(len(self.xy)), firsts[1:] - 1)
        joints = [(firsts[n + 1] - 1, firsts[m]) for n, x in enumerate(graph.lanes) for m in x.successors]
        a, b = np.vstack([np.column_stack([within, within + 1]), np.array(joints, int).reshape(-1, 2)]).T
        steps = np.hypot(*(self.xy[a] - self.xy[b]).T) + 1e-6
        self.links = sparse.csr_matrix((steps, (a, b)), (len(self.xy), len(self.xy)))
        inside = np.ones(len(self.xy), bool) if region is None else shapely.contains_xy(region, *self.xy.T)
        self.counted = np.flatnonzero(inside)

    def matches(self, other: "_Samples", radius: float) -> sparse.csr_matrix:
        """Which of the other's points match each of these."""
        i, j = near_pairs(self.xy, KDTree(other.xy), radius)
        i, j = np.compress(dot(self.headings[i], other.headings[j]) > _SAME_WAY, [i, j], axis=1)
        return sparse.csr_matrix((np.ones(len(i)), (i, j)), (len(self.xy), len(other.xy)))

    def within(self, starts: np.ndarray, least: float, most: float) -> sparse.csr_matrix:
        """The points whose distance along the lanes from each start is above `least` and at most `most`."""
        blocks = [sparse.csr_matrix((0, len(self.xy)))]
        for first in range(0, len(starts), _CHUNK):
            distances = dijkstra(self.links, indices=starts[first : first + _CHUNK], limit=most)
            blocks.append(sparse.csr_matrix((distances > least) & (distances <= most), dtype=float))
        return sparse.vstack(blocks, "csr")

    def points_in(self, other: "_Samples") -> tuple[int, int]:
        matched = self.matches(other, _LANE_RADIUS).getnnz(axis=1)[self.counted] > 0
        return int(matched.sum()), len(matched)

    def trips_in(self, other: "_Samples") -> tuple[int, int]:
        starts, near = self.counted[::_TRIP_STRIDE], self.matches(other, _TRIP_RADIUS)
        trips = self.within(starts, _TRIP - 1, _TRIP)[:, self.counted]
        sources = np.unique(near[starts].indices)
        reached = near[starts][:, sources] @ other.within(sources, -1.0, _DETOUR) @ near[self.counted].T
        return int(trips.multiply(reached).count_nonzero()), trips.nnz
