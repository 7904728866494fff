"""The reasons for which a change cannot be applied to a Lanelet2 map without a person's judgement.

Lanelet2 routes by which lanelets share nodes and bounds, and by the bounds' tags. A change is safe if it
keeps all of those, touches nothing that a regulatory element refers to, and leaves every lane drivable.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import shapely

from csmap_jax.formats.parsing.osm import Relation
from csmap_jax.formats.patching.lanelet2_plan import AT_NODE, Plan
from csmap_jax.formats.patching.osm import Key, OsmEditor
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import Change

Course = Callable[[str], Points]  # of a way, before or after the changes

_NOT_FOR_CARS = ("crosswalk", "walkway", "shared_walkway", "stairs", "bicycle_lane")
_OUTLINE_ROLES = ("left", "right", "outer", "inner")
_SAME_MOVE = 0.3  # metres within which two ways agree on where their common node goes
_MARGIN = 0.5  # metres at a lane's edge that a line may overlap
_INTRUSION = 1.0  # metres by which a line may run further into lanes than it did
_ROUNDING = 0.01  # metres


class Safety:
    """Judges changes to one map. No lane may become narrower than `min_width` metres."""

    def __init__(self, editor: OsmEditor, min_width: float):
        self.editor, self.min_width = editor, min_width

    def objection(self, change: Change, elements: Sequence[Key]) -> str | None:
        """Why a move or removal of these elements is unsafe, whatever else changes."""
        editor = self.editor
        for key in elements:
            for other in editor.users[key] + editor.parts(key):
                if is_rule(editor, other):
                    return f"{key[0]} {key[1]} is tied to regulatory element {other[1]}"
            users = [editor.relations[user[1]] for user in editor.users[key] if user not in elements]
            if users and change.class_name == "ped_crossing":
                return f"{key[0]} {key[1]} of the crossing is also part of relation {users[0].id}"
            if users and change.kind == "removed":
                if np.ptp(change.span) < polyline.length(editor.points(key[1])) - AT_NODE:
                    return (
                        f"only part of way {key[1]} is gone, so relation {users[0].id} would need splitting"
                    )
                if len(users) > 1 and editor.osm.ways[key[1]].tag("subtype") == "low":
                    return f"way {key[1]} is a low kerb, which pedestrians and cyclists are routed over"
        if change.kind == "removed" and elements[0][0] == "relation":
            ours = self._ends(editor.relations[elements[0][1]])
            for near in self._relations_at({node for end in ours for node in end}):
                if near.id != elements[0][1] and any(end in ours for end in self._ends(near)):
                    return f"pedestrians are routed over the crosswalk from lanelet {near.id}"
        return None

    def objection_to_adding(self, change: Change, plan: Plan) -> str | None:
        """Why a new line cannot join the map that `plan` leaves."""
        assert change.new is not None
        if change.class_name == "ped_crossing" and not chains.is_ring(change.new):
            return "only part of the crossing's outline was seen"
        if change.class_name == "boundary":
            inside = self._intrusions(change.new, plan.points)
            if sum(inside.values()) > _INTRUSION:
                return f"the new boundary runs through lanelet {max(inside, key=lambda name: inside[name])}"
        return None

    def faults(self, plan: Plan, moved: dict[str, str]) -> dict[str, str]:
        """The ways whose move is unsafe given all the others, with why. `moved` has each one's class."""
        return dict(self._torn(plan)) or dict(self._deformed(plan, moved))

    def _torn(self, plan: Plan) -> Iterator[tuple[str, str]]:
        """A node can move only if all that uses it moves too. Virtual ways cannot be seen, so they follow."""
        editor = self.editor
        for node, moves in plan.moves.items():
            agreed = np.ptp(list(moves.values()), axis=0).max() < _SAME_MOVE
            for kind, name in editor.users["node", node]:
                unseen = kind == "way" and (
                    editor.osm.ways[name].tag("type") == "virtual" or plan.runs.get(name) == []
                )
                follows = unseen and not any(is_rule(editor, user) for user in editor.users[kind, name])
                if not (agreed and (follows or (kind == "way" and name in moves))):
                    reason = f"node {node} is shared with {kind} {name}, which does not move with it"
                    yield from ((way, reason) for way in moves)

    def _deformed(self, plan: Plan, moved: dict[str, str]) -> Iterator[tuple[str, str]]:
        editor = self.editor
        affected = {r.id for r in self._relations_at(set(plan.moves))}
        for name in sorted(affected | {user for way in moved for _, user in editor.users["way", way]}):
            if reason := self._deformation(relation := editor.relations[name], plan.points):
                ways = [way for role in _OUTLINE_ROLES for way in relation.ways.get(role, ())]
                nodes = (node for way in ways if way not in moved for node in editor.osm.ways[way].nodes)
                culprits = {*ways, *(way for node in nodes for way in plan.moves.get(node, ()))}
                yield from ((way, reason) for way in sorted(culprits & moved.keys()))
        for way, class_name in moved.items():
            if class_name == "boundary" or (class_name == "divider" and editor.users["way", way]):
                before, after = (self._intrusions(at(way), at) for at in (editor.points, plan.points))
                growth = {name: length - before.get(name, 0) for name, length in after.items()}
                if max(growth.values(), default=0) > _INTRUSION:
                    yield way, f"way {way} would run through lanelet {max(growth, key=lambda n: growth[n])}"

    def _deformation(self, relation: Relation, after: Course) -> str | None:
        before = self.editor.points

        def shape(course: Course, *roles: str) -> shapely.Geometry:
            return shapely.MultiLineString([course(w) for role in roles for w in relation.ways.get(role, ())])

        if shape(before, *_OUTLINE_ROLES).is_simple and not shape(after, *_OUTLINE_ROLES).is_simple:
            return f"the outline of relation {relation.id} would cross itself"
        if relation.tag("type") != "lanelet":
            return None
        if not _has_two_bounds(relation):
            return f"lanelet {relation.id} does not have one way on each side"
        if self._ring(relation, before).is_ccw != self._ring(relation, after).is_ccw:
            return f"the bounds of lanelet {relation.id} would swap sides"
        was, now = (shape(course, "left").distance(shape(course, "right")) for course in (before, after))
        if now < min(was, self.min_width) - _ROUNDING:
            return f"lanelet {relation.id} would be only {now:.1f} m wide"
        if "centerline" in relation.ways:
            was, now = (shape(c, "centerline").distance(shape(c, "left", "right")) for c in (before, after))
            if now < min(was, self.min_width / 2) - _ROUNDING or self._strays(relation, after):
                return f"the centerline of lanelet {relation.id} would need redrawing"
        return None

    def _strays(self, lanelet: Relation, after: Course) -> bool:
        """Whether the middle of its centerline was inside it, and would be outside."""
        middle = shapely.LineString(after(lanelet.ways["centerline"][0])).interpolate(0.5, normalized=True)
        was, now = (
            shapely.Polygon(self._ring(lanelet, c)).contains(middle) for c in (self.editor.points, after)
        )
        return was and not now

    def _intrusions(self, points: Points, course: Course) -> dict[str, float]:
        """The metres of a line that lie inside each lane."""
        line, (lanes, tree) = shapely.LineString(points), self._lanes
        near = [lanes[index] for index in tree.query(line, "dwithin", 2 * self.min_width)]
        areas = shapely.make_valid([shapely.Polygon(self._ring(lane, course)) for lane in near])
        lengths = shapely.length(shapely.intersection(shapely.buffer(areas, -_MARGIN), line))
        return {lane.id: float(length) for lane, length in zip(near, lengths, strict=True)}

    @cached_property
    def _lanes(self) -> tuple[list[Relation], shapely.STRtree]:
        lanelets = (r for r in self.editor.osm.relations if r.tag("type") == "lanelet")
        lanes = [r for r in lanelets if r.tag("subtype") not in _NOT_FOR_CARS and _has_two_bounds(r)]
        return lanes, shapely.STRtree([self._ring(lane, self.editor.points).envelope for lane in lanes])

    def _ring(self, lanelet: Relation, course: Course) -> shapely.LinearRing:
        (left,), (right,) = lanelet.ways["left"], lanelet.ways["right"]
        back = course(right)[:: -self._direction(left, right)]
        return shapely.LinearRing(np.concatenate([course(left), back]))

    def _direction(self, left: str, right: str) -> int:
        """1 if two bounds are drawn the same way, and -1 if not."""
        ours, theirs = (self.editor.points(way)[[0, -1]] for way in (left, right))
        return 1 if np.hypot(*(ours - theirs).T).sum() <= np.hypot(*(ours - theirs[::-1]).T).sum() else -1

    def _ends(self, relation: Relation) -> list[set[str]]:
        """The pair of nodes at each end of a lanelet. Its successors start at the same pair."""
        if not _has_two_bounds(relation):
            return []
        (left,), (right,) = relation.ways["left"], relation.ways["right"]
        ours, theirs = (self.editor.osm.ways[way].nodes for way in (left, right))
        return [{ours[end], theirs[:: self._direction(left, right)][end]} for end in (0, -1)]

    def _relations_at(self, nodes: set[str]) -> list[Relation]:
        users = self.editor.users
        found = {name for node in nodes for way in users["node", node] for _, name in users[way]}
        return [self.editor.relations[name] for name in sorted(found)]


def is_rule(editor: OsmEditor, key: Key) -> bool:
    """Whether an element is a regulatory element."""
    relation = editor.relations.get(key[1]) if key[0] == "relation" else None
    return relation is not None and relation.tag("type") == "regulatory_element"


def _has_two_bounds(relation: Relation) -> bool:
    return all(len(relation.ways.get(side, ())) == 1 for side in ("left", "right"))
