"""The paper's centerline metrics: precision, recall and F1 by manoeuvre, and distance to human tracks."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely
from scipy.optimize import linear_sum_assignment

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.cdtw_matrix import cross_distances
from csmap_jax.geometry.polyline import Points, length, resample
from csmap_jax.lane_graph.cleaning import clean_track
from csmap_jax.lane_graph.curves import following_lanes, manoeuvre, with_heights
from csmap_jax.lane_graph.junctions import Junctions, conflicts
from csmap_jax.lane_graph.roi import inside_parts
from csmap_jax.records import Track, VectorMap

THRESHOLDS = (1, 2, 3)
MANOEUVRES = ("straight", "left", "right", "u_turn")
_MARGIN = 10.0  # Metres around a junction, or around a truth that has none.
_MAX_ROUTES = 2000
_SAMPLES = 40


def lane_metrics(found: VectorMap, truth: VectorMap, tracks: Sequence[Track] = ()) -> dict[str, Any]:
    """Scores in percent, as `result[group]["2m"]["f1"]`, where a group is "all" or a manoeuvre.

    Routes are matched one to one inside each of the truth's `roi` polygons or, if it has none, around
    each of its junctions. With tracks, "distance_to_tracks" holds the mean distance in metres from the
    routes matched at 3 m to the tracks that follow them, for the "found" and for the "true" line.
    """
    ours, theirs = ([resample(c, 1.0) for c in side.curves("centerline")] for side in (found, truth))
    if not theirs:
        raise CsmapError("the truth has no centerlines to score against")
    stretches = [part[:, :2] for track in tracks for part in clean_track(track, max_gap=50.0, max_jump=1.5)]
    # For each route: its manoeuvre, then whether it is matched at each threshold.
    found_rows, true_rows, human = [], [], []
    for zone in [roi.convex_hull for roi in truth.areas.get("roi", ())] or _junction_zones(theirs):
        lines, routes = _routes(ours, zone), _routes(theirs, zone)
        distances = cross_distances(lines, routes, _SAMPLES)
        matches = [_match(distances, threshold) for threshold in THRESHOLDS]
        found_rows += [(manoeuvre(line), [i in m[0] for m in matches]) for i, line in enumerate(lines)]
        true_rows += [(manoeuvre(route), [i in m[1] for m in matches]) for i, route in enumerate(routes)]
        driven = [part for xy in stretches for part in inside_parts(xy, zone) if _crosses(part, zone)]
        human += _human_distances(
            [lines[i] for i in matches[-1][0]], [routes[i] for i in matches[-1][1]], driven
        )
    result: dict[str, Any] = {group: _scores(group, found_rows, true_rows) for group in ("all", *MANOEUVRES)}
    if human:
        means = np.mean(human, axis=0).tolist()
        result["distance_to_tracks"] = {"found": means[0], "true": means[1], "tracks": len(human)}
    return result


def pooled(areas: list[dict[str, Any]]) -> dict[str, Any]:
    """Centerline scores as if the areas were one."""

    def mean(rows: list[tuple[float, int]]) -> float:
        return sum(value * weight for value, weight in rows) / max(sum(weight for _, weight in rows), 1)

    whole: dict[str, Any] = {}
    for name in [name for name in areas[0] if name != "distance_to_tracks"]:
        groups = [area[name] for area in areas]
        whole[name] = {side: sum(group[side] for group in groups) for side in ("found", "true")}
        for threshold in [key for key in groups[0] if key not in ("found", "true")]:
            precision = mean([(group[threshold]["precision"], group["found"]) for group in groups])
            recall = mean([(group[threshold]["recall"], group["true"]) for group in groups])
            whole[name][threshold] = _with_f1(precision, recall)
    if human := [area["distance_to_tracks"] for area in areas if "distance_to_tracks" in area]:
        means = {side: mean([(row[side], row["tracks"]) for row in human]) for side in ("found", "true")}
        whole["distance_to_tracks"] = means | {"tracks": sum(row["tracks"] for row in human)}
    return whole


def _junction_zones(lanes: list[Points]) -> list[shapely.Polygon]:
    cores = Junctions(conflicts([with_heights(lane) for lane in lanes], 4.0), VectorMap()).cores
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
    pieces = []
    for lane in lanes:
        if parts := list(inside_parts(lane, zone)):
            pieces.append(resample(max(parts, key=length), 1.0))
    routes = list(itertools.islice(_whole_paths(pieces), _MAX_ROUTES + 1))
    if len(routes) > _MAX_ROUTES:
        raise CsmapError(
            f"over {_MAX_ROUTES} routes cross one zone: give the truth a `roi` for each junction"
        )
    return routes


def _crosses(part: Points, zone: shapely.Polygon) -> bool:
    return length(part) > 5 and shapely.distance(zone.exterior, shapely.points(part[[0, -1]])).max() < 4


def _match(distances: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """As many pairs within the threshold as possible and, among such matchings, the closest."""
    rows, columns = linear_sum_assignment(np.where(distances <= threshold, distances, 1e6))
    close = distances[rows, columns] <= threshold
    return rows[close], columns[close]


def _human_distances(lines: list[Points], routes: list[Points], driven: list[Points]) -> list[np.ndarray]:
    if not (lines and driven):
        return []
    distances = np.stack([cross_distances(side, driven, _SAMPLES) for side in (lines, routes)], axis=-1)
    # A track goes to the pair that is nearest on average, which favours neither side.
    nearest = distances[distances.mean(-1).argmin(0), np.arange(len(driven))]
    return list(nearest[nearest.mean(-1) <= THRESHOLDS[-1]])


def _scores(group: str, found_rows: list[Any], true_rows: list[Any]) -> dict[str, Any]:
    found, true = (
        [hits for name, hits in rows if group in ("all", name)] for rows in (found_rows, true_rows)
    )
    scores: dict[str, Any] = {"found": len(found), "true": len(true)}
    for column, threshold in enumerate(THRESHOLDS):
        precision, recall = (
            100 * sum(row[column] for row in rows) / max(len(rows), 1) for rows in (found, true)
        )
        scores[f"{threshold}m"] = _with_f1(precision, recall)
    return scores


def _with_f1(precision: float, recall: float) -> dict[str, float]:
    f1 = 2 * precision * recall / (precision + recall) if precision + recall else 0.0
    return {"precision": precision, "recall": recall, "f1": f1}
