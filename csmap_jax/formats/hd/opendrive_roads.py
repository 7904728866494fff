"""One OpenDRIVE road, sampled into strips: its lanes, cut wherever a marking or a speed limit changes."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from jaxtyping import Complex, Float
from numpy.polynomial.polynomial import polyder, polyval

from csmap_jax.formats import limits
from csmap_jax.formats.hd import opendrive_terms as terms
from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.hd.opendrive_terms import number, word
from csmap_jax.geometry.lanes import Curve
from csmap_jax.geometry.vectors import dot
from csmap_jax.records.lanes import VEHICLE_USES, Bound

Stations = Float[np.ndarray, "n"]  # OpenDRIVE's s: metres along a road's reference line
Planar = Complex[np.ndarray, "n"]  # positions as x + iy, or headings of length 1
Ids = Iterator[int]  # for the bounds
Span = tuple[float, float]  # of s
Section = Mapping[int, tuple[Element, float]]  # by id from left to right: a lane, and the s of its section
Meaning = Mapping[int, tuple[terms.Mark, dict[str, Any]]]  # each lane's outer mark and its fields
_CURVATURES = {"line": (), "arc": ("curvature",) * 2, "spiral": ("curvStart", "curvEnd")}
_SHAPES = (*_CURVATURES, "poly3", "paramPoly3")
_FINE, _SPACING = 0.1, 0.5  # metres between the samples of a reference line, and of a lane
_MOST_SAMPLES = 500  # of one record, so that memory follows the file's size and not the road's length
_TOLERANCE = 0.01  # metres that a simplified line may move
_SHORTEST_PIECE = 0.5  # metres


class Cubics:
    """Records of a + b ds + c ds^2 + d ds^3. Each starts at `origin` plus its attribute `start`."""

    def __init__(self, records: Iterable[Element], start: str = "s", origin: float = 0.0):
        rows = [(origin + number(x, start), *(number(x, name, 0.0) for name in "abcd")) for x in records]
        self.table = np.array([*sorted(rows, key=lambda row: row[0]), (0.0,) * 5])  # Zero before the first.
        self.starts = self.table[:-1, 0]

    def __call__(self, stations: Stations) -> Stations:
        start, a, b, c, d = self.table[self.starts.searchsorted(stations + 1e-9, "right") - 1].T
        ds = stations - start
        return a + ds * (b + ds * (c + ds * d))


class Road:
    """A `<road>`, with its numbers parsed once."""

    def __init__(self, element: Element):
        self.element, self.length = element, number(element, "length")
        self.junction = None if word(element, "junction") in ("", "-1") else word(element, "junction")
        self.pieces = [x for x in element.iterfind("planView/geometry") if number(x, "length") > 0]
        paths = ("lanes/laneOffset", "elevationProfile/elevation", "lateralProfile/superelevation")
        self.lane_offset, self.height, self.roll = (Cubics(element.iterfind(path)) for path in paths)
        self.breaks = [number(piece, "s") for piece in self.pieces]
        self.breaks += [*self.lane_offset.starts, *self.height.starts, *self.roll.starts]

    @cached_property
    def _table(self) -> list[np.ndarray]:
        if not (pieces := sorted(map(_sampled, self.pieces), key=lambda table: table[0][0])):
            raise ValueError("it has no <geometry> with a length")
        return list(map(np.concatenate, zip(*pieces, strict=True)))

    def reference_line(self, stations: Stations) -> tuple[Planar, Stations]:
        """Positions, and headings in radians. Beyond its ends, the line goes straight on."""
        s, positions, headings = self._table
        ahead, beyond = np.interp(stations, s, headings), stations - stations.clip(s[0], s[-1])
        return np.interp(stations, s, positions) + beyond * ahead, np.angle(ahead)

    def surface(self, stations: Stations, offsets: np.ndarray | float) -> Float[np.ndarray, "*lines n 3"]:
        """The points of the road at these s and t."""
        (positions, headings), roll = self.reference_line(stations), self.roll(stations)
        points = positions + 1j * offsets * np.cos(roll) * np.exp(1j * headings)
        return np.stack([points.real, points.imag, self.height(stations) + offsets * np.sin(roll)], axis=-1)


def _sampled(piece: Element) -> tuple[Stations, Planar, Planar]:
    """The stations, positions and headings along a `<geometry>`."""
    length, shape = number(piece, "length"), next((child for child in piece if child.tag in _SHAPES), None)
    if shape is None:
        raise ValueError(f"a <geometry> holds none of {', '.join(_SHAPES)}")
    along = np.linspace(0, length, int(min(length / _FINE, 4 * _MOST_SAMPLES)) + 20)
    if shape.tag in _CURVATURES:
        first, last = [number(shape, name) for name in _CURVATURES[shape.tag]] or (0.0, 0.0)
        turns = along * (first + along * (last - first) / (2 * length))
        positions = np.r_[0, np.cumsum(np.diff(along) * np.exp(0.5j * (turns[1:] + turns[:-1])))]
    else:
        if shape.tag == "poly3":
            cubic = np.array([0, 1, 0, 0]) + [1j * number(shape, name) for name in "abcd"]
        else:
            cubic = np.array([complex(number(shape, f"{x}U"), number(shape, f"{x}V")) for x in "abcd"])
        # A polynomial's parameter is not its arc length, so that is looked up in a table.
        fine = along if shape.tag == "poly3" or word(shape, "pRange") == "arclength" else along / length
        travelled = np.r_[0, np.cumsum(np.abs(np.diff(polyval(fine, cubic))))]
        at = np.interp(along * (1 if shape.tag == "poly3" else travelled[-1] / length), travelled, fine)
        positions, turns = polyval(at, cubic), np.angle(polyval(at, polyder(cubic)))
    start, heading = complex(number(piece, "x"), number(piece, "y")), np.exp(1j * number(piece, "hdg"))
    return number(piece, "s") + along, start + heading * positions, heading * np.exp(1j * turns)


@dataclass(frozen=True, eq=False)
class Strip:
    """Part of a lane of any type. Its lines follow the road's reference line."""

    road: Road
    lane: Element
    key: int  # the lane's id
    span: Span
    left: Bound
    right: Bound
    centre: Curve
    changes: tuple[bool, bool]  # whether a vehicle may cross the left bound, and the right
    carriageway: bool  # driven, or closed to traffic between paved lanes
    fields: Mapping[str, Any]  # of its `Lane`s

    @property
    def driven(self) -> bool:
        return self.fields.get("use") in VEHICLE_USES

    @property
    def directions(self) -> tuple[int, ...]:
        """Only vehicles get a lane for each way."""
        return terms.directions(self.road.element, self.lane)[: None if self.driven else 1]


def strips_of(road: Road, bound_ids: Ids) -> Iterator[dict[int, Strip]]:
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
            yield {strip.key: strip for strip in _strips(road, section, span, meaning, bound_ids)}


def _pieces(road: Road, section: Section, start: float, stop: float) -> Iterator[tuple[Span, Meaning]]:
    """The spans over which no mark or field changes."""
    changes = [number(setting, "s", 0.0) for setting in road.element.findall("type")]
    spans = itertools.pairwise(_breaks(changes, section, ("roadMark", "speed"), start, stop))
    long = [span for span in spans if span[1] - span[0] >= _SHORTEST_PIECE] or [(start, stop)]
    runs = itertools.groupby(long, partial(_meaning, road, section))
    meanings = {next(run)[0]: same for same, run in runs}
    return zip(itertools.pairwise([start, *list(meanings)[1:], stop]), meanings.values(), strict=True)


def _meaning(road: Road, section: Section, span: Span) -> Meaning:
    at = sum(span) / 2
    return {
        key: (terms.read_mark(lane, at - s), terms.read_lane(road.element, lane, at, s))
        for key, (lane, s) in section.items()
    }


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
        while (cusps := dot(np.diff(curve[1:, :2], axis=0), np.diff(curve[:-1, :2], axis=0)) < 0).any():
            curve = np.delete(curve, np.flatnonzero(cusps) + 1, axis=0)
        yield curve


def _strips(road: Road, section: Section, span: Span, meaning: Meaning, ids: Ids) -> Iterator[Strip]:
    # The last sample stays inside the section, where the next section's offset does not yet apply.
    breaks = _breaks(road.breaks, section, ("width", "border"), span[0], span[1] - 1e-7)
    counts = np.minimum(np.ceil(np.diff(breaks) / _SPACING), _MOST_SAMPLES)
    stations = np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], breaks)
    offsets, centres = _offsets(road, section, stations), []
    kinds: dict[Any, str] = {key: word(lane, "type") for key, (lane, _) in section.items() if key}
    for key, (left, right) in zip(kinds, itertools.pairwise(offsets.values()), strict=True):
        stored = np.array(terms.user_data(section[key][0]).get("centerline", "").split(), float)
        centres.append(np.interp(stations, stored[::2], stored[1::2]) if len(stored) else (left + right) / 2)
    curves, bounds = _curves(road, stations, np.array([*offsets.values(), *centres])), []
    marks = [meaning[key][0] if key in meaning else terms.Mark() for key in offsets]
    for mark, beside in zip(marks, itertools.pairwise([None, *kinds.values(), None]), strict=True):
        curve, is_kerb = next(curves), terms.PAVED.intersection(beside) and terms.RAISED.intersection(beside)
        kind = "boundary" if is_kerb and mark.kind == "virtual" else mark.kind
        bounds.append(Bound(next(ids), curve[:, :2], kind, curve[:, 2], mark.marking, mark.colour))
    paved = [key for key, kind in kinds.items() if kind in terms.PAVED] or [0]
    for n, (key, centre) in enumerate(zip(kinds, curves, strict=True)):
        carriageway = kinds[key] in terms.DRIVEN or (kinds[key] == "none" and paved[-1] < key < paved[0])
        facts = (marks[n].changes[0], marks[n + 1].changes[1]), carriageway, meaning[key][1]
        yield Strip(road, section[key][0], key, span, bounds[n], bounds[n + 1], centre, *facts)
