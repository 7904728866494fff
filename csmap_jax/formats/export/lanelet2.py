"""Writes a map's lines and its lane graph as a Lanelet2 map, with the tags that Autoware needs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import shapely

from csmap_jax.formats.export.osm_document import Document, Tags
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import Lane, LaneGraph

PROJECTOR_FILE = "map_projector_info.yaml"
# Detectors do not tell solid from dashed, or a kerb from a wall, so these are the most restrictive types.
_LINE_TAGS: dict[str, Tags] = {
    "divider": {"type": "line_thin", "subtype": "solid"},
    "boundary": {"type": "road_border"},
    "ped_crossing": {"type": "pedestrian_marking"},
    "virtual": {"type": "virtual"},
}
_LANE_TAGS = {"subtype": "road", "location": "urban", "one_way": "yes"}
_CROSSWALK_TAGS = {
    "subtype": "crosswalk",
    "location": "urban",
    "one_way": "no",
    "participant:pedestrian": "yes",
}
_TOLERANCE = 0.01  # Metres by which a written line may differ from the given one.
_SAME_LINE = 0.3  # Metres within which a lane's bound replaces a mapped line.


def write_lanelet2(
    path: PathLike, vector_map: VectorMap, georeference: Georeference | None, lanes: LaneGraph | None = None
) -> None:
    """Writes the map to `path`, and `map_projector_info.yaml` beside it.

    Args:
        path: The .osm file.
        vector_map: Its crossings become crosswalks. Its dividers and boundaries become line strings, except
            where they are already a lane's bound.
        georeference: Where the metres lie. Without one, the map is for Autoware's `Local` projector.
        lanes: The lanelets. `lane_graph.centerlines.from_centerlines` makes them from a map's centerlines.
    """
    document, all_lanes = Document(), lanes.lanes if lanes else ()
    real = {b.id: b.points for lane in all_lanes for b in (lane.left, lane.right) if b.kind != "virtual"}
    covered = shapely.STRtree(
        [shapely.LineString(b).buffer(_SAME_LINE, cap_style="flat") for b in real.values()]
    )
    _add_lanes(document, all_lanes)
    for line in vector_map.lines:
        if (
            line.class_name in _LINE_TAGS
            and len(line.points) > 1
            and np.ptp(line.points, axis=0).max() > _TOLERANCE
        ):
            support = {"source": line.source, "confidence": f"{line.confidence:.3f}", "drives": line.drives}
            crossing = line.class_name == "ped_crossing"
            for points in [line.points] if crossing else _uncovered(line.points, covered):
                document.way(_simplified(points), {**_LINE_TAGS[line.class_name], **support})
            if crossing and len(line.points) > 3 and np.array_equal(line.points[0], line.points[-1]):
                _add_crosswalk(document, line.points, support)
    with staged(Path(path).parent) as stage:
        for name, content in zip(
            (Path(path).name, PROJECTOR_FILE), document.serialise(georeference), strict=True
        ):
            (stage / name).write_bytes(content)


def _uncovered(points: Points, covered: shapely.STRtree) -> Iterator[Points]:
    line = shapely.LineString(points)
    if not len(near := covered.query(line, "intersects")):
        yield points
        return
    for part in shapely.get_parts(shapely.line_merge(line - shapely.union_all(covered.geometries[near]))):
        if part.length > _SAME_LINE:
            yield shapely.get_coordinates(part)


def _add_crosswalk(document: Document, outline: Points, support: Tags) -> None:
    """A lanelet along the outline's rectangle. Crossings merged into an L or a ring get none."""
    polygon = shapely.make_valid(shapely.Polygon(outline - outline[0]))
    rectangle = shapely.orient_polygons(shapely.oriented_envelope(polygon))
    if not polygon.area > max(0.6 * rectangle.area, 0.5):
        return
    corners = shapely.get_coordinates(rectangle)[:4] + outline[0]
    if np.hypot(*(corners[1] - corners[0])) < np.hypot(*(corners[2] - corners[1])):
        corners = np.roll(corners, 1, axis=0)
    sides = {"left": corners[[3, 2]], "right": corners[[0, 1]]}
    ways = {role: document.way(side, _LINE_TAGS["virtual"]) for role, side in sides.items()}
    document.lanelet(ways, {**_CROSSWALK_TAGS, **support})


def _add_lanes(document: Document, lanes: Sequence[Lane]) -> None:
    changeable = {lane.left.id for lane in lanes if lane.left_neighbour is not None}
    ways: dict[int, int] = {}
    for number, lane in enumerate(lanes):
        for bound in (lane.left, lane.right):
            if bound.id not in ways:
                tags = dict(_LINE_TAGS[bound.kind])
                if bound.id in changeable:
                    tags |= {"lane_change": "yes"} | (
                        {"subtype": "dashed"} if bound.kind == "divider" else {}
                    )
                ways[bound.id] = document.way(_simplified(bound.points), tags)
        middle = document.way(_simplified(lane.centerline), _LINE_TAGS["virtual"])
        tags = {
            **_LANE_TAGS,
            "lane_id": number,
            "source": lane.source,
            "confidence": f"{lane.confidence:.3f}",
        }
        optional = {"turn_direction": lane.turn, "routes": ",".join(map(str, lane.routes))}
        tags |= {"support": lane.support} | {key: value for key, value in optional.items() if value}
        document.lanelet(
            {"left": ways[lane.left.id], "right": ways[lane.right.id], "centerline": middle}, tags
        )


def _simplified(points: Points) -> Points:
    return shapely.get_coordinates(shapely.LineString(points).simplify(_TOLERANCE))
