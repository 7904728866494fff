"""Fits closed quadrilaterals to the pedestrian crossings in the prior's raster."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy import ndimage

from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import rotate
from csmap_jax.geometry.vectors import unit

Gain = Callable[[Float[np.ndarray, "*batch 2"]], Float[np.ndarray, "*batch"]]
Unseen = Callable[[Float[np.ndarray, "*batch 2"]], Bool[np.ndarray, "*batch"]]
_STEP = 0.5  # metres, as are the lengths below unless they say otherwise
_EXTENSIONS = np.arange(_STEP, 20.0, _STEP)
_SHORTEST_EXTENSION = 1.5
_WIDEST = 6.0  # of an extension, which would otherwise span a junction to reach the opposite crossing
_LEAST_SQUARENESS = 0.7  # the sine of an extension's corners
_AT_THE_EDGE = 2.5  # metres from a side to unseen ground, within which the view cut the crossing off
_ALONG, _ACROSS = np.arange(-20, 20.1, _STEP), np.arange(-6, 6.1, _STEP)  # search window
_ANGLES = np.radians(np.arange(0, 180, 6))
_WIDTHS = range(5, 11)  # in steps
_SHORTEST, _LENGTHS = 12, 33  # in steps, and how many longer ones are tried
_LEAST_GAIN = 1.5  # summed over an outline's steps
_SAME_LINE = 0.9  # ridges this near an existing crossing belong to it
_MOST_OVERLAP = 0.2  # share of a new crossing that an existing one may cover


def new_crossings(seeds: Points, observed: Sequence[Points], gain: Gain, unseen: Unseen) -> Iterator[Points]:
    """Outlines that complete observed crossings cut off by the view, then new ones near the `seeds`.

    `gain` is the raster's strength less the threshold for drawing a line. Seeds come strongest first.
    """
    taken = [shapely.LineString(ring).convex_hull for ring in observed]

    def is_free(area: shapely.Polygon) -> bool:
        return (
            shapely.area(shapely.intersection(np.array(taken, object), area)).max(initial=0)
            < _MOST_OVERLAP * area.area
        )

    for area in (area for ring in observed for area in _continuations(ring, gain, unseen)):
        if is_free(area):
            taken.append(area)
    for seed in seeds:
        near = shapely.union_all([area for area in taken if area.distance(shapely.Point(seed)) < _ALONG[-1]])
        near = near.buffer(_SAME_LINE, quad_segs=2)
        if (
            not near.contains(shapely.Point(seed))
            and (area := _best_rectangle(seed, gain, near))
            and is_free(area)
        ):
            taken.append(area)
    yield from (shapely.get_coordinates(area.exterior) for area in taken[len(observed) :])


def _continuations(ring: Points, gain: Gain, unseen: Unseen) -> Iterator[shapely.Polygon]:
    """Extends each side that borders unseen ground, by the distance that maximises the outline's gain."""
    for side in range(4) if len(ring) == 5 else ():
        before, *ends, after = np.roll(ring[:4], 1 - side, axis=0)
        outward = unit(ends[0] - before + ends[1] - after)
        span = np.hypot(*(ends[1] - ends[0]))
        cut = np.linspace(ends[0], ends[1], int(span / _STEP) + 2)
        if unseen(cut + _AT_THE_EDGE * outward).mean() < 0.5:
            continue
        swept = gain(cut + _EXTENSIONS[:, None, None] * outward)
        total = np.cumsum(swept[:, 0] + swept[:, -1]) + swept.sum(axis=1)
        fits = (_EXTENSIONS >= _SHORTEST_EXTENSION) & (np.minimum(_EXTENSIONS, span) <= _WIDEST)
        best = int(np.argmax(np.where(fits, total, -np.inf)))
        area = shapely.Polygon([*ends, *(end + _EXTENSIONS[best] * outward for end in ends[::-1])])
        if total[best] > 0 and area.area > max(1, _LEAST_SQUARENESS * _EXTENSIONS[best] * span):
            yield area


def _best_rectangle(seed: np.ndarray, gain: Gain, drawn: shapely.Geometry) -> shapely.Polygon | None:
    """The rectangle of greatest gain near `seed`. Blended crossings are too blurred for ridge tracing."""
    grid = rotate(np.stack(np.meshgrid(_ALONG, _ACROSS, indexing="ij"), -1), _ANGLES[:, None, None]) + seed
    gains = gain(grid)
    gains = np.where(shapely.contains_xy(drawn, grid[..., 0], grid[..., 1]), np.minimum(gains, 0), gains)
    best, corners, across = _LEAST_GAIN, None, np.cumsum(gains, axis=2)
    for width in _WIDTHS:
        sides = np.cumsum(gains[..., :-width] + gains[..., width:], axis=1)
        ends = across[..., width:] - across[..., :-width]
        opening = (ends - sides)[:, :-_SHORTEST]
        best_opening = ndimage.maximum_filter1d(opening, _LENGTHS, 1, mode="nearest", origin=_LENGTHS // 2)
        totals = best_opening + (ends + sides)[:, _SHORTEST:]
        angle, last, side = np.unravel_index(totals.argmax(), totals.shape)
        if totals.max() > best:
            earliest = max(int(last) + 1 - _LENGTHS, 0)
            first, stop = earliest + opening[angle, earliest : last + 1, side].argmax(), last + _SHORTEST
            best, corners = (
                totals.max(),
                grid[angle, [first, stop, stop, first], [side, side, side + width, side + width]],
            )
    return None if corners is None else shapely.Polygon(corners)
