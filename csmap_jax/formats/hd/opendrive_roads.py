"""One OpenDRIVE road, sampled into strips: its lanes, cut wherever a marking or a speed limit changes."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from csmap_jax.formats import limits
from csmap_jax.formats.hd import opendrive_terms as terms
from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.hd.opendrive_curves import Cubics, Road, Stations
from csmap_jax.formats.hd.opendrive_terms import number, word
from csmap_jax.geometry.lanes import Curve
from csmap_jax.geometry.vectors import dot
from csmap_jax.records.lanes import VEHICLE_USES, Bound

_SPACING = 0.5  # metres between samples
_MOST_SAMPLES = 500  # of one record, so that memory follows the file's size and not the road's length
_TOLERANCE = 0.01  # metres that a simplified line may move
_SHORTEST_PIECE = 0.5  # metres
# A lane section from left to right: each lane's element and the s at which it was stated, by its id.
Section = Mapping[int, tuple[Element, float]]
Meaning = Mapping[int, tuple[terms.Mark, dict[str, Any]]]  # each lane's outer mark and its fields


@dataclass(frozen=True, eq=False)
class Strip:
    """Part of a lane of any type. Its lines follow the road's reference line."""

    road: Road
    lane: Element
    key: int  # the lane's id
    span: tuple[float, float]  # its s
    left: Bound
    right: Bound
    centre: Curve
    changes: tuple[bool, bool]  # whether a vehicle may cross the left bound, and the right
    carriageway: bool  # driven, or closed to traffic between paved lanes
    divided: bool  # its left bound is paint between two lanes of the carriageway
    fields: Mapping[str, Any]  # of its `Lane`s

    @property
    def driven(self) -> bool:
        return self.fields.get("use") in VEHICLE_USES

    @property
    def directions(self) -> tuple[int, ...]:
        """Only vehicles get a lane for each way."""
        return terms.directions(self.road.element, self.lane)[: None if self.driven else 1]


def strips_of(road: Road, bound_ids: Iterator[int]) -> Iterator[dict[int, Strip]]:
    """The strips of each piece of the road, by their lane's id from left to right."""
    elements = sorted(road.element.iterfind("lanes/laneSection"), key=lambda element: number(element, "s"))
    cuts = np.clip([*(number(element, "s") for element in elements), road.length], 0, road.length).tolist()
    section: Section = {}
    for element, (start, stop) in zip(elements, itertools.pairwise(cuts), strict=True):
        own = {int(number(lane, "id")): (lane, start) for lane in element.iterfind("*/lane")}
        if word(element, "singleSide") == "true":
            own = {key: one for key, one in section.items() if all(key * k <= 0 for k in own)} | own
        section = dict(sorted(own.items(), reverse=True))
        for span, meaning in _pieces(road, section, start, stop) if stop - start > 1e-6 else ():
            yield dict(_strips(road, section, span, meaning, bound_ids))


def _pieces(road: Road, section: Section, start: float, stop: float) -> Iterator[tuple[Any, Meaning]]:
    """The spans over which no mark or field changes."""

    def meaning(span: tuple[float, float]) -> Meaning:
        at = sum(span) / 2
        return {
            key: (terms.read_mark(lane, at - s), terms.read_lane(road.element, lane, at, s))
            for key, (lane, s) in section.items()
        }

    changes = [number(setting, "s", 0.0) for setting in road.element.findall("type")]
    spans = itertools.pairwise(_breaks(changes, section, ("roadMark", "speed"), start, stop))
    long = [span for span in spans if span[1] - span[0] >= _SHORTEST_PIECE] or [(start, stop)]
    meanings = {next(run)[0]: same for same, run in itertools.groupby(long, meaning)}
    return zip(itertools.pairwise([start, *list(meanings)[1:], stop]), meanings.values(), strict=True)


def _breaks(stations: list[float], section: Section, tags: Any, start: float, stop: float) -> list[float]:
    """Some stations, and those at which the lanes' records with these tags begin, within a span."""
    own = [s + number(x, "sOffset", 0.0) for lane, s in section.values() for x in lane if x.tag in tags]
    return sorted({start, stop, *(s for s in stations + own if start < s < stop)})


def _offsets(road: Road, section: Section, stations: Stations) -> dict[int, Stations]:
    """The t of each lane's outer edge, and of the centre lane, from left to right."""
    offsets = {0: road.lane_offset(stations)}
    for side in (1, -1):
        for inner, key in itertools.pairwise([0, *sorted((k for k in section if k * side > 0), key=abs)]):
            lane, start = section[key]
            widths, borders = lane.findall("width"), lane.findall("border")
            found = Cubics(widths or borders, "sOffset", start)(stations)
            offsets[key] = found if borders and not widths else offsets[inner] + side * np.maximum(found, 0)
    if not (np.abs(list(offsets.values())) <= limits.RANGE_METRES).all():
        raise ValueError(f"a lane lies past the limit of {limits.RANGE_METRES:g} m from the reference line")
    return dict(sorted(offsets.items(), reverse=True))


def _curves(road: Road, stations: Stations, offsets: np.ndarray) -> Iterator[Curve]:
    """The lines at these offsets, simplified all at once in plan and in height."""
    x, y, z = np.moveaxis(points := metres(road.surface(stations, offsets)), -1, 0)
    views = np.vstack([x, 0 * z + stations]), np.vstack([y, z]), np.arange(len(stations))
    simple = shapely.simplify(shapely.linestrings(*views), _TOLERANCE, preserve_topology=False)
    numbered, owners = shapely.get_coordinates(simple, include_z=True, return_index=True)
    kept = np.zeros(z.shape, bool)
    kept[:, [0, -1]] = kept[owners % len(z), numbered[:, 2].astype(int)] = True
    for curve in (line[mask] for line, mask in zip(points, kept, strict=True)):
        # An edge doubles back where its offset exceeds the reference line's radius.
        while len(
            cusps := np.flatnonzero(dot((steps := curve[1:, :2] - curve[:-1, :2])[1:], steps[:-1]) < 0)
        ):
            curve = np.delete(curve, cusps + 1, axis=0)
        yield curve


def _strips(
    road: Road, section: Section, span: tuple[float, float], meaning: Meaning, bound_ids: Iterator[int]
) -> Iterator[tuple[int, Strip]]:
    # The last sample stays inside the section, where the next section's offset does not yet apply.
    breaks = _breaks(road.breaks, section, ("width", "border"), span[0], span[1] - 1e-7)
    counts = np.minimum(np.ceil(np.diff(breaks) / _SPACING), _MOST_SAMPLES)
    stations = np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], breaks)
    offsets = _offsets(road, section, stations)
    kinds: dict[Any, str] = {key: word(lane, "type") for key, (lane, _) in section.items() if key}
    centres = []
    for key, (left, right) in zip(kinds, itertools.pairwise(offsets.values()), strict=True):
        stored = np.array(terms.user_data(section[key][0]).get("centerline", "").split(), float)
        centres.append(np.interp(stations, stored[::2], stored[1::2]) if len(stored) else (left + right) / 2)
    curves = _curves(road, stations, np.array([*offsets.values(), *centres]))
    paved = [key for key, kind in kinds.items() if kind in terms.PAVED]
    closed = {key for key, kind in kinds.items() if kind == "none" and paved and paved[-1] < key < paved[0]}
    carriageway = closed | {key for key, kind in kinds.items() if kind in terms.DRIVEN}
    marks = [meaning[key][0] if key in meaning else terms.Mark() for key in offsets]
    bounds, keys = [], [None, *kinds, None]
    for mark, beside in zip(marks, itertools.pairwise(keys), strict=True):
        types, curve = set(map(kinds.get, beside)), next(curves)
        kind = (
            "boundary"
            if mark.kind == "virtual" and types & terms.PAVED and types & terms.RAISED
            else mark.kind
        )
        bounds.append(Bound(next(bound_ids), curve[:, :2], kind, curve[:, 2], mark.marking, mark.colour))
    for n, (key, centre) in enumerate(zip(kinds, curves, strict=True)):
        divided = marks[n].kind == "divider" and {keys[n], key} <= carriageway
        facts = (marks[n].changes[0], marks[n + 1].changes[1]), key in carriageway, divided, meaning[key][1]
        yield key, Strip(road, section[key][0], key, span, bounds[n], bounds[n + 1], centre, *facts)
