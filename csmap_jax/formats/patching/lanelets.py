"""Cuts and removes lanelets, and keeps the routing graph and the rules consistent.

Lanelet2 routes by which lanelets share end nodes and bounds. So a cut goes across the whole road.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from csmap_jax.formats.hd.lanelet2_tags import use_of
from csmap_jax.formats.parsing.osm import Key, Relation, Tagged, Way
from csmap_jax.formats.patching.draft import Draft, UnsafeEdit
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.lanes import Curve, between, directions
from csmap_jax.records.lanes import VEHICLE_USES

NARROWEST = 2.2  # metres of a lane
MARGIN = 0.5  # metres at a lane's edge that a line may overlap
STUB = 1.5  # metres of a way that are not worth cutting off
_SNAP = 0.3  # metres within which a cut falls on an existing node
_ROLES = ("left", "right", "centerline")
_STOPPING = ("traffic_light", "right_of_way", "all_way_stop", "road_marking")  # rules of one place


class Lanelet(NamedTuple):
    """A lanelet as it is now. Its bounds' nodes and curves are in the direction of travel."""

    relation: Relation
    name: str  # its id in the base map, or that of the lanelet which it was cut from
    ways: list[str]  # left and right
    nodes: list[Sequence[str]]
    curves: list[Curve]

    @classmethod
    def of(cls, draft: Draft, name: str) -> "Lanelet":
        relation = draft.relation(name)
        ways = relation.refs("left") + relation.refs("right")
        name = name if name in draft.osm.relations else relation.tag("base_id", name)
        if len(ways) != 2 or not all(map(draft.has_way, ways)):
            raise UnsafeEdit(f"lanelet {name} does not have one way on each side")
        forward = directions(*(draft.curve(way)[:, :2] for way in ways))
        nodes = [draft.way(way).nodes[:: 1 if own else -1] for way, own in zip(ways, forward, strict=True)]
        return cls(relation, name, ways, nodes, [np.array([*map(draft.place, own)]) for own in nodes])

    @property
    def area(self) -> shapely.Geometry:
        return between(*self.curves)

    @property
    def lines(self) -> list[shapely.Geometry]:
        return [shapely.linestrings(curve[:, :2]) for curve in self.curves]

    def end(self, side: int) -> set[str]:
        """The nodes at its start (0) or end (-1). A lanelet that follows another starts at the same two."""
        return {nodes[side] for nodes in self.nodes}


def is_rule(element: Tagged) -> bool:
    return element.tag("type") == "regulatory_element"


def lanelets_on(draft: Draft, way: str) -> list[Lanelet]:
    return [Lanelet.of(draft, user.id) for user in draft.users("way", way) if user.tag("type") == "lanelet"]


def bounds_a_lane(draft: Draft, way: str) -> bool:
    return any(way in one.ways and use_of(one.relation) in VEHICLE_USES for one in lanelets_on(draft, way))


def lanelets_at(draft: Draft, nodes: set[str]) -> list[Lanelet]:
    ways = sorted({way.id for node in nodes for way in draft.users("node", node)})
    return list({one.relation.id: one for way in ways for one in lanelets_on(draft, way)}.values())


def lanes_near(draft: Draft, curve: Curve) -> Iterator[Lanelet]:
    """The lanelets for vehicles with a bound near a line, each as it is when it is reached."""
    users = (user for way in draft.ways_near(curve, 5.0) for user in draft.users("way", way))
    names = [user.id for user in users if user.tag("type") == "lanelet" and use_of(user) in VEHICLE_USES]
    for name in dict.fromkeys(names):
        yield from (Lanelet.of(draft, part) for part in draft.parts("relation", name))


def longest_run(points: Curve, holds: np.ndarray, least: float) -> Curve | None:
    """The ends of the longest stretch over which something `holds`, if it is `least` metres long."""
    run = max(chains.runs(holds), key=lambda run: run.stop - run.start, default=slice(0))
    return points[run][[0, -1]] if polyline.length(points[run]) >= max(least, STUB) else None


def isolate(draft: Draft, way: str, span: np.ndarray) -> str:
    """Cuts a way at two distances along it, unless they are near its ends. Returns the part between them."""
    start, stop = np.sort(span)
    if _SNAP < stop < draft.line(way).length - STUB:
        _cut(draft, way, stop)
    return _cut(draft, way, start) if STUB < start < draft.line(way).length - _SNAP else way


def isolate_lane(draft: Draft, lane: Lanelet, span: np.ndarray) -> Lanelet:
    """The part of a lanelet between two distances along its left way."""
    abreast = lanelets_on(draft, isolate(draft, lane.ways[0], span))
    return next(one for one in abreast if one.relation.id in draft.parts("relation", lane.relation.id))


def _cut(draft: Draft, way: str, distance: float) -> str:
    """Cuts a way and every lanelet abreast of it. Returns the way's second half."""
    cuts, lanelets = [(way, distance)], dict[str, Lanelet]()
    for name, at in cuts:
        place = polyline.interpolate(draft.curve(name), np.array([at]))
        for lanelet in lanelets_on(draft, name):
            lanelets[lanelet.relation.id] = lanelet
            others = (other for role in _ROLES for other in lanelet.relation.refs(role))
            cuts += [(other, draft.along(other, place)[0]) for other in others if other not in dict(cuts)]
    second = {name: _split_way(draft, name, at) for name, at in cuts}
    for lanelet in lanelets.values():
        _split_lanelet(draft, lanelet, second)
    return second[way]


def _split_way(draft: Draft, name: str, at: float) -> str:
    way, along = draft.way(name), polyline.arc_length(curve := draft.curve(name))
    nodes, margin = list(way.nodes), min(_SNAP, along[-1] / 2)
    at = np.clip(at, margin, along[-1] - margin)
    index = int(np.abs(along - at).argmin())
    if not 0 < index < len(nodes) - 1 or abs(along[index] - at) > _SNAP:
        index = int(np.searchsorted(along, at))
        nodes[index:index] = draft.add_nodes(polyline.interpolate(curve, np.array([at])))
    draft.put(replace(way, nodes=nodes[: index + 1]))
    tags = ({"base_id": name} if name in draft.osm.ways else {}) | way.tags
    _name_both(draft, ("way", name), rest := draft.add(Way("", tags, nodes[index:]), name))
    return rest


def _split_lanelet(draft: Draft, lanelet: Lanelet, second: dict[str, str]) -> None:
    """The half that ends at the stop line keeps the id, and the rules that make a vehicle stop."""
    relation, pairs = lanelet.relation, []
    for role, kind, way in (member for member in relation.members if member[0] in _ROLES):
        tips = np.array([draft.curve(way)[0], draft.curve(second[way])[-1]])
        backward = np.hypot(*(tips - lanelet.curves[role == "right"][:1])[:, :2].T).argmin()
        pairs.append([(role, kind, half) for half in (way, second[way])[:: -1 if backward else 1]])
    others = [member for member in relation.members if member[0] not in _ROLES]
    rules = [draft.relation(name) for _, _, name in others if name in draft.osm.relations]
    stopping = {rule.id: rule for rule in rules if rule.tag("subtype") in _STOPPING or rule.refs("ref_line")}
    stops = (way for rule in stopping.values() for way in rule.refs("ref_line") or rule.refs("refers"))
    lines = shapely.MultiLineString([draft.line(way) for way in stops if draft.has_way(way)])
    gaps = [lines.distance(draft.line(way)) for _, _, way in pairs[0]]
    other, keeper = list(zip(*pairs, strict=True))[:: -1 if gaps[0] < gaps[1] else 1]
    draft.put(replace(relation, members=[*keeper, *others]))
    members = [*other, *(member for member in others if member[2] not in stopping)]
    draft.add(Relation("", relation.tags | {"base_id": lanelet.name}, members), relation.id)
    draft.effects.append(f"splits lanelet {lanelet.name}")


def _name_both(draft: Draft, key: Key, twin: str) -> None:
    """Makes each rule or area that names an element name its twin too."""
    for user in (user for user in draft.users(*key) if user.tag("type") != "lanelet"):
        pairs = ([member, (*member[:2], twin)] if member[1:] == key else [member] for member in user.members)
        draft.put(replace(user, members=[member for pair in pairs for member in pair]))


def replace_lane(draft: Draft, lane: Lanelet, inner: tuple[str, str]) -> None:
    """Makes two lanelets of one, with the same rules. One keeps its left bound, and the other its right."""
    relation, rules = lane.relation, [member for member in lane.relation.members if member[0] not in _ROLES]
    pairs = (lane.ways[0], inner[0]), (inner[1], lane.ways[1])
    left, right = ([("left", "way", first), ("right", "way", second), *rules] for first, second in pairs)
    draft.put(replace(relation, members=left))
    twin = draft.add(Relation("", relation.tags | {"base_id": lane.name}, right), relation.id)
    _name_both(draft, ("relation", relation.id), twin)
    drop_unused(draft, relation)


def remove(draft: Draft, relation: Relation) -> None:
    """Deletes a lanelet or a rule, and each rule that then has nothing to refer to or nobody to obey it."""
    draft.delete(relation)
    for user in draft.users("relation", relation.id):
        if user.tag("subtype") == "all_way_stop" and user.refs("ref_line"):
            raise UnsafeEdit(f"lanelet {relation.id} is part of the all-way stop {user.id}")
        members = [member for member in user.members if member[1:] != ("relation", relation.id)]
        draft.put(kept := replace(user, members=members))
        if is_rule(user) and {member[0] for member in members} != {member[0] for member in user.members}:
            remove(draft, kept)
    for name in relation.refs("regulatory_element", "relation"):
        if name in draft.osm.relations and draft.parts("relation", name):
            draft.effects.append(f"takes rule {name} off lanelet {relation.tag('base_id', relation.id)}")
            if not draft.users("relation", name):
                remove(draft, draft.relation(name))
    if is_rule(relation):
        draft.effects.append(f"removes rule {relation.id}")
    drop_unused(draft, relation)


def drop_unused(draft: Draft, former: Relation) -> None:
    """Deletes the ways that only gave a relation its shape, now that nothing names them."""
    for role, kind, name in former.members:
        way = kind == "way" and draft.has_way(name) and not draft.users(kind, name) and draft.way(name)
        if way and (role in ("centerline", "crosswalk_polygon") or way.tag("type") == "virtual"):
            draft.delete(way)
