"""What the readers of HD maps share: limits, and the rules that turn polygons and pieces into lines."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import shapely
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.lanes import curve_of
from csmap_jax.records import MapLine
from csmap_jax.records.schema import reversed_marking

# The property of a line that csmap worked out from a survey's lanes, whose bounds already say the same.
DERIVED = "from_lanes"
LONGEST_STEP = 10_000.0  # metres between two points of a line, unless most of the map's steps are that long
WIDEST_MAP = 2_000_000.0  # metres from the map's middle
STRAY = "lies too far from the rest of the map: move or delete it"
_PARALLEL = 0.99  # |cos| above which two touching crossings are one


def metres(value: object) -> float:
    number = values.number(value, "a coordinate or length")
    if abs(number) > limits.WORLD_METRES:
        raise ValueError(f"{number:g} is past the limit of {limits.WORLD_METRES:g} m")
    return number


def stray_point(points: Float[np.ndarray, "n axes"], starts: Int[np.ndarray, "lines"]) -> int | None:
    """The index of a point past the limits, among lines that begin at `starts`. NaN is ignored."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    steps[starts[1:-1] - 1] = np.nan
    if not (steps > 0).any():
        return None
    away = np.nan_to_num(np.linalg.norm(points - np.nanmedian(points, axis=0), axis=1))
    longest = int(np.nanargmax(steps))
    if steps[longest] > max(LONGEST_STEP, 100 * np.quantile(steps[steps > 0], 0.25, method="lower")):
        return longest + int(away[longest + 1] > away[longest])
    return int(away.argmax()) if away.max() > WIDEST_MAP else None


def polygons_of(area: shapely.Geometry) -> tuple[shapely.Polygon, ...]:
    return tuple(
        part for part in shapely.get_parts(area) if part.geom_type == "Polygon" and not part.is_empty
    )


def joined(areas: Iterable[shapely.Geometry], gap: float = 0.1) -> shapely.Geometry:
    """The union, without the slivers between pieces that should adjoin."""
    grown = shapely.buffer(np.array(list(areas), object), gap / 2, join_style="mitre")
    return shapely.union_all(grown).buffer(-gap / 2, join_style="mitre")


def outlines(class_name: str, areas: Iterable[shapely.Geometry]) -> list[MapLine]:
    rings = (ring for area in areas for part in polygons_of(area) for ring in shapely.get_rings(part))
    return [MapLine(class_name, shapely.get_coordinates(ring)) for ring in rings]


def draped(lines: Iterable[MapLine], ground: Sequence[Float[np.ndarray, "_n 3"]]) -> list[MapLine]:
    """Gives the lines the heights of the nearest points of `ground`, if it has any."""
    if not ground:
        return list(lines)
    points = np.concatenate(ground)
    tree = KDTree(points[:, :2])
    return [replace(line, heights=points[tree.query(line.points)[1], 2]) for line in lines]


def merged_lines(lines: Iterable[MapLine]) -> list[MapLine]:
    """Drops repeats, which neighbouring lanes both list, and joins pieces alike that meet end to end."""
    groups = defaultdict(set)
    for line in lines:
        curve, marking = curve_of(line), line.marking
        if marking == "dashed_solid":
            curve, marking = curve[::-1], reversed_marking(marking)
        piece = shapely.linestrings(curve)
        groups[line.class_name, marking, line.colour, line.heights is None].add(
            piece if marking == "solid_dashed" else piece.normalize()
        )
    merged = []
    for (name, marking, colour, flat), pieces in groups.items():
        ordered = shapely.multilinestrings(sorted(pieces, key=lambda piece: piece.wkb))
        for part in shapely.get_parts(shapely.line_merge(ordered, directed=marking == "solid_dashed")):
            curve = shapely.get_coordinates(part, include_z=True)
            heights = None if flat else curve[:, 2]
            merged.append(MapLine(name, curve[:, :2], heights=heights, marking=marking, colour=colour))
    return merged


def crossings(areas: Iterable[shapely.Geometry]) -> list[MapLine]:
    """Outlines, with touching crossings joined only where their long axes agree."""
    groups: list[tuple[shapely.Geometry, np.ndarray]] = []
    for area in (area for area in areas if area.area >= 1):
        sides = np.diff(shapely.get_coordinates(area.oriented_envelope)[:3], axis=0)
        axis = max(sides, key=np.linalg.norm) / np.linalg.norm(sides, axis=1).max()
        same = [abs(axis @ other) > _PARALLEL and area.intersects(part) for part, other in groups]
        whole = shapely.union_all([area, *(part for (part, _), s in zip(groups, same, strict=True) if s)])
        groups = [group for group, s in zip(groups, same, strict=True) if not s] + [(whole, axis)]
    return outlines("ped_crossing", (part for part, _ in groups))
