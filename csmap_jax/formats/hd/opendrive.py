"""OpenDRIVE maps, in the metres of their header's projection."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.hd.opendrive_ground import ground_of, intersections_of
from csmap_jax.formats.hd.opendrive_objects import objects_of, signals_of
from csmap_jax.formats.hd.opendrive_roads import Road, Strip, strips_of
from csmap_jax.formats.hd.opendrive_terms import number, user_data, word
from csmap_jax.geometry.lanes import joined_up, linked_where_touching, surveyed_lane, turn_of
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import Lane, LaneGraph

MOST_ROAD_METRES = 5e6
Pieces = Sequence[Mapping[int, Strip]]  # of one road
End = tuple[Strip | None, int]  # a strip's start (0) or end (-1)


def from_opendrive(root: Element) -> VectorMap:
    """The map under an `<OpenDRIVE>` element. One that lies wholly at height 0 has no heights."""
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    roads, objects, bound_ids, total = dict[Road, Pieces](), dict[str, MapLine](), itertools.count(), 0.0
    for element in root.findall("road"):
        try:
            if (total := total + abs(number(element, "length"))) > MOST_ROAD_METRES:
                raise CsmapError(f"its roads are longer than the limit of {MOST_ROAD_METRES / 1000:g} km")
            with np.errstate(over="raise", invalid="raise"):
                road = Road(element)
                roads[road] = list(strips_of(road, bound_ids))
                for key, line in objects_of(road):  # Some tools number them afresh on each road.
                    suffix = f" {len(objects)}" if key in objects else ""
                    objects[key + suffix] = replace(line, id=f"{line.id}{suffix}")
        except (CsmapError, ValueError, ArithmeticError) as error:
            raise CsmapError(f"road {element.get('id')}: {error}") from error
    strips = [strip for pieces in roads.values() for piece in pieces for strip in piece.values()]
    intersections = intersections_of(strips)
    lanes = _lanes(strips, list(_contacts(root, roads)), intersections)
    if not any(lane.for_vehicles for lane in lanes):
        raise CsmapError("has no driving lanes")
    signals, rules = signals_of(roads, list(lanes.values()), objects)
    lines, areas = ground_of(strips, list(lanes), intersections)
    header, sides = next(root.iterfind("header"), Element("header")), {word(x.element, "rule") for x in roads}
    city, version = user_data(header).get("city"), word(header, "version")
    found = VectorMap(
        (*objects.values(), *lines, *signals),
        areas,
        city,
        lanes=LaneGraph(tuple(lanes), city, "lht" in sides if sides & {"lht", "rht"} else None),
        rules=tuple(rules),
        georeference=_georeference(header),
        version=int(version) if version.isdecimal() else 1,
    )
    offset = next(header.iterfind("offset"), Element("offset"))
    x, y, z, heading = metres([number(offset, name, 0.0) for name in ("x", "y", "z", "hdg")])
    if z or not any(np.any(lane.heights) for lane in lanes):
        found = found.with_geometry(lambda part, points: (points, part.heights + z if z else None))
    rotation = np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])
    return found.transformed(lambda points: points @ rotation + [x, y]) if x or y or heading else found


def _georeference(header: Element) -> Georeference | None:
    """The header's projection. CARLA and RoadRunner may give only the origin of a transverse Mercator."""
    # Their geoid grids are seldom installed, and heights are kept as they are.
    text = header.findtext("geoReference", "")
    words = [one for one in text.split() if not one.startswith(("+geoidgrids", "+vunits"))]
    terms = dict(w.partition("=")[::2] for w in words)
    try:
        if "+proj" not in terms and {"+lat_0", "+lon_0"} <= terms.keys():
            return Georeference.from_origin(float(terms["+lat_0"]), float(terms["+lon_0"]))
        return Georeference.from_crs(" ".join(words)) if words else None
    except (CsmapError, ValueError) as error:
        warn(f"its geoReference is not used, so the map has no place on Earth: {error}")
        return None


def _lanes(
    strips: Sequence[Strip], contacts: Sequence[tuple[End, End]], intersections: Collection[str | None]
) -> dict[Lane, Strip]:
    """A lane for each way along each strip that somebody uses, with that strip."""
    ways = [(strip, way) for strip in strips if strip.fields for way in strip.directions]
    numbers: dict[tuple[Strip | None, int], int] = {pair: index for index, pair in enumerate(ways)}
    successors = defaultdict(set)
    for (one, end), (other, other_end) in (*contacts, *(pair[::-1] for pair in contacts)):
        if (entered := numbers.get((other, -1 if other_end else 1))) is not None:
            successors[one, 1 if end else -1].add(entered)
    on_left, on_right = ({getattr(x, side).id: x for x in strips if x.driven} for side in ("right", "left"))
    lanes, strip_of = list[Lane](), {}
    for strip, way in ways:
        beside = zip((on_left.get(strip.left.id), on_right.get(strip.right.id)), strip.changes, strict=True)
        neighbours = [numbers.get((other, way)) if may and strip.driven else None for other, may in beside]
        name = strip.fields["id"] or f"{word(strip.road.element, 'id')}/{strip.key}/{strip.span[0]:.1f}"
        fields = {**strip.fields, "id": f"{name}-{len(lanes)}" if name in strip_of else name}
        fields |= {"successors": tuple(sorted(successors[strip, way])), "two_way": len(strip.directions) > 1}
        fields["left_neighbour"], fields["right_neighbour"] = neighbours[::way]
        if not fields["turn"] and strip.road.junction in intersections and strip.driven:
            stations = np.array([0, 0.01, 0.99, 1]) * strip.road.length
            fields["turn"] = turn_of(strip.road.surface(stations, 0.0)[::way])
        bounds = (strip.left, strip.right) if way > 0 else (strip.right.reversed(), strip.left.reversed())
        lanes.append(surveyed_lane(*bounds, strip.centre[::way], **fields))
        strip_of[fields["id"]] = strip
    return {lane: strip_of[lane.id] for lane in joined_up(linked_where_touching(lanes))}


def _contacts(root: Element, roads: Mapping[Road, Pieces]) -> Iterator[tuple[End, End]]:
    """The ends of strips that meet within a road, where it is linked to another, or in a junction."""
    named = {word(road.element, "id"): pieces for road, pieces in reversed(list(roads.items()))}
    for road, pieces in roads.items():
        strips = ((index, strip) for index, piece in enumerate(pieces) for strip in piece.values())
        for (index, strip), (role, end) in itertools.product(strips, (("predecessor", 0), ("successor", -1))):
            keys = [int(number(x, "id")) for x in strip.lane.iter(role)]
            link = road.element.find(f"link/{role}")
            if 0 <= (beyond := index + (1 if end else -1)) < len(pieces):
                same = (other := pieces[beyond].get(strip.key)) and other.lane is strip.lane
                for key in [strip.key] if same else keys:
                    yield (strip, end), (pieces[beyond].get(key), -1 - end)
            elif link is not None and word(link, "elementType") != "junction":
                for key in keys:
                    yield (strip, end), _end(named.get(word(link, "elementId")), key, link, (strip, end))
    for connection in root.iterfind("junction/connection"):
        inside = named.get(word(connection, "connectingRoad") or word(connection, "linkedRoad"))
        incoming = named.get(word(connection, "incomingRoad"))
        for link in connection.findall("laneLink"):
            start = _end(inside, int(number(link, "to")), connection, (None, 0))
            yield start, _end(incoming, int(number(link, "from")), link, start)


def _end(pieces: Pieces | None, key: int, link: Element, near: End) -> End:
    """The end of a road's lane that the link's `contactPoint` names, or else the one nearer to `near`."""
    first, last = ends = [(pieces[end].get(key) if pieces else None, end) for end in (0, -1)]
    gaps = [math.dist(x.centre[at], near[0].centre[near[1]]) if x and near[0] else math.inf for x, at in ends]
    return {"start": first, "end": last}.get(word(link, "contactPoint")) or ends[np.argmin(gaps)]
