"""Cuts shapes in longitude and latitude at 180 degrees, as RFC 7946 asks, and joins such lines again."""

import numpy as np
import shapely


def cut_line(points: np.ndarray) -> list[np.ndarray]:
    """The parts of a line on each side. Columns after the longitude are interpolated at the cut."""
    parts, start, first = [], points[:0], 0
    for last in np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180).tolist():
        edge = np.copysign(180, points[last, 0])
        step = points[last + 1] - points[last]
        step[0] += 2 * edge
        cut = (points[last] + step * (edge - points[last, 0]) / (step[0] or 1))[1:].round(9)
        parts.append(np.vstack([start, points[first : last + 1], np.r_[edge, cut]]))
        start, first = np.r_[-edge, cut][None], last + 1
    return [*parts, np.vstack([start, points[first:]])]


def cut_polygon(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    if not polygon.bounds[2] - polygon.bounds[0] > 180:
        return [polygon]
    parts = []
    for side in (1, -1):
        whole = shapely.transform(polygon, lambda p, s=side: np.c_[s * (s * p[:, 0] % 360), p[:, 1]])
        parts += list(shapely.get_parts(shapely.clip_by_rect(whole, -180, -90, 180, 90)))
    return parts


def joined(shapes: list[shapely.Geometry]) -> list[shapely.Geometry]:
    """The parts of one feature, with each line that was cut as one line."""
    whole = shapes[:1]
    for shape in shapes[1:]:
        if whole[-1].geom_type == shape.geom_type == "LineString":
            before, after = list(whole[-1].coords), list(shape.coords)
            if abs(after[0][0]) == 180 and before[-1] == (-after[0][0], *after[0][1:]):
                whole.pop()
                shape = shapely.LineString(before[:-1] + after[1:])
        whole.append(shape)
    return whole
