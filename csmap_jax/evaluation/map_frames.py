"""A map as each keyframe would see it: cut to the frame's range, in the frame's own axes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.records import CLASSES, Drive, VectorMap


@dataclass(frozen=True, eq=False)
class Lines:
    """One class's lines, as Shapely geometries."""

    shapes: np.ndarray
    scores: Float[np.ndarray, "lines"]


View = list[Lines]  # In the order of CLASSES.


def class_lines(vector_map: VectorMap, name: str) -> Lines:
    """Polygons of the class count by their outlines."""
    lines = [line for line in vector_map.lines if line.class_name == name]
    rings = shapely.get_rings(list(vector_map.areas.get(name, ()))) if name in vector_map.areas else []
    shapes = [shapely.LineString(line.points) for line in lines] + [
        shapely.LineString(ring) for ring in rings
    ]
    return Lines(np.array(shapes, object), np.array([line.confidence for line in lines] + [1.0] * len(rings)))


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
    """The lines that reach into each frame's range, not yet cut to it."""
    trees = [shapely.STRtree(lines.shapes) for lines in classes]
    for pose, footprint in zip(
        drive.poses, shapely.polygons(footprints(drive.poses, drive.ranges)), strict=True
    ):
        near = [np.sort(tree.query(footprint, "intersects")) for tree in trees]
        yield [
            Lines(in_frame(lines.shapes[i], pose), lines.scores[i])
            for lines, i in zip(classes, near, strict=True)
        ]


def detector_views(drive: Drive, min_score: float) -> Iterator[View]:
    """What the detector itself reported in each frame."""
    owner = np.repeat(np.arange(len(drive.scores)), np.diff(drive.offsets))
    shapes = shapely.linestrings(drive.points, indices=owner)
    for frame in range(len(drive.times)):
        mine = np.arange(*np.searchsorted(drive.frame_of, [frame, frame + 1]))
        mine = mine[drive.scores[mine] >= min_score]
        by_class = [mine[drive.classes[mine] == label] for label in range(len(CLASSES))]
        yield [Lines(shapes[chosen], drive.scores[chosen]) for chosen in by_class]


def cut(lines: Lines, window: shapely.Geometry, *, close_rings: bool = False) -> Lines:
    """The pieces inside `window`. With `close_rings`, a ring is closed along the window's edge."""
    shapes: list[shapely.Geometry] = []
    scores: list[float] = []
    for shape, score, inside in zip(
        lines.shapes, lines.scores, shapely.covers(window, lines.shapes), strict=True
    ):
        if inside:
            pieces = [shape]
        elif close_rings and shape.is_closed and len(shape.coords) > 3:
            area = shapely.make_valid(shapely.Polygon(shape), method="structure").intersection(window)
            pieces = list(shapely.get_rings(shapely.get_parts(area)))
        else:
            pieces = list(shapely.get_parts(shapely.line_merge(shape.intersection(window), directed=True)))
        shapes += [piece for piece in pieces if piece.length > 0]
        scores += [score] * (len(shapes) - len(scores))
    return Lines(np.array(shapes, object), np.array(scores))
