"""The rules that turn a surveyed map's polygons into csmap's classes."""

from collections.abc import Iterable, Sequence

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.records import MapLine

_PARALLEL = 0.99  # |cos| above which two touching crossings are one


def metres(value: object) -> float:
    number = values.number(value, "a coordinate or length")
    if abs(number) > limits.WORLD_METRES:
        raise ValueError(f"{number:g} is past the limit of {limits.WORLD_METRES:g} m")
    return number


def polygon(outline: Sequence | np.ndarray, holes: Iterable[Sequence] = ()) -> shapely.Geometry:
    """A valid area from a surveyed outline, which may cross itself or be degenerate."""
    if len(outline) < 3:
        return shapely.Polygon()
    raw = shapely.Polygon(outline, [hole for hole in holes if len(hole) >= 3])
    return shapely.make_valid(raw, method="structure", keep_collapsed=False)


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


def merged_lines(class_name: str, curves: Iterable[Float[np.ndarray, "_n 2"]]) -> list[MapLine]:
    """Drops repeats, which neighbouring lanes both list, and joins pieces that meet end to end."""
    unique = {shapely.LineString(curve).normalize() for curve in curves if len(curve) > 1}
    merged = shapely.line_merge(shapely.MultiLineString(sorted(unique, key=lambda line: line.wkb)))
    return [MapLine(class_name, shapely.get_coordinates(line)) for line in shapely.get_parts(merged)]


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


def midline(left: Float[np.ndarray, "n 2"], right: Float[np.ndarray, "m 2"]) -> MapLine:
    """The centerline between two bounds that run the same way."""
    shares = np.linspace(0, 1, max(3, int(max(length(left), length(right)))))
    first, second = (interpolate(side, shares * length(side)) for side in (left, right))
    return MapLine("centerline", (first + second) / 2)
