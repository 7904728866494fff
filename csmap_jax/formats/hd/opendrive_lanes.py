"""The lane graph of an OpenDRIVE map, from its strips and the links that the file states."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.formats.hd.opendrive_curves import number, surface
from csmap_jax.formats.hd.opendrive_roads import Strip
from csmap_jax.formats.hd.opendrive_terms import word
from csmap_jax.geometry.lane_links import joined_up, linked_where_touching
from csmap_jax.geometry.lanes import curve_of, middle, turn_of
from csmap_jax.records.lanes import Lane

Pieces = Mapping[str, Sequence[Mapping[int, Strip]]]  # of each road, by its id
End = tuple[Strip | None, int]  # a strip's start (0) or end (-1)
_LINKS = (("predecessor", 0), ("successor", -1))
_CONTACTS = {"start": 0, "end": -1}


def lanes_of(root: Element, roads: Pieces, intersections: Collection[str | None]) -> dict[Lane, Strip]:
    """The lanes, each with its strip."""
    pieces = [piece for pieces in roads.values() for piece in pieces]
    strips = [strip for piece in pieces for strip in piece.values() if strip.fields]
    ways = [(strip, way) for strip in strips for way in strip.directions]
    numbers: dict[tuple[Strip | None, int], int] = {pair: index for index, pair in enumerate(ways)}
    successors = defaultdict(set)
    for contact in (*_road_contacts(roads), *_junction_contacts(root, roads)):
        for (one, end), (other, other_end) in (contact, contact[::-1]):
            if (entered := numbers.get((other, -1 if other_end else 1))) is not None:
                successors[one, 1 if end else -1].add(entered)
    on_left = {strip.right.id: strip for strip in strips if strip.driven}
    on_right = {strip.left.id: strip for strip in strips if strip.driven}
    lanes, strip_of = list[Lane](), {}
    for strip, way in ways:
        beside = zip((on_left.get(strip.left.id), on_right.get(strip.right.id)), strip.changes, strict=True)
        left, right = [numbers.get((other, way)) if may and strip.driven else None for other, may in beside][
            ::way
        ]
        lane = replace(_lane(strip, way, intersections), left_neighbour=left, right_neighbour=right)
        name = lane.id if lane.id not in strip_of else f"{lane.id}-{len(lanes)}"
        lanes.append(replace(lane, id=name, successors=tuple(sorted(successors[strip, way]))))
        strip_of[name] = strip
    return {lane: strip_of[lane.id] for lane in joined_up(linked_where_touching(lanes))}


def _lane(strip: Strip, way: int, intersections: Collection[str | None]) -> Lane:
    left, right = (strip.left, strip.right) if way > 0 else (strip.right.reversed(), strip.left.reversed())
    centre = middle(curve_of(left), curve_of(right)) if strip.centerline is None else strip.centerline[::way]
    fields = {**strip.fields, "heights": centre[:, 2], "two_way": len(strip.directions) > 1}
    fields["id"] = fields["id"] or f"{word(strip.road, 'id')}/{strip.key}/{strip.span[0]:.1f}"
    if not fields["turn"] and strip.junction in intersections and strip.driven:
        stations = np.array([0, 0.01, 0.99, 1]) * number(strip.road, "length")
        fields["turn"] = turn_of(surface(strip.road, stations, np.zeros(4))[::way, :2])
    return Lane(centre[:, :2], left, right, **fields)


def _road_contacts(roads: Pieces) -> Iterator[tuple[End, End]]:
    """The ends of strips that meet within a road, or where it is linked to another."""
    for pieces in roads.values():
        for (index, piece), (role, end) in itertools.product(enumerate(pieces), _LINKS):
            beyond = index + (1 if end else -1)
            for strip in piece.values():
                keys = [int(number(link, "id")) for link in strip.lane.iterfind(f"link/{role}")]
                link = strip.road.find(f"link/{role}")
                if 0 <= beyond < len(pieces):
                    same = (other := pieces[beyond].get(strip.key)) and other.lane is strip.lane
                    for key in [strip.key] if same else keys:
                        yield (strip, end), (pieces[beyond].get(key), -1 - end)
                elif link is not None and word(link, "elementType") != "junction":
                    for key in keys:
                        yield (strip, end), _end(roads.get(word(link, "elementId")), key, link, (strip, end))


def _junction_contacts(root: Element, roads: Pieces) -> Iterator[tuple[End, End]]:
    for connection in root.iterfind("junction/connection"):
        incoming = roads.get(word(connection, "incomingRoad"))
        inside = roads.get(word(connection, "connectingRoad") or word(connection, "linkedRoad"))
        for link in connection.iterfind("laneLink"):
            start = _end(inside, int(number(link, "to")), connection, (None, 0))
            yield start, _end(incoming, int(number(link, "from")), link, start)


def _end(pieces: Sequence[Mapping[int, Strip]] | None, key: int, link: Element, near: End) -> End:
    """The end of a road's lane that the link's `contactPoint` names, or else the one nearer to `near`."""
    if not pieces:
        return None, 0
    ends: list[End] = [(pieces[end].get(key), end) for end in (0, -1)]
    if word(link, "contactPoint") in _CONTACTS:
        return ends[_CONTACTS[word(link, "contactPoint")]]

    def place(strip: Strip | None, end: int) -> complex:
        return complex(*strip.left.points[end] + strip.right.points[end]) if strip else 1e30

    return min(ends, key=lambda end: abs(place(*end) - place(*near)))
