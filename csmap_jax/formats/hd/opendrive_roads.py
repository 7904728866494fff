"""One OpenDRIVE road, sampled into lanes and crosswalks in world coordinates."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from jaxtyping import Bool, Float

from csmap_jax.formats import limits
from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.opendrive_curves import Stations, cubics, in_force, number, reference_line
from csmap_jax.geometry.polyline import Points

_SPACING = 0.5  # metres between samples
_NARROWEST_LANE = 2.5  # metres; anything narrower is a taper that opens or closes a lane
_DRIVEN = {"driving", "bidirectional", "entry", "exit", "onramp", "offramp", "connectingramp", "sliplane"}
_DRIVEN |= {"mwyentry", "mwyexit", "bus", "taxi", "hov"}
_PAVED = _DRIVEN | {"shoulder", "parking", "stop", "restricted", "biking", "roadworks"}
_NOT_PAINT = ("none", "curb", "grass", "edge")


@dataclass(frozen=True, eq=False)
class Lane:
    """A lane within one lane section. Its points follow the road's reference line."""

    kind: str  # OpenDRIVE's lane type, in lower case
    paved: bool
    carriageway: bool  # paved, and not a shoulder, cycle lane or parking lane
    junction: str | None
    left: Points
    right: Points
    centre: Points
    heights: Float[np.ndarray, "n"]
    directions: tuple[int, ...]  # of its traffic: 1 along the reference line, -1 against it
    divided: Bool[np.ndarray, "n-1"]  # the segments of `left` that are paint between two lanes

    @property
    def area(self) -> shapely.Geometry:
        return layers.polygon(np.concatenate([self.left, self.right[::-1]]))


def lanes_of(road: Element) -> Iterator[Lane]:
    """Every lane of every lane section, sidewalks and medians included."""
    sections = sorted(road.iterfind("lanes/laneSection"), key=lambda section: number(section, "s"))
    length = number(road, "length")
    cuts = np.clip([*(number(section, "s") for section in sections), length], 0, length)
    for section, (start, stop) in zip(sections, itertools.pairwise(cuts), strict=True):
        if stop - start > 1e-6:
            # The last sample stays inside the section, where the next section's offset does not yet apply.
            stations = np.linspace(start, stop - 1e-7, int((stop - start) / _SPACING) + 2)
            yield from _section(road, section, stations)


def crosswalks_of(road: Element) -> Iterator[shapely.Geometry]:
    """Crosswalk objects: their outline, or else the rectangle of their length and width."""
    for walk in road.iterfind("objects/object"):
        if _word(walk, "type") != "crosswalk":
            continue
        middle, heading = _on_road(road, walk)
        corners = [_on_road(road, corner)[0] for corner in walk.iter("cornerRoad")]
        local = [complex(number(corner, "u"), number(corner, "v")) for corner in walk.iter("cornerLocal")]
        if not corners and not local:
            half = complex(number(walk, "length", 0.0), number(walk, "width", 0.0)) / 2
            local = [half, -half.conjugate(), -half, half.conjugate()]
        corners += [middle + corner * np.exp(1j * (heading + number(walk, "hdg", 0.0))) for corner in local]
        yield layers.polygon(_xy(np.array(corners)))


def _section(road: Element, section: Element, stations: Stations) -> Iterator[Lane]:
    positions, headings = reference_line(road, stations)
    heights = cubics(road.iterfind("elevationProfile/elevation"), "s", stations)
    along = stations - stations[0]
    by_id = {int(number(lane, "id")): lane for lane in section.iterfind("*/lane")}
    ids = sorted(by_id.keys() - {0}, reverse=True)  # left to right

    # Each lane's outer edge, as an offset to the left of the reference line.
    edges = {0: cubics(road.iterfind("lanes/laneOffset"), "s", stations)}
    inner = {}
    for side in (1, -1):
        for previous, key in itertools.pairwise([0, *sorted((k for k in ids if k * side > 0), key=abs)]):
            widths, borders = by_id[key].findall("width"), by_id[key].findall("border")
            inner[key] = previous
            edges[key] = edges[previous] + side * np.maximum(cubics(widths, "sOffset", along), 0)
            if borders and not widths:
                edges[key] = cubics(borders, "sOffset", along)
    if not (np.abs(list(edges.values())) <= limits.RANGE_METRES).all():
        raise ValueError(f"a lane lies past the limit of {limits.RANGE_METRES:g} m from the reference line")
    width = {key: np.abs(edges[key] - edges[inner[key]]) for key in ids}
    kind = {key: _word(by_id[key], "type") for key in ids}
    driven, paved = ({key for key in ids if kind[key] in kinds} for kinds in (_DRIVEN, _PAVED))
    # Between paved lanes, a lane of type "none" is part of the carriageway that is closed to traffic.
    unused = {key for key in ids if kind[key] == "none" and paved and min(paved) < key < max(paved)}

    def at(offsets: Stations) -> Points:
        return _xy(positions + 1j * offsets * np.exp(1j * headings))

    for on_left, key, on_right in zip([0, *ids], ids, [*ids[1:], 0], strict=False):
        left, right = (key, inner[key]) if key > 0 else (inner[key], key)
        centre = (edges[left] + edges[right]) / 2
        # Traffic enters or leaves a taper by the lane beside it, so its centerline bends onto that lane's.
        beside = [k for k in (on_left, on_right) if k in driven and k * key > 0]
        if beside:
            other = max(beside, key=lambda k: width[k].min())
            closed = np.clip(1 - width[key] / _NARROWEST_LANE, 0, 1)
            centre = centre + np.sign(other - key) * closed**2 * (3 - 2 * closed) * width[other] / 2
        between_lanes = {on_left, key} <= driven | unused and left in by_id
        yield Lane(
            kind=kind[key],
            paved=key in paved | unused,
            carriageway=key in driven | unused,
            junction=None if _word(road, "junction") in ("", "-1") else _word(road, "junction"),
            left=at(edges[left]),
            right=at(edges[right]),
            centre=at(centre),
            heights=heights,
            directions=_directions(road, by_id[key], key) if key in driven else (),
            divided=_painted(by_id[left], along) if between_lanes else np.zeros(len(along) - 1, bool),
        )


def _directions(road: Element, lane: Element, key: int) -> tuple[int, ...]:
    if _word(lane, "type") == "bidirectional" or _word(lane, "direction") == "both":
        return 1, -1
    reversals = (key > 0) + (_word(road, "rule") == "lht") + (_word(lane, "direction") == "reversed")
    return (-1,) if reversals % 2 else (1,)


def _painted(lane: Element, along: Stations) -> Bool[np.ndarray, "segments"]:
    """Which segments of the lane's outer edge carry a painted road mark."""
    marks = sorted(lane.iterfind("roadMark"), key=lambda mark: number(mark, "sOffset", 0.0))
    paint = np.array([*(_word(mark, "type") not in _NOT_PAINT for mark in marks), False])
    return paint[in_force((number(mark, "sOffset", 0.0) for mark in marks), (along[1:] + along[:-1]) / 2)]


def _on_road(road: Element, element: Element) -> tuple[complex, float]:
    """The position of an element's s and t, and the road's heading there."""
    (position,), (heading,) = reference_line(road, np.array([number(element, "s")]))
    return position + 1j * layers.metres(number(element, "t")) * np.exp(1j * heading), heading


def _word(element: Element, attribute: str) -> str:
    return element.get(attribute, "").strip().lower()


def _xy(points: np.ndarray) -> Points:
    return np.stack([points.real, points.imag], axis=-1)
