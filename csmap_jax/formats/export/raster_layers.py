"""Draws a map of any size one square tile at a time, for the raster formats."""

from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.polyline import Points, densify
from csmap_jax.geometry.raster import Segments, draw_lines, segments_of

TILE = 256
MARGIN = 4  # Cells that a line's ridge reaches.


class RasterLayer:
    """Lines drawn as a ridge exp(-d^2 / 2), with d in cells."""

    def __init__(self, curves: Sequence[Points], origin: Float[np.ndarray, "2"], cell: float):
        # A long slanting segment's bounding box would take in many tiles that it never enters.
        self.segments = segments_of([densify(curve, TILE * cell) for curve in curves])
        self.origin, self.cell, self.tree = origin, cell, shapely.STRtree(shapely.linestrings(self.segments))

    def tiles(self) -> set[tuple[int, int]]:
        """Those that may be other than zero."""
        ends = (self.segments - self.origin) / self.cell
        bounds = np.hstack([ends.min(axis=1) - MARGIN, ends.max(axis=1) + MARGIN])
        spans = np.floor(bounds / TILE).astype(int)
        new = spans[np.diff(spans, axis=0, prepend=np.inf).any(axis=1)].tolist()  # Most repeat the last.
        return {(i, j) for i0, j0, i1, j1 in new for i in range(i0, i1 + 1) for j in range(j0, j1 + 1)}

    def segments_in(self, tile: tuple[int, int]) -> Segments:
        """Those that reach into a tile, from its centre."""
        centre = self.origin + (np.array(tile) + 0.5) * TILE * self.cell
        reach = (TILE / 2 + MARGIN) * self.cell
        near = self.tree.query(shapely.box(*(centre - reach), *(centre + reach)))
        return self.segments[near] - centre


def draw_tile(segments: Segments, cell: float) -> Float[np.ndarray, "x y"]:
    return draw_lines(segments, (TILE, TILE), cell, sigma=cell)
