"""Generated crossings. They are always closed outlines: a few loose edges are no crossing."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import shapely
from jaxtyping import Bool, Float

from csmap_jax.geometry.polyline import Points, length

Gain = Callable[[Float[np.ndarray, "*batch 2"]], Float[np.ndarray, "*batch"]]
Unseen = Callable[[Float[np.ndarray, "*batch 2"]], Bool[np.ndarray, "*batch"]]
_STEP = 0.5
_EXTENSIONS = np.arange(_STEP, 20.0, _STEP)
_SHORTEST_EXTENSION = 1.5
_AT_THE_EDGE = 2.5  # metres from a side to unseen ground, within which the view cut the crossing off
_CLOSED_SHARE = 0.7  # of an outline that must be traced for it to be closed


def new_crossings(
    traced: Sequence[Points], observed: Sequence[Points], gain: Gain, unseen: Unseen
) -> Iterator[Points]:
    """The rest of each observed crossing that the view cut off, then whole ones from the raster's ridges.

    `gain` is the raster's strength less the threshold for drawing a line.
    """
    taken = [shapely.LineString(ring).convex_hull for ring in observed]
    continued = [area for ring in observed for area in _continuations(ring, gain, unseen)]
    for area in (*continued, *_closed(traced)):
        if shapely.area(shapely.intersection(np.array(taken, object), area)).max(initial=0) < 0.2 * area.area:
            taken.append(area)
            yield shapely.get_coordinates(area.exterior)


def _continuations(ring: Points, gain: Gain, unseen: Unseen) -> Iterator[shapely.Polygon]:
    """Pushes a quadrilateral's cut side outward, as far as gives its new outline the greatest gain."""
    for side in range(4) if len(ring) == 5 else ():
        before, *ends, after = np.roll(ring[:4], 1 - side, axis=0)
        outward = ends[0] - before + ends[1] - after
        outward = outward / max(float(np.hypot(*outward)), 1e-9)
        cut = np.linspace(ends[0], ends[1], int(np.hypot(*(ends[1] - ends[0])) / _STEP) + 2)
        if unseen(cut + _AT_THE_EDGE * outward).mean() < 0.5:
            continue
        swept = gain(cut + _EXTENSIONS[:, None, None] * outward)
        total = np.cumsum(swept[:, 0] + swept[:, -1]) + swept.sum(axis=1)
        best = int(np.argmax(np.where(_EXTENSIONS >= _SHORTEST_EXTENSION, total, -np.inf)))
        area = shapely.Polygon([*ends, *(end + _EXTENSIONS[best] * outward for end in ends[::-1])])
        if total[best] > 0 and area.area > 1:
            yield area


def _closed(traced: Sequence[Points]) -> Iterator[shapely.Polygon]:
    for points in sorted(traced, key=length, reverse=True):
        area = shapely.LineString(points).convex_hull.simplify(0.4)
        plausible = area.area > 8 and 1.5 < 4 * area.area / area.length < 12
        if plausible and _CLOSED_SHARE * area.length < length(points) < 1.2 * area.length:
            yield area
