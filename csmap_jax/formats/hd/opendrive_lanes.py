"""The lane graph of an OpenDRIVE map, from its strips and the links that the file states."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.formats.hd.opendrive_curves import number
from csmap_jax.formats.hd.opendrive_roads import Strip
from csmap_jax.formats.hd.opendrive_terms import directions, word
from csmap_jax.geometry.lane_links import joined_up, linked_where_touching
from csmap_jax.geometry.lanes import curve_of, middle, turn_of
from csmap_jax.records.lanes import VEHICLE_USES, Lane

Pieces = Mapping[str, Sequence[Mapping[int, Strip]]]  # of each road, by its id
End = tuple[Strip | None, int]  # a strip's start (0) or end (-1)
_LINKS = (("predecessor", 0), ("successor", -1))
_CONTACTS = {"start": 0, "end": -1}


def lanes_of(
    root: Element, roads: Pieces, intersections: Collection[str | None]
) -> tuple[list[Lane], dict[str, Strip]]:
    """The lanes, and the strip of each by its id."""
    strips = [
        strip for pieces in roads.values() for piece in pieces for strip in piece.values() if strip.fields
    ]
    ways = [(strip, way) for strip in strips for way in _directions(strip)]
    numbers = {pair: index for index, pair in enumerate(ways)}
    successors = defaultdict(set)
    for contact in _contacts(root, roads):
        for (one, end), (other, other_end) in (contact, contact[::-1]):
            leaving, entering = (one, 1 if end else -1), (other, -1 if other_end else 1)
            if leaving in numbers and entering in numbers:
                successors[leaving].add(numbers[entering])
    on_left, on_right = (
        {getattr(s, side).id: s for s in strips if _is_driven(s)} for side in ("right", "left")
    )
    lanes, taken = [], Counter[str]()
    for strip, way in ways:
        fields: dict[str, Any] = dict(strip.fields)
        left, right = (
            (strip.left, strip.right) if way > 0 else (strip.right.reversed(), strip.left.reversed())
        )
        centre = (
            middle(curve_of(left), curve_of(right)) if strip.centerline is None else strip.centerline[::way]
        )
        points, heights = centre[:, :2], centre[:, 2]
        beside = zip((on_left.get(strip.left.id), on_right.get(strip.right.id)), strip.changes, strict=True)
        neighbours = [
            numbers.get((other, way)) if allowed and _is_driven(strip) else None for other, allowed in beside
        ]
        name = fields["id"] or f"{word(strip.road, 'id')}/{strip.key}/{strip.span[0]:.1f}"
        taken[name] += 1
        fields |= {"id": name if taken[name] == 1 else f"{name}-{taken[name]}", "heights": heights}
        fields["two_way"] = len(directions(strip.road, strip.lane)) > 1
        if not fields["turn"] and strip.junction in intersections and _is_driven(strip):
            fields["turn"] = turn_of(
                np.concatenate(
                    [p[strip.key].left.points for p in roads[word(strip.road, "id")] if strip.key in p]
                )[::way]
            )
        lanes.append(
            Lane(points, left, right, tuple(sorted(successors[strip, way])), *neighbours[::way], **fields)
        )
    strip_of = {str(lane.id): strip for lane, (strip, _) in zip(lanes, ways, strict=True)}
    return list(joined_up(linked_where_touching(lanes))), strip_of


def _is_driven(strip: Strip) -> bool:
    return strip.fields["use"] in VEHICLE_USES


def _directions(strip: Strip) -> tuple[int, ...]:
    return directions(strip.road, strip.lane)[: None if _is_driven(strip) else 1]


def _contacts(root: Element, roads: Pieces) -> Iterator[tuple[End, End]]:
    """The ends of strips that the file links, within roads, between them, and in junctions."""
    for pieces in roads.values():
        for (index, piece), (role, end) in itertools.product(enumerate(pieces), _LINKS):
            beyond = index + (1 if end else -1)
            for strip in piece.values():
                keys = [int(number(link, "id")) for link in strip.lane.iterfind(f"link/{role}")]
                if 0 <= beyond < len(pieces):
                    same = (other := pieces[beyond].get(strip.key)) and other.lane is strip.lane
                    for key in [strip.key] if same else keys:
                        yield (strip, end), (pieces[beyond].get(key), -1 - end)
                elif (link := strip.road.find(f"link/{role}")) is not None and word(
                    link, "elementType"
                ) != "junction":
                    for key in keys:
                        yield (strip, end), _end(roads.get(word(link, "elementId")), key, link, (strip, end))
    for connection in root.iterfind("junction/connection"):
        inside = roads.get(word(connection, "connectingRoad") or word(connection, "linkedRoad"))
        for link in connection.iterfind("laneLink"):
            start = _end(inside, int(number(link, "to")), connection, (None, 0))
            yield (
                start,
                _end(roads.get(word(connection, "incomingRoad")), int(number(link, "from")), link, start),
            )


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
