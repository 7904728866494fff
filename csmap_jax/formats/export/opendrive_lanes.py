"""The XML of one OpenDRIVE road: its reference line, heights, lanes and road marks."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from jaxtyping import Float

from csmap_jax.formats.export.opendrive_curves import lateral
from csmap_jax.formats.export.opendrive_roads import Road
from csmap_jax.formats.hd.lanelet2_tags import lane_tags
from csmap_jax.formats.hd.opendrive_terms import LANE_TYPES, ROAD_TYPES, USER_PREFIX
from csmap_jax.formats.parsing.text_xml import printable
from csmap_jax.geometry.lanes import vertices
from csmap_jax.records.lanes import KMH, Lane
from csmap_jax.records.schema import reversed_marking

_MARKS = {"double_solid": "solid_solid", "double_dashed": "dashed_dashed"}
_UNPAINTED = {"boundary": "curb", "virtual": "none"}
_LANE_CHANGES = {(True, True): "both", (True, False): "increase", (False, True): "decrease"}
_OFF_CENTRE = 0.2  # Metres.
_PAINT_WIDTH = 0.15  # Metres. csmap does not measure it, and CARLA draws no line without one.


def attributes(**values: object) -> dict[str, str]:
    rounded = {k: f"{round(v, 9) + 0:.15g}" if isinstance(v, float) else v for k, v in values.items()}
    return {name: printable(str(value)) for name, value in rounded.items()}


def add(parent: Element, tag: str, **values: object) -> Element:
    return SubElement(parent, tag, attributes(**values))


def add_user_data(parent: Element, values: Mapping[str, object]) -> None:
    for name, value in values.items():
        if value:
            add(parent, "userData", code=USER_PREFIX + name, value=value)


def lane_id(road: Road, place: int, left_hand: bool) -> int:
    """Traffic runs along the reference line, on its right, or on its left in left-hand traffic."""
    return len(road.lanes) - place if left_hand else -1 - place


def fill_road(element: Element, road: Road, left_hand: bool) -> None:
    """Adds all that follows a road's `<link>`."""
    shape, main = road.shape, min(road.lanes, key=lambda lane: not lane.for_vehicles)
    usual = "rural" if lane_tags(main).get("location") == "nonurban" else "town"
    setting = add(element, "type", s=0, type=ROAD_TYPES.get(main.use, usual))
    if all(lane.speed_limit == main.speed_limit for lane in road.lanes):
        _add_speed(setting, main)
    plan = add(element, "planView")
    for s, size, cubic in zip(shape.knots, np.diff(shape.knots), shape.cubics, strict=False):
        heading = np.angle(cubic[1])
        geometry = add(plan, "geometry", s=s, x=cubic[0].real, y=cubic[0].imag, hdg=heading, length=size)
        local = np.r_[0, cubic[1:] * np.exp(-1j * heading)]
        terms = zip(("aU", "bU", "cU", "dU", "aV", "bV", "cV", "dV"), (*local.real, *local.imag), strict=True)
        add(geometry, "paramPoly3", **dict(terms), pRange="normalized")
    _add_profile(add(element, "elevationProfile"), "elevation", "s", shape.s, shape.heights)
    if shape.roll.any():
        _add_profile(add(element, "lateralProfile"), "superelevation", "s", shape.s, shape.roll, scale=5.0)
    lanes = add(element, "lanes")
    _add_profile(lanes, "laneOffset", "s", shape.s, shape.offsets[-1 if left_hand else 0])
    section = add(lanes, "laneSection", s=0)
    side = add(section, "left" if left_hand else "right")
    section.insert(int(left_hand), centre := Element("center"))
    _add_mark(add(centre, "lane", id=0, type="none"), road, len(road.lanes) * left_hand, False)
    for place in range(len(road.lanes)):
        _add_lane(side, road, place, left_hand)


def _add_lane(parent: Element, road: Road, place: int, left_hand: bool) -> None:
    lane = road.lanes[place]
    usual = LANE_TYPES.get(lane.use, "driving" if lane.for_vehicles else "none")
    kind = usual if lane.routable else "restricted"
    element = add(parent, "lane", id=lane_id(road, place, left_hand), type=kind, level="false")
    links = add(element, "link")
    for tag, end in (("predecessor", 0), ("successor", -1)):
        if end in road.links:
            add(links, tag, id=lane_id(road.links[end][0], road.links[end][1] + place, left_hand))
    _add_profile(element, "width", "sOffset", road.shape.s, -np.diff(road.shape.offsets, axis=0)[place])
    _add_mark(element, road, place + (not left_hand), left_hand)
    _add_speed(element, lane, sOffset=0)
    own = {
        "id": lane.id,
        "turn": lane.turn,
        "use": lane.use,
    }
    evidence = {"source": lane.source, "confidence": f"{lane.confidence:.3f}", "support": lane.support}
    add_user_data(element, own | evidence | {"centerline": _centerline(road, place)})


def _centerline(road: Road, place: int) -> str:
    """Pairs of s and t, if the centerline is not the lane's middle. OpenDRIVE has no field for it."""
    shape = road.shape
    t = lateral(road.centerlines[place], shape.positions, shape.headings)[0]
    if np.abs(t - shape.offsets[place : place + 2].mean(axis=0)).max() < _OFF_CENTRE:
        return ""
    pairs = np.column_stack([shape.s, t])
    return " ".join(f"{value:.2f}" for value in pairs[vertices(pairs)].flat)


def _add_mark(lane: Element, road: Road, edge: int, outward_is_left: bool) -> None:
    """Paint of unknown type is written as solid, and `laneChange` says whether it may be crossed."""
    bound = road.lanes[edge - 1].right if edge else road.lanes[0].left
    inner = 0 < edge < len(road.lanes)
    allowed = (
        inner and road.lanes[edge].left_neighbour is not None,
        inner and road.lanes[edge - 1].right_neighbour is not None,
    )
    # A double line is named from the inside outwards.
    marking = (reversed_marking(bound.marking) if outward_is_left else bound.marking) or "solid"
    paint = _MARKS.get(marking, marking).replace("dashed", "broken").replace("_", " ")
    mark = add(
        lane,
        "roadMark",
        sOffset=0,
        type=_UNPAINTED.get(bound.kind, paint),
        color=bound.colour if bound.colour not in (None, "black") else "standard",
        width=_PAINT_WIDTH * (bound.kind != "virtual"),
        laneChange=_LANE_CHANGES.get(allowed, "none"),
    )
    if bound.kind == "divider":
        add_user_data(mark, {"unknown": " ".join(x for x in ("marking", "colour") if not getattr(bound, x))})


def _add_speed(parent: Element, lane: Lane, **start: int) -> None:
    if lane.speed_limit:
        add(parent, "speed", **start, max=round(float(lane.speed_limit) * KMH, 3), unit="km/h")


def _add_profile(
    parent: Element,
    tag: str,
    start: str,
    s: Float[np.ndarray, "n"],
    values: Float[np.ndarray, "n"],
    scale: float = 1.0,
) -> None:
    """Straight pieces that stay within a centimetre of the values, times `scale`."""
    kept = vertices(np.column_stack([s, scale * values]))
    for at, value, slope in zip(
        s[kept], values[kept], np.diff(values[kept]) / np.diff(s[kept]), strict=False
    ):
        add(parent, tag, **{start: at}, a=value, b=slope, c=0, d=0)
