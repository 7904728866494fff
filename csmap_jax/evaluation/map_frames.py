"""A map as each keyframe would see it: cut to the frame's range, in the frame's own axes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.records import Drive, VectorMap


class Lines(NamedTuple):
    """One class's lines, as Shapely geometries."""

    shapes: np.ndarray
    scores: Float[np.ndarray, "lines"]
    kind: str = "line"

    def filled(self) -> np.ndarray:
        """Each line's inside, which is empty unless it is a ring."""
        rings = [shape if shape.is_closed and len(shape.coords) > 3 else None for shape in self.shapes]
        return shapely.make_valid(np.array([*map(shapely.Polygon, rings)], object), method="structure")


View = list[Lines]  # by class


def class_lines(vector_map: VectorMap, name: str) -> Lines:
    """Polygons of the class count by their outlines."""
    lines = [line for line in vector_map.lines if line.class_name == name]
    rings = shapely.get_rings(np.array(vector_map.areas.get(name, ()), object))
    shapes = [*map(shapely.LineString, (*(line.points for line in lines), *rings))]
    scores = [line.confidence for line in lines] + [1.0] * len(rings)
    return Lines(np.array(shapes, object), np.array(scores), vector_map.schema.kind(name))


def known_extent(truth: VectorMap) -> shapely.Geometry | None:
    """The union of the truth's `known` polygons. Without any it is known everywhere, and this is None."""
    if not truth.areas.get("known"):
        return None
    extent = shapely.union_all(shapely.make_valid(list(truth.areas["known"])))
    shapely.prepare(extent)
    return extent


def in_frame(shapes: np.ndarray, pose: Float[np.ndarray, "3"]) -> np.ndarray:
    return shapely.transform(shapes, lambda points: to_local(points, pose))


def map_views(classes: list[Lines], drive: Drive) -> Iterator[View]:
    """The lines near each frame's range, not yet cut to it."""
    trees = [shapely.STRtree(lines.shapes) for lines in classes]
    for pose, view in zip(drive.poses, shapely.polygons(footprints(drive.poses, drive.ranges)), strict=True):
        near = zip(classes, (np.sort(tree.query(view)) for tree in trees), strict=True)
        yield [Lines(in_frame(one.shapes[i], pose), one.scores[i], one.kind) for one, i in near]


def detector_views(drive: Drive, min_score: float) -> Iterator[View]:
    """What the detector itself reported in each frame."""
    owner = np.repeat(np.arange(len(drive.scores)), np.diff(drive.offsets))
    shapes = shapely.linestrings(drive.points, indices=owner)
    for frame in range(len(drive.times)):
        mine = np.arange(*np.searchsorted(drive.frame_of, [frame, frame + 1]))
        mine = mine[drive.scores[mine] >= min_score]
        by_class = [
            (mine[drive.classes[mine] == label], kind) for label, kind in enumerate(drive.schema.kinds)
        ]
        yield [Lines(shapes[chosen], drive.scores[chosen], kind) for chosen, kind in by_class]


def cut(lines: Lines, window: shapely.Geometry) -> Lines:
    """The pieces inside `window`. An outline or an area is closed along the window's edge."""
    pieces = lines.shapes.copy()
    for index in np.flatnonzero(~shapely.covers(window, pieces)):
        if lines.kind != "line" and (inside := lines._replace(shapes=pieces[[index]]).filled()[0]).area:
            pieces[index] = shapely.MultiLineString(
                list(shapely.get_rings(shapely.get_parts(inside & window)))
            )
        else:
            pieces[index] = shapely.line_merge(pieces[index] & window, directed=True)
    parts, owner = shapely.get_parts(pieces, return_index=True)
    return Lines(parts[kept := shapely.length(parts) > 0], lines.scores[owner[kept]], lines.kind)
