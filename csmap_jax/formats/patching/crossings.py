"""Removes, moves and draws the crossings of a Lanelet2 map, each with its lanelet, markings and rule."""

from collections import defaultdict

import numpy as np

from csmap_jax.formats.hd.lanelet2_tags import CROSSING_MARK, read_line
from csmap_jax.formats.patching import lanelets
from csmap_jax.formats.patching.draft import Draft, UnsafeEdit
from csmap_jax.formats.patching.lanelets import MARGIN, Lanelet, is_rule
from csmap_jax.formats.patching.ways import Targets
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.lanes import polygon
from csmap_jax.records import Change, MapLine


def remove(draft: Draft, _: Change, outline: MapLine) -> None:
    ways = _ways(draft, outline)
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


def plan_move(draft: Draft, change: Change, outline: MapLine) -> Targets:
    """Its ways go with it, as one rigid shape."""
    new, old = (polyline.spread(points, 100)[1:].mean(axis=0) for points in (change.xyz, outline.xyz))
    targets = defaultdict[str, dict[str, np.ndarray]](dict)
    for way in _ways(draft, outline):
        for node in draft.way(way).nodes:
            targets[node][way] = draft.place(node) + np.nan_to_num(new - old)
    return targets


def add(draft: Draft, outline: MapLine) -> list[str]:
    """It gets a rule, which the lanes across it name, only in a map whose crosswalks have them."""
    if not chains.is_ring(outline.points):
        raise UnsafeEdit("only part of the crossing's outline was seen")
    rules = filter(is_rule, draft.osm.relations.values())
    usual = {key for rule in rules for key, value in rule.tags.items() if value == "crosswalk"}
    draft.autoware, area = "subtype" in usual, polygon(outline.points)
    near = lanelets.lanes_near(draft, outline.xyz)
    crossed = [lane.relation.id for lane in near if (lane.area & area).area > MARGIN] if usual else None
    draft.add_crosswalk(outline, crossed)
    return []  # No lane runs along it.


def _ways(draft: Draft, outline: MapLine) -> list[str]:
    """A crosswalk's bounds, or the lines that outline it, and the markings on it."""
    name, area = outline.properties.get("osm_relation"), polygon(outline.points).buffer(MARGIN)
    ways = list(Lanelet.of(draft, name).ways if name else outline.properties["osm_ways"])
    for way in draft.ways_near(outline.xyz, 3.0):
        mark = read_line(draft.way(way))["class_name"] == CROSSING_MARK
        if mark and all(map(is_rule, draft.users("way", way))):
            ways += [way] * ((draft.line(way) & area).length > draft.line(way).length / 2)
    return list(dict.fromkeys(ways))
