"""Closes, divides and adds the lanes of a Lanelet2 map, as its changed lines require."""

from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.formats.hd.lanelet2_tags import read_lane, read_line
from csmap_jax.formats.parsing.osm import Relation, Way
from csmap_jax.formats.patching import lanelets
from csmap_jax.formats.patching.draft import AT_NODE, Draft, UnsafeEdit
from csmap_jax.formats.patching.lanelets import MARGIN, NARROWEST, STUB, Lanelet, longest_run
from csmap_jax.geometry import polyline
from csmap_jax.geometry.lanes import Curve, located, nearest_on
from csmap_jax.geometry.vectors import cross
from csmap_jax.records import Change

Driven = Float[np.ndarray, "_n 4"]  # positions and unit directions of the drives that support a change
_WIDEST = 5.5  # metres of a lane
_SHORTEST = 8.0  # metres of a new lane, unless its bounds are shorter
_FORK = 15.0  # metres over which one lane becomes two
_NEAR = 1.0  # metres within which a vehicle drove a lane's middle, or a kerb stands on a bound
_SURE = 0.95  # confidence without which no change closes a lane
_ROAD = {"type": "lanelet", "subtype": "road", "location": "urban", "source": "driven"}


def close_lanes(draft: Draft, kerb: Change, changes: Sequence[Change], driven: Driven) -> None:
    """Removes the lanes that a new kerb runs through, and those that lose their kerb and their other side.

    That side is lost if a new kerb stands on it, or if both its line and the lane's kerb are removed.
    """
    new, old = shapely.LineString(kerb.new), shapely.LineString(kerb.old)
    kerbs = [change.new for change in changes if change.class_name == "boundary" and change.new is not None]
    gone = [change.old for change in changes if change.kind == kerb.kind == "removed"]
    ends_road = shapely.MultiLineString(kerbs + gone)
    for lane in lanelets.lanes_near(draft, kerb.xyz):
        inside, own = lane.area.buffer(-MARGIN), np.isin(lane.ways, draft.parts("way", str(kerb.base_id)))
        if own.any():
            blocked = old & lane.lines[own.argmax()].buffer(AT_NODE, cap_style="flat")
            far = shapely.get_point(shapely.shortest_line(blocked.centroid, lane.lines[own.argmin()]), 1)
            if blocked.length < STUB or not shapely.dwithin(ends_road, far, _NEAR):
                continue
        elif (blocked := new & inside).length - (old & inside).length < _NEAR:
            continue
        in_use = shapely.intersects_xy(inside & blocked.buffer(_WIDEST), driven[:, :2]).any()
        if kerb.confidence >= _SURE and not in_use:
            along = draft.along(lane.ways[0], shapely.get_coordinates(blocked))
            spare = _NEAR if np.ptp(along) < STUB else 0  # for a kerb straight across the lane
            span = np.array([along.min() - spare, along.max() + spare])
            lanelets.remove(draft, lanelets.isolate_lane(draft, lane, span).relation)
            whole = not draft.parts("relation", lane.relation.id)
            draft.effects.append(f"removes {'' if whole else 'part of '}lanelet {lane.name}")
        elif kerb.new is not None:
            raise UnsafeEdit(f"the new boundary runs through lanelet {lane.name}, or leaves it no room")


def make_lanes(draft: Draft, change: Change, ways: Sequence[str], driven: Driven) -> None:
    """Adds the lanes that a new line's ways bound: inside a wide lane, or where vehicles drove in none."""
    for way in ways if change.class_name in ("divider", "boundary") else ():
        if change.class_name == "divider":
            _divide(draft, way, change.xyz, driven)
        for other in draft.ways_near(change.xyz, _WIDEST):
            real = read_line(draft.way(other))["class_name"] in ("divider", "boundary")
            if other not in draft.parts("way", way) and (real or lanelets.bounds_a_lane(draft, other)):
                for part in draft.parts("way", way):
                    _add_between(draft, part, other, driven)


def _divide(draft: Draft, divider: str, course: Curve, driven: Driven) -> None:
    """Makes two lanes of each one-way lane that has room on both sides of a new line, and links them up."""
    joints = []
    for lane in lanelets.lanes_near(draft, course):
        for part in draft.parts("way", divider) if _is_one_way(lane, driven) else ():
            points = polyline.resample(draft.curve(part), 1.0)
            room = shapely.distance(shapely.points(points[:, :2]), shapely.MultiLineString(lane.lines))
            fits = shapely.intersects_xy(lane.area, points[:, :2]) & (room >= NARROWEST)
            run = longest_run(points, fits, min(_SHORTEST, lane.lines[0].length - 2 * STUB))
            if run is not None:
                wide = lanelets.isolate_lane(draft, lane, draft.along(lane.ways[0], run))
                span = draft.along(part, (wide.curves[0][[0, -1]] + wide.curves[1][[0, -1]]) / 2)
                middle = lanelets.isolate(draft, part, span)
                nodes = draft.way(middle).nodes[:: 1 if span[0] < span[1] else -1]
                joints += [(wide.end(side), nodes[side]) for side in (0, -1)]
                lanelets.replace_lane(draft, wide, (middle, middle))
                draft.effects.append(f"divides lanelet {lane.name} into two lanes")
                break
    for pair, node in joints:
        for lane in lanelets.lanelets_at(draft, pair):
            for side in (side for side in (0, -1) if lane.end(side) == pair):
                _fork(draft, Lanelet.of(draft, lane.relation.id), side, node)


def _is_one_way(lane: Lanelet, driven: Driven) -> bool:
    """By its tags, and because hardly any vehicle drove against it."""
    inside, bound = driven[shapely.intersects_xy(lane.area, driven[:, :2])], lane.curves[0][:, :2]
    ahead, here = (located(inside[:, :2] + step * inside[:, 2:], bound) for step in (1, 0))
    return not read_lane(lane.relation)["two_way"] and (ahead < here - 0.9).sum() <= len(inside) / 10


def _fork(draft: Draft, lane: Lanelet, side: int, node: str) -> None:
    """Makes one end of a lane into two that overlap, and part at `node` to meet a divided lane."""
    step, inner = 1 if side else -1, []
    ends = polyline.interpolate(lane.curves[0][::-step], np.array([0, _FORK]))
    lane = lanelets.isolate_lane(draft, lane, draft.along(lane.ways[0], ends))
    for bound, other in zip(lane.curves, lane.nodes[::-1], strict=True):
        curve, far = polyline.resample(bound[::step], 2.0), other[-1 - side]
        offsets = np.linspace(draft.place(far) - curve[0], draft.place(node) - curve[-1], len(curve))
        nodes = [far, *draft.add_nodes((curve + offsets)[1:-1]), node]
        inner.append(draft.add(Way("", {"type": "virtual"}, nodes[::step])))
    lanelets.replace_lane(draft, lane, (inner[0], inner[1]))


def _add_between(draft: Draft, ours: str, theirs: str, driven: Driven) -> None:
    points, other = polyline.resample(draft.curve(ours), 1.0), draft.curve(theirs)[:, :2]
    heading = polyline.tangents(points)
    across = nearest_on(other, points) - points[:, :2]
    middle, width = points[:, :2] + across / 2, cross(heading, across)
    passes = KDTree(driven[:, :2]).query_ball_point(middle, _NEAR)
    abreast = np.abs((across * heading).sum(axis=1)) < MARGIN
    fits = abreast & (np.abs(width) > NARROWEST) & (np.abs(width) < _WIDEST) & passes.astype(bool)
    for lane in lanelets.lanes_near(draft, points) if fits.any() else ():
        fits &= ~shapely.intersects_xy(lane.area, middle)
    if (run := longest_run(points, fits, min(_SHORTEST, polyline.length(other) - 2 * STUB))) is None:
        return
    cosines = [driven[passes[row], 2:] @ heading[row] for row in np.flatnonzero(fits)]
    forward = np.mean(np.concatenate(cosines) > 0)
    bounds = [lanelets.isolate(draft, way, draft.along(way, run)) for way in (ours, theirs)]
    left, right = bounds[:: -1 if (width[fits].mean() > 0) == (forward > 0.5) else 1]
    tags = _ROAD | {"one_way": "no" if 0.2 < forward < 0.8 else "yes"}
    draft.add(Relation("", tags, [("left", "way", left), ("right", "way", right)]))
    draft.effects.append("adds a lanelet")
