"""A map as each keyframe would see it: cut to the frame's range, in the frame's own axes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.geometry.ragged import ragged_range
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

    def views(self, drive: Drive) -> Iterator["Lines"]:
        """Those near each frame's range, in its axes, and not yet cut to it."""
        tree = shapely.STRtree(self.shapes)
        for pose, view in zip(drive.poses, footprints(drive.poses, drive.ranges), strict=True):
            near = np.sort(tree.query(shapely.Polygon(view)))
            yield Lines(_in_frame(self.shapes[near], pose), self.scores[near], self.kind)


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


def detector_views(drive: Drive, name: str, min_score: float) -> Iterator[Lines]:
    """What the detector itself reported of a class in each frame."""
    shapes = shapely.linestrings(drive.points, indices=ragged_range(np.diff(drive.offsets))[0])
    wanted = (drive.classes == drive.schema.index(name)) & (drive.scores >= min_score)
    for own in (wanted & (drive.frame_of == frame) for frame in range(len(drive.times))):
        yield Lines(shapes[own], drive.scores[own], drive.schema.kind(name))


def windows(drive: Drive, known: shapely.Geometry | None) -> Iterator[shapely.Geometry]:
    """The known part of each frame's range, in its axes."""
    views = shapely.polygons(footprints(drive.poses, drive.ranges))
    for pose, (x0, x1, y0, y1), view in zip(drive.poses, drive.ranges, views, strict=True):
        whole = known is None or known.covers(view)
        yield shapely.box(x0, y0, x1, y1) if whole else _in_frame(known & view, pose)


def _in_frame(shapes: np.ndarray, pose: Float[np.ndarray, "3"]) -> np.ndarray:
    return shapely.transform(shapes, lambda points: to_local(points, pose))


def cut(lines: Lines, window: shapely.Geometry) -> Lines:
    """The pieces inside `window`. An outline or an area is closed along the window's edge."""
    pieces = lines.shapes.copy()
    for index in np.flatnonzero(~shapely.covers(window, pieces)):
        if lines.kind != "line" and (inside := lines._replace(shapes=pieces[[index]]).filled()[0]).area:
            pieces[index] = shapely.MultiLineString([*shapely.get_rings(shapely.get_parts(inside & window))])
        else:
            pieces[index] = shapely.line_merge(pieces[index] & window, directed=True)
    parts, owner = shapely.get_parts(pieces, return_index=True)
    return Lines(parts[kept := shapely.length(parts) > 0], lines.scores[owner[kept]], lines.kind)
