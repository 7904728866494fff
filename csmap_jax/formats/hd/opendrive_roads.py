"""One OpenDRIVE road, sampled into strips: its lanes, cut wherever a marking or a speed limit changes."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.formats import limits
from csmap_jax.formats.hd import opendrive_terms as terms
from csmap_jax.formats.hd.opendrive_curves import Stations, cubics, number, surface
from csmap_jax.geometry.lanes import Curve, simplified
from csmap_jax.records.lanes import VEHICLE_USES, Bound

_SPACING = 0.5  # metres between samples
_MOST_SAMPLES = 500  # of one record, so that memory follows the file's size and not the road's length
_SHORTEST_PIECE = 0.5  # metres
_RECORDS = ("planView/geometry", "lanes/laneOffset", "*/elevation", "*/superelevation")


class _Record(NamedTuple):
    lane: Element
    start: float  # of its lane section


Records = Mapping[int, _Record]  # by the lane's id, from left to right


@dataclass(frozen=True, eq=False)
class Strip:
    """Part of a lane of any type. Its bounds follow the road's reference line."""

    road: Element
    lane: Element
    span: tuple[float, float]  # its s
    left: Bound
    right: Bound
    centerline: Curve | None  # if csmap wrote one
    changes: tuple[bool, bool]  # whether a vehicle may cross the left bound, and the right
    carriageway: bool  # driven, or closed to traffic between paved lanes
    divided: bool  # its left bound is paint between two lanes of the carriageway
    fields: Mapping[str, Any]  # of its `Lane`s

    @property
    def key(self) -> int:
        return int(number(self.lane, "id"))

    @property
    def driven(self) -> bool:
        return self.fields.get("use") in VEHICLE_USES

    @property
    def directions(self) -> tuple[int, ...]:
        """Only vehicles get a lane for each way."""
        return terms.directions(self.road, self.lane)[: None if self.driven else 1]

    @property
    def paved(self) -> bool:
        return self.carriageway or terms.word(self.lane, "type") in terms.PAVED

    @property
    def junction(self) -> str | None:
        return None if (name := terms.word(self.road, "junction")) in ("", "-1") else name


def strips_of(road: Element, bound_ids: Iterator[int]) -> Iterator[dict[int, Strip]]:
    """The strips of each piece of the road, by their lane's id from left to right."""
    sections = sorted(road.iterfind("lanes/laneSection"), key=lambda section: number(section, "s"))
    length = number(road, "length")
    cuts = np.clip([*(number(section, "s") for section in sections), length], 0, length)
    records: dict[int, _Record] = {}
    for section, (start, stop) in zip(sections, itertools.pairwise(cuts), strict=True):
        own = {int(number(lane, "id")): _Record(lane, start) for lane in section.iterfind("*/lane")}
        if terms.word(section, "singleSide") == "true":
            own = {key: one for key, one in records.items() if all(key * k <= 0 for k in own)} | own
        records = dict(sorted(own.items(), reverse=True))
        if stop - start > 1e-6:
            for span in _spans(road, records, start, stop):
                yield _strips(road, records, span, bound_ids)


def _spans(road: Element, records: Records, start: float, stop: float) -> list[tuple[float, float]]:
    changes = [number(setting, "s", 0.0) for setting in road.iterfind("type")]
    changes += _starts(records, "roadMark", "speed")
    cuts, before = [start], None
    for first, last in itertools.pairwise(_breaks(changes, start, stop)):
        if last - first >= _SHORTEST_PIECE:
            at = (first + last) / 2
            now = [(terms.read_mark(x, at - s), terms.read_lane(road, x, at, s)) for x, s in records.values()]
            cuts += [first] if before not in (None, now) else []
            before = now
    return list(itertools.pairwise([*cuts, stop]))


def _starts(records: Records, *tags: str) -> list[float]:
    return [s + number(x, "sOffset", 0.0) for lane, s in records.values() for x in lane if x.tag in tags]


def _breaks(stations: list[float], start: float, stop: float) -> Stations:
    return np.unique(np.clip([start, *stations, stop], start, stop))


def _stations(road: Element, records: Records, start: float, stop: float) -> Stations:
    starts = [number(record, "s") for path in _RECORDS for record in road.iterfind(path)]
    starts += _starts(records, "width", "border")
    # The last sample stays inside the section, where the next section's offset does not yet apply.
    breaks = _breaks(starts, start, stop - 1e-7)
    counts = np.minimum(np.ceil(np.diff(breaks) / _SPACING), _MOST_SAMPLES)
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], breaks)


def _edges(road: Element, records: Records, stations: Stations) -> dict[int, Curve]:
    """Each lane's outer edge, and the centre lane, from left to right."""
    offsets = {0: cubics(road.iterfind("lanes/laneOffset"), "s", stations)}
    for side in (1, -1):
        for inner, key in itertools.pairwise([0, *sorted((k for k in records if k * side > 0), key=abs)]):
            lane, start = records[key]
            if lane.find("width") is None and lane.find("border") is not None:
                offsets[key] = cubics(lane.iterfind("border"), "sOffset", stations - start)
            else:
                widths = cubics(lane.iterfind("width"), "sOffset", stations - start)
                offsets[key] = offsets[inner] + side * np.maximum(widths, 0)
    keys = sorted(offsets, reverse=True)
    table = np.array([offsets[key] for key in keys])
    if not (np.abs(table) <= limits.RANGE_METRES).all():
        raise ValueError(f"a lane lies past the limit of {limits.RANGE_METRES:g} m from the reference line")
    return dict(
        zip(keys, (simplified(_unfolded(edge)) for edge in surface(road, stations, table)), strict=True)
    )


def _unfolded(edge: Curve) -> Curve:
    """An edge doubles back where its offset exceeds the reference line's radius."""
    while len(edge) > 2:
        steps = np.diff(edge[:, :2], axis=0)
        if not len(cusps := np.flatnonzero((steps[1:] * steps[:-1]).sum(axis=1) < 0)):
            break
        edge = np.delete(edge, cusps + 1, axis=0)
    return edge


def _centerline(road: Element, lane: Element, stations: Stations) -> Curve | None:
    s, t = np.array(terms.user_data(lane).get("centerline", "").split(), float).reshape(-1, 2).T
    return simplified(_unfolded(surface(road, stations, np.interp(stations, s, t)))) if len(s) else None


def _strips(
    road: Element, records: Records, span: tuple[float, float], bound_ids: Iterator[int]
) -> dict[int, Strip]:
    stations, at = _stations(road, records, *span), sum(span) / 2
    edges = _edges(road, records, stations)
    kinds = {key: terms.word(lane, "type") for key, (lane, _) in records.items() if key}
    paved = [key for key, kind in kinds.items() if kind in terms.PAVED]
    carriageway = {
        key
        for key, kind in kinds.items()
        if kind in terms.DRIVEN or (kind == "none" and paved and paved[-1] < key < paved[0])
    }
    bounds, marks = {}, {}
    for key, (on_left, on_right) in zip(edges, itertools.pairwise([None, *kinds, None]), strict=True):
        mark = terms.read_mark(records[key].lane, at - records[key].start) if key in records else terms.Mark()
        beside = {kinds.get(on_left or 0), kinds.get(on_right or 0)}
        if mark.kind == "virtual" and beside & terms.PAVED and beside & terms.RAISED:
            mark = mark._replace(kind="boundary")
        points, heights = edges[key][:, :2], edges[key][:, 2]
        marks[key], bounds[key] = (
            mark,
            Bound(next(bound_ids), points, mark.kind, heights, mark.marking, mark.colour),
        )
    return {
        key: Strip(
            road,
            records[key].lane,
            span,
            bounds[left],
            bounds[right],
            _centerline(road, records[key].lane, stations),
            (marks[left].to_left, marks[right].to_right),
            carriageway=key in carriageway,
            divided={on_left, key} <= carriageway and marks[left].kind == "divider",
            fields=terms.read_lane(road, records[key].lane, at, records[key].start),
        )
        for key, on_left, (left, right) in zip(kinds, [None, *kinds], itertools.pairwise(edges), strict=False)
    }
