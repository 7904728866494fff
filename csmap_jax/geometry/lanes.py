"""The geometry of a `LaneGraph`'s lanes: a centerline from two bounds, and bounds from a centerline."""

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.polyline import Points, arc_length, length, tangents
from csmap_jax.records.lanes import Bound
from csmap_jax.records.maps import MapLine

Heights = Float[np.ndarray, "_n"] | None
_HALF_WIDTH = 1.6  # Metres, for a survey that gives no bounds.


def heights_along(line: Bound | MapLine, points: Points) -> Heights:
    """The line's height where it is nearest to each point."""
    if line.heights is None:
        return None
    along = shapely.line_locate_point(shapely.LineString(line.points), shapely.points(points))
    return np.interp(along, arc_length(line.points), line.heights)


def midline(left: Bound, right: Bound) -> tuple[Points, Heights]:
    """The centerline between two bounds that run the same way, with its heights.

    Each vertex of one bound is paired with the nearest point of the other, so the outer bound of a bend
    may be longer. Memory follows the number of vertices, whatever the lane's length.
    """
    sides = [shapely.LineString(bound.points) for bound in (left, right)]
    own = [arc_length(bound.points) for bound in (left, right)]
    across = [
        shapely.line_locate_point(other, shapely.points(bound.points))
        for other, bound in zip(sides[::-1], (left, right), strict=True)
    ]
    pairs = np.concatenate([np.c_[own[0], across[0]][1:-1], np.c_[across[1], own[1]][1:-1]])
    # Sorting each column alone keeps the pairs from crossing.
    pairs = np.sort(np.vstack([[0, 0], pairs, [own[0][-1], own[1][-1]]]), axis=0)
    pairs = pairs[np.r_[True, np.diff(pairs.sum(axis=1))[1:] > 0.1, True]]
    flat = left.heights is None or right.heights is None
    tables = [bound.points if flat else np.c_[bound.points, bound.heights] for bound in (left, right)]
    ends = [
        [np.interp(at, s, column) for column in table.T]
        for at, s, table in zip(pairs.T, own, tables, strict=True)
    ]
    middle = np.mean(ends, axis=0).T
    return middle[:, :2], None if flat else middle[:, 2]


def beside(centerline: Points, heights: Heights, number: int) -> tuple[Bound, Bound]:
    """Virtual bounds of a usual width for lane `number`, with ids that no real bound has."""
    offset = _HALF_WIDTH * tangents(centerline)[:, ::-1] * [-1, 1] if length(centerline) else 0
    return (
        Bound(-1 - 2 * number, centerline + offset, "virtual", heights),
        Bound(-2 - 2 * number, centerline - offset, "virtual", heights),
    )
