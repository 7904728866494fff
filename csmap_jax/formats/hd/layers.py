"""What the readers of HD maps share: limits, and the layers that training and scoring need."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.errors import CsmapError
from csmap_jax.formats.limits import WORLD_METRES
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.lanes import Curve, area_of, line_of, polygon, simplified
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Bound, Lane

# The property of a line that csmap worked out from a survey's lanes, whose bounds already say the same.
DERIVED = "from_lanes"
Areas = dict[str, tuple[shapely.Polygon, ...]]
_LONGEST_STEP = 10_000.0  # metres between two points of a line, unless most of the map's steps are that long
_WIDEST_MAP = 2_000_000.0  # metres from the map's middle
_PARALLEL = 0.99  # |cos| above which two touching crossings are one
_DRAPING = 5.0  # metres between the points at which an outline's height is looked up
_KNOWN_BESIDE_LANELETS = 5.0  # metres


def metres(numbers: Any) -> np.ndarray:
    """Coordinates or lengths from a file, as an array."""
    found = values.numbers(numbers, "the coordinates")
    if len(wrong := found[~(np.abs(found) <= WORLD_METRES)]):
        raise ValueError(f"a coordinate or length must be within {WORLD_METRES:g} m, not {wrong[0]:g}")
    return found


def refuse_stray(points: np.ndarray, starts: np.ndarray, name: Callable[[int], str]) -> None:
    """Raises if a point lies past the limits, among lines that begin at `starts`. NaN is ignored."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    steps[starts[1:-1] - 1] = np.nan
    if not (steps > 0).any():
        return
    away, longest = np.linalg.norm(points - np.nanmedian(points, axis=0), axis=1), np.nanargmax(steps)
    jumps = steps[longest] > max(_LONGEST_STEP, 100 * np.quantile(steps[steps > 0], 0.25, method="lower"))
    if jumps or np.nanmax(away) > _WIDEST_MAP:
        stray = longest + (away[longest + 1] > away[longest]) if jumps else np.nanargmax(away)
        raise CsmapError(f"{name(int(stray))} lies too far from the rest of the map: move or delete it")


def polygons_of(area: shapely.Geometry) -> tuple[shapely.Polygon, ...]:
    return tuple(part for part in shapely.get_parts(area) if part.area)


def areas_of(road: shapely.Geometry, known: shapely.Geometry) -> Areas:
    return {"road": polygons_of(road), "known": polygons_of(known)}


def around(points: Any, radius: float = 8.0) -> shapely.Geometry:
    """The ground about some points. By default it is that about dead ends, where the road may go on."""
    return shapely.MultiPoint(np.reshape(points, (-1, 2))).buffer(radius, quad_segs=3)


def joined(areas: Iterable[shapely.Geometry], gap: float = 0.1) -> shapely.Geometry:
    """The union, without the slivers between pieces that should adjoin."""
    grown = shapely.buffer(np.array(list(areas), object), gap / 2, join_style="mitre")
    return shapely.union_all(grown).buffer(-gap / 2, join_style="mitre")


def draped(class_name: str, outlines: Any, ground: Sequence[Curve] = ()) -> list[MapLine]:
    """Shapely's lines as a map's, with the heights of the nearest lines of `ground`."""
    parts = [part for part in shapely.get_parts(outlines) if part.length]
    if not (ground := [curve for curve in ground if len(curve) > 1 and np.isfinite(curve).all()]):
        return [MapLine(class_name, shapely.get_coordinates(part)) for part in parts]
    tree, lines = shapely.STRtree([shapely.linestrings(curve) for curve in ground]), []
    for part in parts:
        xy = shapely.get_coordinates(part.segmentize(max(_DRAPING, part.length / 1e4)))
        near = tree.geometries[tree.nearest(points := shapely.points(xy))]
        below = shapely.line_interpolate_point(near, shapely.line_locate_point(near, points))
        lines.append(line_of(class_name, simplified(np.c_[xy, shapely.get_z(below)])))
    return lines


def merged_lines(class_name: str, lines: Iterable[MapLine | Bound], **fields: Any) -> list[MapLine]:
    """Drops repeats, which neighbouring lanes both list, and joins pieces alike that meet end to end."""
    groups, merged = defaultdict(set), []
    for line in lines:
        piece, marking = shapely.linestrings(line.xyz), line.marking
        if marking == "dashed_solid":
            piece, marking = piece.reverse(), "solid_dashed"
        groups[marking, line.colour].add(piece if marking == "solid_dashed" else piece.normalize())
    for (marking, colour), pieces in groups.items():
        ordered = shapely.multilinestrings(sorted(pieces, key=lambda piece: piece.wkb))
        for part in shapely.get_parts(shapely.line_merge(ordered, directed=marking == "solid_dashed")):
            curve = shapely.get_coordinates(part, include_z=True)
            merged.append(line_of(class_name, curve, marking=marking, colour=colour, **fields))
    return merged


def crossings(areas: Iterable[shapely.Geometry], ground: Sequence[Curve] = ()) -> list[MapLine]:
    """Outlines, with touching crossings joined only where their long axes agree."""
    axes: dict[shapely.Geometry, np.ndarray] = {}
    for area in (area for area in areas if area.area >= 1):
        sides = np.diff(shapely.get_coordinates(area.oriented_envelope)[:3], axis=0)
        axis = max(sides, key=np.linalg.norm) / np.linalg.norm(sides, axis=1).max()
        same = [x for x, other in axes.items() if abs(axis @ other) > _PARALLEL and area.intersects(x)]
        axes = {part: other for part, other in axes.items() if part not in same}
        axes[shapely.union_all([area, *same])] = axis
    return draped("ped_crossing", [area.boundary for area in axes], ground)


def with_ground(survey: VectorMap) -> VectorMap:
    """Adds the `road` and the `known` ground to a Lanelet2 survey that lacks them."""
    if "road" in survey.areas or not (lanes := lanelets_of(survey)):
        return survey
    road = joined(map(area_of, lanes), gap=0.6)
    ends = np.vstack([lane.centerline[[0, -1]] for lane in lanes])
    dead_ends = ends[KDTree(ends).query(ends, 2)[0][:, 1] > 0.5]
    known = road.buffer(_KNOWN_BESIDE_LANELETS, quad_segs=2) - around(dead_ends)
    return replace(survey, areas={**areas_of(road, known), **survey.areas})


def as_detected(survey: VectorMap) -> VectorMap:
    """A Lanelet2 survey's whole lines. Dividers lie between lanes, and a road always has a boundary."""
    survey = with_ground(survey)
    road = shapely.MultiPolygon(survey.areas["road"])
    shapely.prepare(inside := road.buffer(-0.5))
    uses = Counter(b.properties.get("osm_way") for lane in lanelets_of(survey) for b in lane.bounds)
    found = defaultdict(list)
    for line in survey.lines:
        is_paint = line.class_name == "divider" and "osm_way" in line.properties
        if not is_paint or uses[line.id] > 1 or inside.contains(shapely.linestrings(line.points)):
            found[line.class_name].append(line)
    lines = [x for name in ("divider", "boundary", "stop_line") for x in merged_lines(name, found[name])]
    outline = [] if found["boundary"] else draped("boundary", road.boundary)
    return replace(survey, lines=(*found["ped_crossing"], *lines, *outline), rules=())


def with_crossings_joined(survey: VectorMap) -> VectorMap:
    walks = [line.xyz for line in survey.lines if line.class_name == "ped_crossing"]
    others = (line for line in survey.lines if line.class_name != "ped_crossing")
    return replace(survey, lines=(*crossings(map(polygon, walks), walks), *others))


def lanelets_of(survey: VectorMap) -> list[Lane]:
    """The lanes for vehicles that came from Lanelet2, with one for both directions of a two-way lanelet."""
    return [lane for lane in survey.all_lanes if lane.for_vehicles and "osm_relation" in lane.properties]
