"""One tile's padded lines on the device, and their rasters."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from csmap_jax.config.prior import TileSpec
from csmap_jax.training.tiles.packing import STEPS_PER_CELL

_REACH_SIGMAS = 2.75
# Stored points are at most 1 m apart. These are the metres that a stretched segment usually, and ever, spans.
_USUAL_SEGMENT, _LONGEST_SEGMENT = 1.5, 2.5


class Curves(NamedTuple):
    points: Float[Array, "n 2"]  # metres in the tile's frame
    layer: Int[Array, "n"]  # -1 for padding
    joined: Bool[Array, "n"]  # whether a segment leads here from the point before

    @classmethod
    def of_rows(cls, rows: Int[Array, "n 3"], spec: TileSpec) -> "Curves":
        """From the rows of `PackedTiles`."""
        code = rows[:, 2].astype(jnp.int32)
        return cls(rows[:, :2].astype(jnp.float32) * (spec.cell / STEPS_PER_CELL), code // 2, code % 2 == 1)

    def ends(self) -> tuple[Int[Array, "n"], Int[Array, "n"]]:
        """The indices of the first and the last point of each point's line."""
        return previous(~self.joined), following(~jnp.roll(self.joined, -1))

    def only(self, kept: Bool[Array, "n"]) -> "Curves":
        return Curves(self.points, jnp.where(kept, self.layer, -1), self.joined & kept & jnp.roll(kept, 1))


def previous(marked: Bool[Array, "n"]) -> Int[Array, "n"]:
    """The index of the last marked element up to each one, or -1."""
    return jax.lax.cummax(jnp.where(marked, jnp.arange(len(marked)), -1))


def following(marked: Bool[Array, "n"]) -> Int[Array, "n"]:
    """The index of the first marked element from each one on, or n."""
    return jax.lax.cummin(jnp.where(marked, jnp.arange(len(marked)), len(marked)), reverse=True)


def turned(points: Float[Array, "*batch 2"], angle: Array | float) -> Float[Array, "*batch 2"]:
    """With no matrix product, which an accelerator would round to bfloat16."""
    (x, y), cos, sin = jnp.unstack(points, axis=-1), jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)


def draw_classes(curves: Curves, spec: TileSpec, shape: tuple[int, ...]) -> Float[Array, "H W classes"]:
    lines = stroke(curves, spec, shape, len(spec.classes))
    if not spec.filled:
        return lines
    filled = np.isin(spec.classes, spec.filled)[None, None]
    return jnp.where(filled, fill(curves, spec, shape, len(spec.classes)), lines)


def stroke(curves: Curves, spec: TileSpec, shape: tuple[int, ...], layers: int) -> Float[Array, "H W layers"]:
    """The profile of `geometry.raster.draw_lines`. Each segment writes its distances to one small window."""
    side = math.ceil((2 * _REACH_SIGMAS * spec.line_sigma + _USUAL_SEGMENT) / spec.cell)
    start, step = _segments(curves, spec, shape)
    corner = jnp.round(start + step / 2 - (side - 1) / 2)
    (x, y), (dx, dy) = ((part[:, 0, None, None], part[:, 1, None, None]) for part in (corner - start, step))
    x, y = x + np.arange(side)[None, :, None], y + np.arange(side)[None, None]
    along = jnp.clip((x * dx + y * dy) * (1 / jnp.maximum(dx * dx + dy * dy, 1e-12)), 0, 1)
    # The canvas has a border of one window. Windows beyond it, and those of no segment, are dropped.
    places = jnp.c_[jnp.where(curves.joined, curves.layer, layers), corner.astype(jnp.int32) + side]
    squares = jax.lax.scatter_min(
        jnp.full((layers, shape[0] + 2 * side, shape[1] + 2 * side), jnp.inf, jnp.float32),
        places,
        (x - along * dx) ** 2 + (y - along * dy) ** 2,
        jax.lax.ScatterDimensionNumbers((1, 2), (0,), (0, 1, 2)),
        mode="drop",
    )[:, side:-side, side:-side]
    return jnp.exp(jnp.moveaxis(squares, 0, -1) * (-0.5 * (spec.cell / spec.line_sigma) ** 2))


def fill(curves: Curves, spec: TileSpec, shape: tuple[int, ...], layers: int) -> Bool[Array, "H W layers"]:
    """The cells whose centres lie inside each layer's rings, by the even-odd rule."""
    start, step = _segments(curves, spec, shape)
    x = curves.points[:, :1] / spec.cell + (shape[0] - 1) / 2  # Both segments must round a point alike.
    low, high = jnp.minimum(x, jnp.roll(x, 1, 0)), jnp.maximum(x, jnp.roll(x, 1, 0))
    rows = jnp.ceil(low) + np.arange(math.ceil(_LONGEST_SEGMENT / spec.cell))[None]
    crossed = curves.joined[:, None] & (rows < high) & (rows >= 0)
    columns = jnp.ceil(
        start[:, 1:] + (rows - start[:, :1]) / jnp.where(crossed, step[:, :1], 1) * step[:, 1:]
    )
    places = rows.astype(jnp.int32), jnp.maximum(columns, 0).astype(jnp.int32), curves.layer[:, None]
    crossings = jnp.zeros((*shape, layers), jnp.int32).at[places].add(crossed, mode="drop")
    return crossings.cumsum(axis=1) % 2 == 1


def _segments(
    curves: Curves, spec: TileSpec, shape: tuple[int, ...]
) -> tuple[Float[Array, "n 2"], Float[Array, "n 2"]]:
    """In cells: where the segment that ends at each point starts, and its extent."""
    end = curves.points / spec.cell + (np.array([shape], np.float32) - 1) / 2
    return jnp.roll(end, 1, 0), end - jnp.roll(end, 1, 0)
