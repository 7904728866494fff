"""The XML of one OpenDRIVE road: its reference line, heights, lanes and road marks."""

from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.formats.export.opendrive_curves import SAMPLES, Samples, lateral
from csmap_jax.formats.export.opendrive_roads import Road
from csmap_jax.formats.hd.lanelet2_tags import lane_tags
from csmap_jax.formats.hd.opendrive_terms import (
    LANE_TYPES,
    ROAD_TYPES,
    Mark,
    add,
    add_mark,
    add_user_data,
    theirs,
)
from csmap_jax.geometry.lanes import simplified
from csmap_jax.records.lanes import KMH, Lane

_OFF_CENTRE = 0.2  # Metres.


def fill_road(element: Element, road: Road) -> None:
    """Adds all that follows a road's `<link>`."""
    shape, main = road.shape, min(road.lanes, key=lambda lane: not lane.for_vehicles)
    usual = "rural" if lane_tags(main).get("location") == "nonurban" else "town"
    setting = add(element, "type", s=0, type=theirs(ROAD_TYPES, main.use, usual))
    if all(lane.speed_limit == main.speed_limit for lane in road.lanes):
        _add_speed(setting, main)
    plan, knots = add(element, "planView"), shape.s[::SAMPLES]
    for s, size, cubic in zip(knots, np.diff(knots), shape.cubics, strict=False):
        heading = np.angle(cubic[1])
        geometry = add(plan, "geometry", s=s, x=cubic[0].real, y=cubic[0].imag, hdg=heading, length=size)
        local = np.r_[0, cubic[1:] * np.exp(-1j * heading)]
        terms = zip(("aU", "bU", "cU", "dU", "aV", "bV", "cV", "dV"), (*local.real, *local.imag), strict=True)
        add(geometry, "paramPoly3", **dict(terms), pRange="normalized")
    _add_profile(add(element, "elevationProfile"), "elevation", shape.s, shape.heights)
    if shape.roll.any():
        _add_profile(add(element, "lateralProfile"), "superelevation", shape.s, shape.roll, scale=5.0)
    lanes = add(element, "lanes")
    _add_profile(lanes, "laneOffset", shape.s, shape.offsets[road.inner_edge])
    section = add(lanes, "laneSection", s=0)
    sides = [add(section, tag) for tag in (("left", "center") if road.left_hand else ("center", "right"))]
    add_mark(add(sides[road.left_hand], "lane", id=0, type="none"), _mark(road, road.inner_edge))
    for place in range(len(road.lanes)):
        _add_lane(sides[not road.left_hand], road, place)


def _add_lane(parent: Element, road: Road, place: int) -> None:
    lane, shape = road.lanes[place], road.shape
    usual = theirs(LANE_TYPES, lane.use, "driving" if lane.for_vehicles else "none")
    element = add(
        parent, "lane", id=road.lane_id(place), type=usual if lane.routable else "restricted", level="false"
    )
    links = add(element, "link")
    for end, (other, first) in sorted(road.links.items(), reverse=True):
        add(links, "successor" if end else "predecessor", id=other.lane_id(first + place))
    _add_profile(element, "width", shape.s, shape.offsets[place] - shape.offsets[place + 1])
    add_mark(element, _mark(road, place + (not road.left_hand)))
    _add_speed(element, lane, sOffset=0)
    add_user_data(element, id=lane.id, turn=lane.turn, use=lane.use, source=lane.source)
    add_user_data(element, confidence=f"{lane.confidence:.3f}", support=lane.support)
    # OpenDRIVE has no field for a centerline that is not the lane's middle, so that is kept as s and t.
    t = lateral(road.centerlines[place], shape.positions, shape.headings)[0]
    if np.abs(t - shape.offsets[place : place + 2].mean(axis=0)).max() >= _OFF_CENTRE:
        add_user_data(element, centerline=" ".join(f"{x:.2f}" for x in simplified(np.c_[shape.s, t]).flat))


def _mark(road: Road, edge: int) -> Mark:
    bound = road.lanes[edge - 1].right if edge else road.lanes[0].left
    if not 0 < edge < len(road.lanes):
        return Mark(bound.kind, bound.marking, bound.colour)
    changes = road.lanes[edge].left_neighbour is not None, road.lanes[edge - 1].right_neighbour is not None
    return Mark(bound.kind, bound.marking, bound.colour, changes)


def _add_speed(parent: Element, lane: Lane, **start: int) -> None:
    if lane.speed_limit:
        add(parent, "speed", **start, max=round(float(lane.speed_limit) * KMH, 3), unit="km/h")


def _add_profile(parent: Element, tag: str, s: Samples, values: Samples, scale: float = 1.0) -> None:
    """Straight pieces that stay within a centimetre of the values, times `scale`."""
    s, values = (simplified(np.c_[s, scale * values]) / [1, scale]).T
    for at, value, slope in zip(s, values, np.diff(values) / np.diff(s), strict=False):
        add(parent, tag, **{"sOffset" if tag == "width" else "s": at}, a=value, b=slope, c=0, d=0)
