"""Scores a lane graph against a surveyed one: its lanes, its routes and its bounds."""

from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, interpolate, length
from csmap_jax.geometry.vectors import unit
from csmap_jax.records.lanes import LaneGraph

# Hits and totals for lane precision, lane recall, route precision, route recall, real and true bounds.
Counts = Float[np.ndarray, "6 2"]

_LANE_RADIUS, _TRIP_RADIUS, _BOUND_RADIUS = 1.0, 1.5, 1.0  # Metres.
_SAME_WAY = np.cos(np.radians(45))
_TRIP, _DETOUR = 30.0, 45.0  # Metres.
_TRIP_STRIDE = 3  # A trip starts at every third point.
_CHUNK = 256  # Trips whose distances to all points are held at once.


def score_lane_graph(
    found: LaneGraph,
    truth: LaneGraph,
    region: shapely.Geometry | None = None,
    true_lines: Sequence[Points] = (),
) -> dict[str, float]:
    """`lane_graph_scores` of one area's `lane_graph_counts`."""
    return lane_graph_scores(lane_graph_counts(found, truth, region, true_lines))


def lane_graph_counts(
    found: LaneGraph,
    truth: LaneGraph,
    region: shapely.Geometry | None = None,
    true_lines: Sequence[Points] = (),
) -> Counts:
    """Counts that can be summed over areas. Only what lies in `region` counts, if there is one.

    Lanes are compared at points a metre apart, which match within 1 m and 45 degrees. A route is a trip of
    30 m. It holds if the other graph leads from within 1.5 m of its start to within 1.5 m of its end, in at
    most 45 m and with no lane change. A bound is real unless it is virtual, and true where it lies within
    1 m of one of `true_lines`.
    """
    ours, theirs = _Samples(found, region), _Samples(truth, region)
    bounds = [bound for lane in found.lanes for bound in (lane.left, lane.right)]
    shapes = np.array([shapely.LineString(bound.points) for bound in bounds], object)
    shapes = shapes if region is None else shapely.intersection(shapes, region)
    real = shapes[np.array([bound.kind != "virtual" for bound in bounds], bool)]
    close = shapely.union_all([shapely.LineString(line).buffer(_BOUND_RADIUS) for line in true_lines])
    total, mapped, right = (
        shapely.length(s).sum() for s in (shapes, real, shapely.intersection(real, close))
    )
    lanes = [ours.points_in(theirs), theirs.points_in(ours)]
    return np.array(
        [*lanes, ours.trips_in(theirs), theirs.trips_in(ours), (mapped, total), (right, mapped)], float
    )


def lane_graph_scores(counts: Counts) -> dict[str, float]:
    """Precision, recall and F1 of lanes and of routes, and the shares of real and true bounds, in percent."""
    shares = (100 * counts[:, 0] / np.maximum(counts[:, 1], 1e-9)).tolist()
    scores: dict[str, float] = {}
    for name, (precision, recall) in {"lanes": shares[:2], "routes": shares[2:4]}.items():
        f1 = 2 * precision * recall / max(precision + recall, 1e-9)
        scores |= {f"{name}_precision": precision, f"{name}_recall": recall, f"{name}_f1": f1}
    return scores | {"real_bounds": shares[4], "true_bounds": shares[5]}


class _Samples:
    """The midpoints of steps of about a metre along all lanes, linked in the direction of travel."""

    def __init__(self, graph: LaneGraph, region: shapely.Geometry | None) -> None:
        lines = [lane.centerline for lane in graph.lanes]
        knots = [interpolate(c, np.linspace(0, length(c), max(1, round(length(c))) + 1)) for c in lines]
        self.xy = np.concatenate([np.zeros((0, 2)), *((k[1:] + k[:-1]) / 2 for k in knots)])
        self.headings = unit(np.concatenate([np.zeros((0, 2)), *(np.diff(k, axis=0) for k in knots)]))
        firsts = np.cumsum([0, *(len(k) - 1 for k in knots)])
        within = np.setdiff1d(np.arange(len(self.xy)), firsts[1:] - 1)
        joints = [
            (firsts[n + 1] - 1, firsts[m]) for n, lane in enumerate(graph.lanes) for m in lane.successors
        ]
        a, b = np.vstack([np.column_stack([within, within + 1]), np.array(joints, int).reshape(-1, 2)]).T
        steps = np.hypot(*(self.xy[a] - self.xy[b]).T) + 1e-6
        self.links = sparse.csr_matrix((steps, (a, b)), (len(self.xy), len(self.xy)))
        inside = np.ones(len(self.xy), bool) if region is None else shapely.contains_xy(region, *self.xy.T)
        self.counted, self.tree = np.flatnonzero(inside), KDTree(self.xy)

    def matches(self, other: "_Samples", radius: float) -> sparse.csr_matrix:
        """Which of the other's points match each of these."""
        pairs = self.tree.sparse_distance_matrix(other.tree, radius, output_type="ndarray")
        pairs = pairs[(self.headings[pairs["i"]] * other.headings[pairs["j"]]).sum(axis=1) > _SAME_WAY]
        return sparse.csr_matrix(
            (np.ones(len(pairs)), (pairs["i"], pairs["j"])), (len(self.xy), len(other.xy))
        )

    def within(self, starts: np.ndarray, least: float, most: float) -> sparse.csr_matrix:
        """The points whose distance along the lanes from each start is above `least` and at most `most`."""
        blocks = [sparse.csr_matrix((0, len(self.xy)))]
        for first in range(0, len(starts), _CHUNK):
            distances = dijkstra(self.links, indices=starts[first : first + _CHUNK], limit=most)
            blocks.append(sparse.csr_matrix((distances > least) & (distances <= most), dtype=float))
        return sparse.vstack(blocks, "csr")

    def points_in(self, other: "_Samples") -> tuple[int, int]:
        return int((self.matches(other, _LANE_RADIUS).getnnz(axis=1)[self.counted] > 0).sum()), len(
            self.counted
        )

    def trips_in(self, other: "_Samples") -> tuple[int, int]:
        starts, near = self.counted[::_TRIP_STRIDE], self.matches(other, _TRIP_RADIUS)
        trips = self.within(starts, _TRIP - 1, _TRIP)[:, self.counted]
        sources = np.unique(near[starts].indices)
        reached = near[starts][:, sources] @ other.within(sources, -1.0, _DETOUR) @ near[self.counted].T
        return int(trips.multiply(reached).count_nonzero()), trips.nnz
