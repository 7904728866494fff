"""Finds the faults of a lane graph, and the places that most need another drive."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.records import Change, Track
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Fault, Place, Stretch

ENOUGH_DRIVES = 3
_DISAGREEING = 0.5  # metres
_PLACE, _MOST_PLACES = 50.0, 30  # the side of the squares that need is summed over, in metres
_EDGE = 40.0  # metres from a drive's first or last pose, a little more than a detector sees
_HEAD_ON = 1.5  # metres between the ends of two lanes


def graph_faults(graph: LaneGraph, paths: Sequence[Track]) -> tuple[list[Fault], int]:
    """The faults among the routable lanes, and the number of separate networks that those lanes form."""
    lanes = {index: lane for index, lane in enumerate(graph.lanes) if lane.routable}
    if not lanes:
        return [], 0
    links = [(index, after) for index, lane in lanes.items() for after in lane.successors if after in lanes]
    changes = [
        (i, j) for i, lane in lanes.items() for j in (lane.left_neighbour, lane.right_neighbour) if j in lanes
    ]
    # A lane that ends beside one that goes on is a merge, and the reverse is a new lane.
    leave = {i for i, _ in links}
    enter = {j for _, j in links}
    leave, enter = (
        leave | {i for i, j in changes if j in leave},
        enter | {j for i, j in changes if i in enter},
    )
    ends = [index for index in lanes if index not in leave]
    tips = np.reshape([lanes[index].centerline[-1] for index in ends], (-1, 2))
    headings = np.reshape([polyline.tangents(lanes[index].centerline)[-1] for index in ends], (-1, 2))
    pairs = KDTree(tips).query_pairs(_HEAD_ON)
    head_on = {ends[k] for a, b in pairs if headings[a] @ headings[b] < -0.5 for k in (a, b)}
    edges = KDTree(np.reshape([path.xy[[0, -1]] for path in paths if len(path.xy)], (-1, 2)))

    def fault(kind: str, index: int, end: int) -> Fault:
        x, y = lanes[index].centerline[end].tolist()
        at_edge = kind != "head_on" and bool(edges.query([x, y])[0] < _EDGE)
        return Fault(kind, lanes[index].id or str(index), (x, y), at_edge)  # type: ignore[arg-type]

    faults = [fault("head_on" if index in head_on else "dead_end", index, -1) for index in ends]
    faults += [fault("no_entry", index, 0) for index in lanes if index not in enter]
    rows, columns = np.array(links + changes, int).reshape(-1, 2).T
    joined = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (len(graph.lanes),) * 2)
    networks = len(set(connected_components(joined, directed=False)[1][list(lanes)]))
    return sorted(faults, key=lambda one: (one.kind != "head_on", one.at_edge)), networks


def neediest_places(stretches: Sequence[Stretch], changes: Sequence[Change] = ()) -> list[Place]:
    """A line needs the drives that it lacks to reach three, or one more if those that saw it disagree.

    A generated line or a proposed change counts by its confidence.
    """
    needs: list[tuple[np.ndarray, float, str]] = []
    for one in stretches:
        middle, lacking = one.points[len(one.points) // 2], ENOUGH_DRIVES - one.drives
        if one.line.source == "generated":
            needs.append((middle, one.length * one.line.confidence, "lines are generated, and not seen"))
        elif lacking > 0:
            seen_by = ("no drive", "one drive", "two drives")[one.drives]
            needs.append((middle, one.length * lacking, f"lines were seen by {seen_by}"))
        elif (one.disagreement or 0) > _DISAGREEING:
            needs.append((middle, one.length, f"drives disagree by over {_DISAGREEING} m"))
    for change in changes:
        if change.status == "proposed":
            size = polyline.length(change.points) * change.confidence * ENOUGH_DRIVES
            needs.append((polyline.spread(change.points, 3)[1], size, "a proposed change is not settled"))
    squares = defaultdict(list)
    for need in needs:
        if need[1] > 0:
            squares[tuple(need[0] // _PLACE)].append(need)
    return sorted(map(_place, squares.values()), key=lambda place: (-place.need, place.xy))[:_MOST_PLACES]


def _place(needs: Sequence[tuple[np.ndarray, float, str]]) -> Place:
    points, sizes, reasons = zip(*needs, strict=True)
    x, y = np.average(points, axis=0, weights=sizes).tolist()
    reason = max(sorted(set(reasons)), key=lambda reason: sum(n[1] for n in needs if n[2] == reason))
    return Place((x, y), float(sum(sizes)), reason)
