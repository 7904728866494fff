"""The ground that is known and seen, and a map cut to it: to each keyframe's range, or to all of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.values import some
from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Drive, VectorMap

_UNSEEN_MARGIN = 10.0  # metres around the frames' ranges, in which completion is scored


class Lines(NamedTuple):
    """One class's lines, as Shapely geometries."""

    shapes: np.ndarray
    scores: Float[np.ndarray, "lines"]
    kind: str = "line"

    def filled(self) -> np.ndarray:
        """Each line's inside, which is empty unless it is a ring."""
        rings = [shape if shape.is_closed and len(shape.coords) > 3 else None for shape in self.shapes]
        return shapely.make_valid(np.array([*map(shapely.Polygon, rings)], object), method="structure")


Frames = Iterator[tuple[np.ndarray, shapely.Geometry, list[Lines]]]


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


def _ranges(drives: Sequence[Drive]) -> list[shapely.Polygon]:
    return [view for drive in drives for view in shapely.polygons(footprints(drive.poses, drive.ranges))]


def seen_ground(drives: Sequence[Drive]) -> shapely.Geometry:
    return shapely.union_all(_ranges(drives))


def times_seen(points: Float[np.ndarray, "n 2"], drives: Sequence[Drive]) -> Int[np.ndarray, "n"]:
    seen, tree = np.zeros(len(points), int), shapely.STRtree(shapely.points(points))
    for view in _ranges(drives):
        seen[tree.query(view, "contains")] += 1
    return seen


def keyframes(drives: Sequence[Drive], known: shapely.Geometry | None, sides: Sequence[Lines]) -> Frames:
    """In each frame's own axes: its range, the known part of that, and each side's lines near it."""
    trees = [(side, shapely.STRtree(side.shapes)) for side in sides]
    for drive in drives:
        for pose, limits, view in zip(drive.poses, drive.ranges, _ranges([drive]), strict=True):
            whole = known is None or known.covers(view)
            window = shapely.box(*limits[[0, 2, 1, 3]]) if whole else _in_frame(known & view, pose)
            near = ((side, np.sort(tree.query(view))) for side, tree in trees)
            yield limits, window, [Lines(_in_frame(x.shapes[i], pose), x.scores[i], x.kind) for x, i in near]


def detector_frames(drive: Drive, truth: VectorMap, name: str, min_score: float) -> Frames:
    """The `keyframes` of one class, whose sides are the detector's own lines and the true ones."""
    shapes = shapely.linestrings(drive.points, indices=ragged_range(np.diff(drive.offsets))[0])
    wanted = (drive.classes == drive.schema.index(name)) & (drive.scores >= min_score)
    frames = keyframes([drive], known_extent(truth), [class_lines(truth, name)])
    for frame, (limits, window, true) in enumerate(frames):
        own = wanted & (drive.frame_of == frame)
        yield limits, window, [Lines(shapes[own], drive.scores[own], drive.schema.kind(name)), *true]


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


def cut_to_corridor(hd_map: VectorMap, drives: Sequence[Drive]) -> VectorMap:
    """The lines and areas that reach into the corridor, which becomes the map's `known` ground.

    Lines are kept whole, so that crossings stay closed. Only drives of the map's city count.
    """
    city = (hd_map.city or "").casefold()
    own = [drive for drive in drives if not city or (drive.city or city).casefold() == city]
    if not own:
        cities = some(sorted({str(drive.city) for drive in drives}))
        raise CsmapError(f"the map is of {hd_map.city}, and the drives of {cities}")
    corridor = seen_ground(own).buffer(_UNSEEN_MARGIN, quad_segs=3).simplify(0.1)
    if known := known_extent(hd_map):
        corridor &= known
    shapely.prepare(corridor)
    lines = tuple(line for line in hd_map.lines if corridor.intersects(shapely.LineString(line.points)))
    if not lines:
        raise CsmapError("no line of the map lies near the drives: are they in the same coordinates?")
    areas = {name: tuple(filter(corridor.intersects, shapes)) for name, shapes in hd_map.areas.items()}
    areas["known"] = tuple(part for part in shapely.get_parts(corridor) if part.area > 0)
    return replace(hd_map, lines=lines, areas=areas)
