"""The paper's centerline metrics: precision, recall and F1 by manoeuvre, and distance to human tracks."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import shapely
from scipy.optimize import linear_sum_assignment

from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.lane_graph_metrics import with_f1
from csmap_jax.geometry.distances import distance_matrix
from csmap_jax.geometry.polyline import Points, length, resample
from csmap_jax.lane_graph.cleaning import clean_track
from csmap_jax.lane_graph.curves import following_lanes, inside_parts, manoeuvre
from csmap_jax.lane_graph.junctions import Junctions, conflicts
from csmap_jax.records import Track, VectorMap
from csmap_jax.records.lanes import with_heights

THRESHOLDS = (1, 2, 3)
MANOEUVRES = ("straight", "left", "right", "u_turn")
_MARGIN = 10.0  # Metres around a junction, or around a truth that has none.
_MAX_ROUTES = 2000
_SAMPLES = 40
_SIDES = ("found", "true")


def lane_metrics(found: VectorMap, truth: VectorMap, tracks: Sequence[Track] = ()) -> dict[str, Any]:
    """Scores in percent, as `result[group]["2m"]["f1"]`, where a group is "all" or a manoeuvre.

    Routes are matched one to one inside each of the truth's `roi` polygons or, if it has none, around
    each of its junctions. With tracks, "distance_to_tracks" holds the mean distance in metres from the
    routes matched at 3 m to the tracks that follow them, for the "found" and for the "true" line.
    """
    return pooled([route_counts(found, truth, tracks)])


def route_counts(found: VectorMap, truth: VectorMap, tracks: Sequence[Track] = ()) -> Counter:
    """Routes by side, group and matching threshold (None for all), and summed distances to tracks."""
    ours, theirs = ([resample(c, 1.0) for c in side.curves("centerline")] for side in (found, truth))
    if not theirs:
        raise CsmapError("the truth has no centerlines to score against")
    stretches = [part[:, :2] for track in tracks for part in clean_track(track, max_gap=50.0, max_jump=1.5)]
    counts: Counter = Counter()
    for zone in [roi.convex_hull for roi in truth.areas.get("roi", ())] or _junction_zones(theirs):
        routes = _routes(ours, zone), _routes(theirs, zone)
        distances = distance_matrix(*routes, _SAMPLES)
        for threshold in (None, *THRESHOLDS):
            matched = _matched(routes, distances, threshold) if threshold else routes
            for side, own in zip(_SIDES, matched, strict=True):
                counts.update((side, group, threshold) for one in own for group in ("all", manoeuvre(one)))
        driven = [part for xy in stretches for part in inside_parts(xy, zone) if _crosses(part, zone)]
        for to_found, to_true in _track_distances(matched, driven):
            counts.update({"tracks": 1, "found": to_found, "true": to_true})
    return counts


def pooled(areas: Iterable[Counter]) -> dict[str, Any]:
    """The scores of `lane_metrics` from some areas' `route_counts`, as if they were one."""
    counts, scores = sum(areas, Counter()), dict[str, Any]()
    for group in ("all", *MANOEUVRES):
        own = scores[group] = {side: counts[side, group, None] for side in _SIDES}
        for threshold in THRESHOLDS:
            shares = (100 * counts[side, group, threshold] / max(own[side], 1) for side in _SIDES)
            scores[group][f"{threshold}m"] = with_f1(*shares)
    if tracks := counts["tracks"]:
        scores["distance_to_tracks"] = {side: counts[side] / tracks for side in _SIDES} | {"tracks": tracks}
    return scores


def _junction_zones(lanes: list[Points]) -> list[shapely.Polygon]:
    cores = Junctions(conflicts([with_heights(lane, None) for lane in lanes], 4.0), VectorMap()).cores
    hulls = cores if len(cores) else [shapely.multipoints(np.concatenate(lanes)).convex_hull]
    return [hull.buffer(_MARGIN, quad_segs=2) for hull in hulls]


def _whole_paths(lanes: Sequence[Points]) -> Iterator[Points]:
    """Every path from a lane that none leads to, to a lane that leads nowhere, with no lane twice."""
    following = following_lanes(lanes) if lanes else []
    led_to = {lane for successors in following for lane in successors}
    stack = [[lane] for lane in reversed(range(len(lanes))) if lane not in led_to]
    while stack:
        path = stack.pop()
        if not following[path[-1]]:
            yield np.concatenate([lanes[path[0]][:1], *(lanes[lane][1:] for lane in path)])
        stack += [[*path, lane] for lane in following[path[-1]] if lane not in path]


def _routes(lanes: list[Points], zone: shapely.Polygon) -> list[Points]:
    """The whole routes through a zone. A lane that passes twice counts by its longer passage."""
    passages = (list(inside_parts(lane, zone)) for lane in lanes)
    pieces = [resample(max(parts, key=length), 1.0) for parts in passages if parts]
    routes = list(itertools.islice(_whole_paths(pieces), _MAX_ROUTES + 1))
    if len(routes) > _MAX_ROUTES:
        raise CsmapError(f"over {_MAX_ROUTES} routes cross one zone: give the truth a `roi` per junction")
    return routes


def _crosses(part: Points, zone: shapely.Polygon) -> bool:
    return length(part) > 5 and shapely.distance(zone.exterior, shapely.points(part[[0, -1]])).max() < 4


def _matched(sides: Sequence[list[Points]], distances: np.ndarray, threshold: int) -> Sequence[list[Points]]:
    """As many pairs of routes within the threshold as possible and, among such matchings, the closest."""
    pairs = linear_sum_assignment(np.where(distances <= threshold, distances, 1e6))
    close = distances[pairs] <= threshold
    return [[routes[index] for index in own[close]] for routes, own in zip(sides, pairs, strict=True)]


def _track_distances(matched: Sequence[list[Points]], driven: list[Points]) -> list[list[float]]:
    if not (matched[0] and driven):
        return []
    distances = np.stack([distance_matrix(side, driven, _SAMPLES) for side in matched], axis=-1)
    # A track goes to the pair that is nearest on average, which favours neither side.
    nearest = distances[distances.mean(-1).argmin(0), np.arange(len(driven))]
    return nearest[nearest.mean(-1) <= THRESHOLDS[-1]].tolist()
