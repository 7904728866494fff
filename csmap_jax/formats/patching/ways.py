"""Removes, moves and draws a Lanelet2 map's lines and crossings. Each step notes its effects, or refuses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.formats.hd import lanelet2_tags as tagging
from csmap_jax.formats.parsing.osm import Way
from csmap_jax.formats.patching import lanelets
from csmap_jax.formats.patching.draft import AT_NODE, Draft, UnsafeEdit
from csmap_jax.formats.patching.lanelets import MARGIN, NARROWEST, STUB, Lanelet, is_rule, longest_run
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.lanes import located, polygon
from csmap_jax.records import Change, MapLine
from csmap_jax.records.schema import reversed_marking

Targets = dict[str, dict[str, np.ndarray]]  # for each node that moves, where each way would put it
_SAME_MOVE = 0.3  # metres within which two ways agree on where their common node goes
_ALONG = 0.6  # metres within which a new line runs along a bound
_PAINT_TAGS = ("type", "subtype", "color", "colour")


def remove(draft: Draft, change: Change, line: MapLine) -> None:
    """A bound whose line has gone becomes virtual, and allows the lane changes that it did."""
    if line.class_name == "ped_crossing":
        return _remove_crossing(draft, line)
    for part, start in _parts(draft, change, line):
        way = draft.way(lanelets.isolate(draft, part, np.subtract(change.span, start)))
        if rule := next(filter(is_rule, users := draft.users("way", way.id)), None):
            raise UnsafeEdit(f"way {part} is tied to regulatory element {rule.id}")
        if len(users) > 1 and way.tag("subtype") == "low":
            raise UnsafeEdit(f"way {part} is a low kerb, which pedestrians and cyclists are routed over")
        tags, allowed = _unpainted(way) | {"type": "virtual"}, tagging.lane_changes(way.tags)
        tags = tags if tagging.lane_changes(tags) == allowed else tagging.with_lane_changes(tags, *allowed)
        draft.put(replace(way, tags=tags))
        if not users:
            draft.delete(way)


def plan_move(draft: Draft, change: Change, line: MapLine) -> Targets:
    """Gives the line's ways the further nodes that its new course needs, and spreads all of them over it."""
    if line.class_name == "ped_crossing":
        return _plan_shift(draft, change, line)
    course, targets = change.xyz, defaultdict[str, dict[str, np.ndarray]](dict)
    at = np.interp(polyline.arc_length(course), (0, polyline.length(course)), change.span)
    for name, start in _parts(draft, change, line):
        way, marks = draft.way(name), start + polyline.arc_length(curve := draft.curve(name))
        apart = np.abs(at[:, None] - marks[None]).min(axis=1) > AT_NODE
        extra = at[apart & (at > marks[0]) & (at < marks[-1])]
        nodes = [*way.nodes, *draft.add_nodes(polyline.interpolate(curve, extra - start))]
        marks = np.r_[marks, extra]
        draft.put(replace(way, nodes=[nodes[index] for index in np.argsort(marks)]))
        for node, mark, place in zip(nodes, marks, polyline.interpolate_at(course, at, marks), strict=True):
            if at[0] - 1e-3 < mark < at[-1] + 1e-3 and np.hypot(*(place - draft.place(node))[:2]) > AT_NODE:
                targets[node][name] = np.where(np.isnan(place), draft.place(node), place)
    return targets


def check_move(draft: Draft, targets: Targets, before: Sequence[Lanelet]) -> None:
    """Once the nodes have moved. `before` are the lanelets that have any of them, as they were."""
    for node, places in targets.items():
        _check_node(draft, node, places)
    for lanelet in before:
        _check_shape(draft, lanelet)


def _check_node(draft: Draft, node: str, places: dict[str, np.ndarray]) -> None:
    """A node can move only if all that uses it moves too. Virtual ways and stop lines just follow."""
    agreed = np.ptp([place[:2] for place in places.values()], axis=0).max() < _SAME_MOVE
    for user in draft.users("node", node):
        if not agreed or not (user.id in places or user.tag("type", "virtual") in ("virtual", "stop_line")):
            raise UnsafeEdit(f"node {node} is shared with way {user.id}, which does not move with it")
        owners = draft.users("way", user.id)
        walks = [owner.id for owner in owners if tagging.use_of(owner) == "crosswalk"]
        owners += [rule for walk in walks for rule in draft.users("relation", walk)]
        draft.effects += [f"moves part of rule {rule.id}" for rule in filter(is_rule, owners)]


def _check_shape(draft: Draft, before: Lanelet) -> None:
    """Refuses a move that makes a lanelet undrivable. A centerline that no longer fits is dropped."""
    after = Lanelet.of(draft, before.relation.id)
    was, now = (shapely.MultiLineString(one.lines) for one in (before, after))
    if (was.is_simple and not now.is_simple) or before.end(0) != after.end(0):
        raise UnsafeEdit(f"the bounds of lanelet {after.name} would cross or swap sides")
    width, least = shapely.distance(*after.lines), min(shapely.distance(*before.lines), NARROWEST)
    if width < least - AT_NODE:
        raise UnsafeEdit(f"lanelet {after.name} would be only {width:.1f} m wide")
    for centre in map(draft.line, after.relation.refs("centerline")):
        if centre.distance(now) < min(centre.distance(was), NARROWEST / 2) - AT_NODE:
            members = [member for member in after.relation.members if member[0] != "centerline"]
            draft.put(replace(after.relation, members=members))
            lanelets.drop_unused(draft, after.relation)
            draft.effects.append(f"drops the stored centerline of lanelet {after.name}")


def add(draft: Draft, line: MapLine) -> list[str]:
    """Draws a new line, and returns its ways. Where it runs along a virtual bound, that bound becomes it."""
    if line.class_name == "ped_crossing":
        _add_crossing(draft, line)
        return []
    nodes, near = draft.add_nodes(line.xyz), list(draft.ways_near(line.xyz, _ALONG))
    tips = [draft.way(way).nodes[end] for way in near for end in (0, -1)] + nodes[:1]
    for end in (0, -1):
        met = (node for node in tips if np.hypot(*(draft.place(node)[:2] - line.points[end])) < AT_NODE)
        nodes[end] = next(met, nodes[end])
    drawn = [draft.add(Way("", tagging.line_tags(line), nodes))]
    for name in near if line.class_name in ("divider", "boundary") else ():
        if draft.way(name).tag("type") != "virtual" or not lanelets.bounds_a_lane(draft, name):
            continue
        for part in draft.parts("way", drawn[0]):
            points = polyline.resample(draft.curve(name), 1.0)
            along = shapely.intersects_xy(draft.line(part).buffer(_ALONG), points[:, :2])
            if (run := longest_run(points, along, 2 * STUB)) is not None:
                ours, bound = (lanelets.isolate(draft, way, draft.along(way, run)) for way in (part, name))
                draft.delete(draft.way(ours))
                drawn.append(_repaint(draft, draft.way(bound), line))
    return drawn


def _repaint(draft: Draft, way: Way, line: MapLine) -> str:
    """Paint of an unknown kind leaves the lane changes as they were."""
    backward = np.subtract(*draft.along(way.id, line.points[[0, -1]])) > 0
    line = replace(line, marking=reversed_marking(line.marking)) if backward else line
    tags = _unpainted(way) | tagging.line_tags(line)
    if line.marking or line.class_name != "divider":
        tags = {key: value for key, value in tags.items() if not key.startswith("lane_change")}
    if tagging.lane_changes(tags) != tagging.lane_changes(way.tags):
        draft.effects.append("changes where vehicles may change lanes")
    return draft.put(replace(way, tags=tags))


def _parts(draft: Draft, change: Change, line: MapLine) -> Iterator[tuple[str, float]]:
    """The parts of a change's way that it spans, each with the metres along the line at which it starts."""
    for part in draft.parts("way", str(line.id)):
        start = 0.0 if part == line.id else float(located(draft.curve(part)[0, :2], line.points))
        if np.ptp(np.clip(change.span, start, start + draft.line(part).length)) > AT_NODE:
            yield part, start


def _unpainted(way: Way) -> dict[str, str]:
    return {key: value for key, value in way.tags.items() if key.lower() not in _PAINT_TAGS}


def _remove_crossing(draft: Draft, outline: MapLine) -> None:
    ways = _crossing_ways(draft, outline)
    if name := outline.properties.get("osm_relation"):
        crosswalk = Lanelet.of(draft, name)
        ends = [crosswalk.end(0), crosswalk.end(-1)]
        for near in lanelets.lanelets_at(draft, ends[0] | ends[1]):
            if near.name != name and (near.end(0) in ends or near.end(-1) in ends):
                draft.effects.append(f"ends the route of pedestrians from lanelet {near.name}")
        lanelets.remove(draft, crosswalk.relation)
    for way in filter(draft.has_way, ways):
        if not draft.users("way", way):
            draft.delete(draft.way(way))
        elif not name:
            raise UnsafeEdit(f"way {way} of the crossing is also part of a lanelet or a rule")


def _plan_shift(draft: Draft, change: Change, outline: MapLine) -> Targets:
    """A crossing's ways go with it, as one rigid shape."""
    new, old = (polyline.spread(points, 100)[1:].mean(axis=0) for points in (change.xyz, outline.xyz))
    targets = defaultdict[str, dict[str, np.ndarray]](dict)
    for way in _crossing_ways(draft, outline):
        for node in draft.way(way).nodes:
            targets[node][way] = draft.place(node) + np.nan_to_num(new - old)
    return targets


def _add_crossing(draft: Draft, outline: MapLine) -> None:
    """It gets a rule, which the lanes across it name, only in a map whose crosswalks have them."""
    if not chains.is_ring(outline.points):
        raise UnsafeEdit("only part of the crossing's outline was seen")
    rules = filter(is_rule, draft.osm.relations.values())
    usual = {key for rule in rules for key, value in rule.tags.items() if value == "crosswalk"}
    draft.autoware, area = "subtype" in usual, polygon(outline.points)
    near = lanelets.lanes_near(draft, outline.xyz)
    crossed = [lane.relation.id for lane in near if (lane.area & area).area > MARGIN] if usual else None
    draft.add_crosswalk(outline, crossed)


def _crossing_ways(draft: Draft, outline: MapLine) -> list[str]:
    """A crosswalk's bounds, or the lines that outline it, and the markings on it."""
    name, area = outline.properties.get("osm_relation"), polygon(outline.points).buffer(MARGIN)
    ways = list(Lanelet.of(draft, name).ways if name else outline.properties["osm_ways"])
    for way in draft.ways_near(outline.xyz, 3.0):
        mark = tagging.read_line(draft.way(way))["class_name"] == tagging.CROSSING_MARK
        is_inside = mark and (draft.line(way) & area).length > draft.line(way).length / 2
        if is_inside and all(map(is_rule, draft.users("way", way))):
            ways.append(way)
    return list(dict.fromkeys(ways))
