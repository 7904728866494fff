"""Patches a Lanelet2 base map. Lanelets, regulatory elements and the routing graph stay as they were."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.formats.base_map import BaseMap
from csmap_jax.formats.parsing.text import read_bytes
from csmap_jax.formats.patching.lanelet2_plan import Plan, Vertex
from csmap_jax.formats.patching.lanelet2_safety import Safety, is_rule
from csmap_jax.formats.patching.osm import Key, OsmEditor
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import Change

# Detectors do not tell solid from dashed, or a kerb from a wall, so these are the most restrictive types.
_NEW_LINES = {
    "divider": {"type": "line_thin", "subtype": "solid"},
    "boundary": {"type": "road_border"},
    "ped_crossing": {"type": "pedestrian_marking"},
}
_NEW_CROSSWALK = {"type": "lanelet", "subtype": "crosswalk", "one_way": "no", "participant:pedestrian": "yes"}
_LANE_CHANGES = {  # the tags that allow over a virtual way what each kind of paint allowed
    "dashed": {"lane_change": "yes"},
    "dashed_solid": {"lane_change:right": "yes"},
    "solid_dashed": {"lane_change:left": "yes", "lane_change:right": "no"},
}
_MARKS = ("zebra", "zebra_marking", "pedestrian_marking", "crosswalk", "crosswalk_polygon")
_ON_CROSSING = 0.5  # metres around a crosswalk within which markings belong to it
_STUB = 1.5  # metres of a way that a removal may leave, and still count as removing all of it
_FOUR_SIDED = 0.8  # share of a crossing that its crosswalk must cover
_NO_KERBS = "the map has no kerbs or road borders, so its boundary is only the outline of its lanelets"


def patch_lanelet2(base: BaseMap, changes: Sequence[Change], min_width: float) -> tuple[bytes, list[Change]]:
    """Applies the safe changes to the base map's file.

    Args:
        base: A Lanelet2 map.
        changes: Differences from its lines.
        min_width: The metres below which no lane may be narrowed.

    Returns:
        The new file's content, and the changes, with `withheld` set on those that were left out.
    """
    if not changes:
        return read_bytes(base.unchanged_path()), []
    editor = OsmEditor(base.unchanged_path(), base.georeference)
    safety, changes = Safety(editor, min_width), [_without_stubs(change, base) for change in changes]
    marks = [way.id for way in editor.osm.ways.values() if way.tag("type") in _MARKS and way.nodes[1:]]
    marks_tree = shapely.STRtree([shapely.LineString(editor.points(way)) for way in marks])
    elements = [_elements(change, base, editor, marks, marks_tree) for change in changes]
    kerbs = any(line.class_name == "boundary" and "osm_way" in line.properties for line in base.map.lines)
    for index, (change, own) in enumerate(zip(changes, elements, strict=True)):
        if change.class_name == "boundary" and not kerbs:
            changes[index] = replace(change, withheld=_NO_KERBS)
        elif own:
            changes[index] = replace(change, withheld=safety.objection(change, own))

    while True:  # Leaving one move out can make its neighbours unsafe.
        active = [(c, own) for c, own in zip(changes, elements, strict=True) if own and not c.withheld]
        plan = Plan.of(editor, active)
        moved = {w: c.class_name for c, own in active for k, w in own if (c.kind, k) == ("moved", "way")}
        if not (faults := safety.faults(plan, moved)):
            break
        for index, (change, own) in enumerate(zip(changes, elements, strict=True)):
            reasons = [faults[name] for kind, name in own if kind == "way" and name in faults]
            if reasons and change.kind == "moved" and not change.withheld:
                changes[index] = replace(change, withheld=reasons[0])
    changes = [
        replace(c, withheld=safety.objection_to_adding(c, plan)) if c.old is None and not c.withheld else c
        for c in changes
    ]
    editor.delete(
        key for c, own in active for key in own if (c.kind, c.class_name) == ("removed", "ped_crossing")
    )
    _carry_out(plan, {key for c, own in active for key in own if c.class_name == "ped_crossing"})
    _add(editor, [change for change in changes if change.old is None and not change.withheld])
    return editor.serialise(), changes


def _without_stubs(change: Change, base: BaseMap) -> Change:
    """A removal's ends are only known to a metre or so, and a bound can only be removed whole."""
    if change.kind != "removed" or change.line is None:
        return change
    points = base.map.lines[change.line].points
    length = polyline.length(points)
    whole = length - np.ptp(change.span) < min(_STUB, length / 2)
    return replace(change, old=points, span=(0.0, length)) if whole else change


def _elements(
    change: Change, base: BaseMap, editor: OsmEditor, marks: Sequence[str], tree: shapely.STRtree
) -> list[Key]:
    """What draws the changed line: a way, or a crosswalk's lanelet, its bounds and the markings on it."""
    if change.line is None:
        return []
    line = base.map.lines[change.line]
    if (crosswalk := line.properties.get("osm_relation")) is None:
        ways = line.properties.get("osm_ways", [line.properties.get("osm_way")])
        return [("way", way) for way in ways if way is not None]
    area = shapely.Polygon(line.points).buffer(_ON_CROSSING)
    on_it = (
        i for i in tree.query(area) if (tree.geometries[i] & area).length >= tree.geometries[i].length / 2
    )
    ways = [way for own in editor.relations[crosswalk].ways.values() for way in own]
    ways += [marks[i] for i in on_it if all(is_rule(editor, u) for u in editor.users["way", marks[i]])]
    return [("relation", crosswalk), *(("way", way) for way in dict.fromkeys(ways))]


def _carry_out(plan: Plan, of_crossings: set[Key]) -> None:
    editor = plan.editor
    for node in plan.moves:
        editor.move_node(node, plan.place(node))
    for way, runs in plan.runs.items():
        if ("way", way) in of_crossings:
            continue
        old = editor.osm.ways[way]
        if runs:  # The first part keeps the id.
            editor.set_nodes(way, _nodes(editor, way, runs[0]))
            for run in runs[1:]:
                editor.add_way(_nodes(editor, way, run), {**old.tags, "base_id": way})
        elif editor.users["way", way]:  # The line is gone from the road, but its lanelets still need a bound.
            stated = any(name.lower().startswith("lane_change") for name in old.tags)
            allowed = {} if stated else _LANE_CHANGES.get(old.tag("subtype"), {})
            editor.set_tags(("way", way), {"type": "virtual", "subtype": None, **allowed})
        else:
            editor.delete([("way", way)])


def _nodes(editor: OsmEditor, way: str, run: Sequence[Vertex]) -> list[str]:
    """The run's nodes. New ones take the way's height at their place along it."""
    along = polyline.arc_length(editor.points(way))
    heights = [editor.height(node) for node in editor.osm.ways[way].nodes]
    return [node or editor.add_node(xy, float(np.interp(at, along, heights))) for at, xy, node in run]


def _add(editor: OsmEditor, changes: Sequence[Change]) -> None:
    """New lines take the height of the nearest lane, since signs and lights have nodes too."""
    bounds = (way for r in editor.osm.relations for side in ("left", "right") for way in r.ways.get(side, ()))
    ground = list(dict.fromkeys(node for way in bounds for node in editor.osm.ways[way].nodes))
    tree = KDTree(np.array([editor.places[node] for node in ground]))

    def way(points: Points, tags: dict[str, str]) -> str:
        closed = len(points) > 2 and np.array_equal(points[0], points[-1])
        own = points[: len(points) - closed]
        nodes = [editor.add_node(xy, editor.height(ground[tree.query(xy)[1]])) for xy in own]
        return editor.add_way(nodes + nodes[:closed], tags)

    for change in changes:
        assert change.new is not None
        support = {
            "source": "observed",
            "confidence": f"{change.confidence:.3f}",
            "drives": str(len(change.drives)),
        }
        tags = _NEW_LINES[change.class_name] | support
        if change.class_name == "ped_crossing" and (sides := _sides(change.new)):
            editor.add_relation(
                {role: way(side, tags) for role, side in sides.items()}, _NEW_CROSSWALK | support
            )
        else:
            way(change.new, tags)


def _sides(outline: Points) -> dict[str, Points]:
    """The long sides of a crossing, as a crosswalk's bounds. Empty if it is far from four-sided."""
    area = shapely.Polygon(outline)
    if not area.is_valid:
        return {}
    ring = outline[:-1] if area.exterior.is_ccw else outline[:0:-1]
    rectangle = shapely.get_coordinates(shapely.orient_polygons(area.oriented_envelope))[:4]
    if np.hypot(*(rectangle[1] - rectangle[0])) < np.hypot(*(rectangle[2] - rectangle[1])):
        rectangle = np.roll(rectangle, 1, axis=0)
    corners = KDTree(ring).query(rectangle)[1]
    ring, corners = np.roll(ring, -corners[0], axis=0), (corners - corners[0]) % len(ring)
    if (np.diff(corners) <= 0).any():
        return {}
    right, back = ring[: corners[1] + 1], ring[corners[2] : corners[3] + 1]
    covered = shapely.Polygon(np.concatenate([right, back])).area / area.area
    return {"left": back[::-1], "right": right} if _FOUR_SIDED < covered < 1 / _FOUR_SIDED else {}
