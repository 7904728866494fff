"""Judges a map with no survey: what saw each stretch, the lanes' faults, and where to drive again."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.geometry.levels import datum_offset
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.ragged import group_means
from csmap_jax.records import Change, Drive, MapLine, Track
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Fault, Place, Stretch
from csmap_jax.vector.sampling import path_of, sampled
from csmap_jax.vector.stations import Stations

_REACH = 1.5  # metres from a line, within which a detection is of it
_ENOUGH_DRIVES = 3
_DISAGREEING = 0.5  # metres
_PLACE, _MOST_PLACES = 50.0, 30  # the side of the squares that need is summed over, in metres
_EDGE = 40.0  # metres from a drive's first or last pose, a little more than a detector sees
_HEAD_ON = 1.5  # metres between the ends of two lanes

Support = tuple[int, float | None, float | None]  # drives, their standard deviation, and the last time


def support_of(stretches: Sequence[MapLine], drives: Iterable[Drive]) -> list[Support]:
    """A drive saw a stretch if its detections of that class lie along at least half of it."""
    drives = sampled(drives)
    stations = Stations(stretches, drives.schema)
    sizes, passes = np.diff(stations.offsets), defaultdict(list)
    stretch_of = np.repeat(np.arange(len(sizes)), sizes)
    lift = _datum(stations, drives.paths) if any(one.source == "base" for one in stretches) else 0.0
    for drive in drives:
        heights = None if drive.heights is None else drive.heights + lift
        seen = stations.match(replace(drive, heights=heights), _REACH)
        own, times = stretch_of[seen.stations], drive.times[drive.frame_of[seen.detections]]
        covered = np.bincount(stretch_of[np.unique(seen.stations)], minlength=len(sizes))
        offsets = group_means(own, seen.aside, seen.weights)
        for stretch in np.flatnonzero(2 * covered >= sizes).tolist():
            passes[stretch].append((offsets[stretch], times[own == stretch].max()))
    found: list[Support] = []
    for offsets, times in (np.reshape(passes[stretch], (-1, 2)).T for stretch in range(len(sizes))):
        spread = float(offsets.std(ddof=1)) if len(offsets) > 1 else None
        found.append((len(offsets), spread, max(times.tolist(), default=None)))
    return found


def _datum(stations: Stations, paths: Sequence[Drive]) -> float:
    """How far a base map's heights lie above the drives', whose datum may be another."""
    poses = np.concatenate([np.zeros((0, 3)), *map(path_of, paths)])
    nearest = KDTree(stations.points[:, :2]).query(poses[:, :2])[1]
    return datum_offset(stations.points[nearest, 2] - poses[:, 2])


def graph_faults(graph: LaneGraph, paths: Sequence[Track]) -> tuple[list[Fault], int]:
    """The faults among the routable lanes, and the number of separate networks that those lanes form."""
    lanes = {index: lane for index, lane in enumerate(graph.lanes) if lane.routable}
    links = [(index, after) for index, lane in lanes.items() for after in lane.successors if after in lanes]
    beside = [(i, j) for i, x in lanes.items() for j in (x.left_neighbour, x.right_neighbour) if j in lanes]
    leave, enter = {i for i, _ in links}, {j for _, j in links}
    # A lane that ends beside one that goes on is a merge, and the reverse is a new lane.
    leave |= {i for i, j in beside if j in leave}
    enter |= {j for i, j in beside if i in enter}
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
    networks = len(set(components(len(graph.lanes), links + beside)[list(lanes)]))
    return sorted(faults, key=lambda one: (one.kind != "head_on", one.at_edge)), networks


def neediest_places(stretches: Sequence[Stretch], changes: Sequence[Change] = ()) -> list[Place]:
    """A line needs the drives that it lacks to reach three, or one more if those that saw it disagree.

    A generated line or a proposed change counts by its confidence.
    """
    needs = [(one.middle, *_need(one)) for one in stretches]
    for change in (change for change in changes if change.status == "proposed"):
        size = polyline.length(change.points) * change.confidence * _ENOUGH_DRIVES
        needs.append((polyline.spread(change.points, 3)[1], size, "a proposed change is not settled"))
    squares, places = defaultdict(list), []
    for need in (need for need in needs if need[1] > 0):
        squares[tuple(need[0] // _PLACE)].append(need)
    for points, sizes, reasons in (zip(*own, strict=True) for own in squares.values()):
        x, y = np.average(points, axis=0, weights=sizes).tolist()
        reason = max(sorted(set(reasons)), key=lambda one: np.dot(np.equal(reasons, one), sizes))
        places.append(Place((x, y), float(sum(sizes)), reason))
    return sorted(places, key=lambda place: (-place.need, place.xy))[:_MOST_PLACES]


def _need(one: Stretch) -> tuple[float, str]:
    if one.line.source == "generated":
        return one.length * one.line.confidence, "lines are generated, and not seen"
    if one.drives < _ENOUGH_DRIVES:
        seen_by = ("no drive", "one drive", "two drives")[one.drives]
        return one.length * (_ENOUGH_DRIVES - one.drives), f"lines were seen by {seen_by}"
    return one.length * ((one.disagreement or 0) > _DISAGREEING), f"drives disagree by over {_DISAGREEING} m"
