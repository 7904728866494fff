"""Draws padded detections at their poses, as a smooth JAX function of all three."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from csmap_jax.config.prior import TileSpec
from csmap_jax.geometry.raster import cell_centres


class Detections(NamedTuple):
    """The frames around one tile, padded. `Scene.detections` makes them from drives."""

    points: Float[Array, "frames detections points 2"]  # in their frame's axes: x forward, y left
    valid: Bool[Array, "frames detections points"]
    scores: Float[Array, "frames detections"]
    classes: Int[Array, "frames detections"]  # the tile's channels
    poses: Float[Array, "frames 3"]  # in the tile's axes
    ranges: Float[Array, "frames 4"]  # xmin, xmax, ymin, ymax that each frame covered; zeros for padding


def soft_raster(detections: Detections, spec: TileSpec) -> Float[Array, "H W classes"]:
    """The mean, over the frames that cover each cell, of their detections weighted by score.

    A line of score 1 has the profile of the prior's rasters. The result is differentiable in the points,
    scores and poses, and padding changes neither it nor its gradient. Areas are drawn as their outlines.

    Args:
        detections: The frames, in the tile's axes.
        spec: `prior.spec.tile`.
    """
    cells = jnp.asarray(cell_centres(spec.shape, spec.cell), detections.poses.dtype)

    @jax.checkpoint
    def add_frame(totals: tuple[Array, Array], frame: Detections) -> tuple[tuple[Array, Array], None]:
        x, y = cells[..., 0] - frame.poses[0], cells[..., 1] - frame.poses[1]
        cos, sin = jnp.cos(frame.poses[2]), jnp.sin(frame.poses[2])
        x, y = (cos * x + sin * y) / spec.line_sigma, (cos * y - sin * x) / spec.line_sigma
        points = jnp.where(frame.valid[..., None], frame.points, 0) / spec.line_sigma
        lines = jax.lax.map(
            jax.checkpoint(lambda row: _draw_line(row[0], row[1], x, y)), (points, frame.valid)
        )
        scores = jnp.where(frame.valid.any(axis=-1), frame.scores, 0)
        weights = scores[:, None] * jax.nn.one_hot(frame.classes, len(spec.classes), dtype=scores.dtype)
        xmin, xmax, ymin, ymax = frame.ranges / spec.line_sigma
        covered = (ndtr(x - xmin) - ndtr(x - xmax)) * (ndtr(y - ymin) - ndtr(y - ymax))
        return (
            totals[0] + jnp.einsum("dhw,dc->hwc", lines, weights, precision="highest"),
            totals[1] + covered,
        ), None

    empty = jnp.zeros((*spec.shape, len(spec.classes)), cells.dtype)
    drawn, frames = jax.lax.scan(add_frame, (empty, empty[..., 0]), detections)[0]
    return jnp.minimum(drawn / jnp.maximum(frames, 1)[..., None], 1)


def _draw_line(
    points: Float[Array, "points 2"],
    valid: Bool[Array, "points"],
    x: Float[Array, "H W"],
    y: Float[Array, "H W"],
) -> Float[Array, "H W"]:
    """The integral of a unit Gaussian along a polyline. Unlike the distance to it, this is smooth."""
    dx, dy = (points[1:] - points[:-1]).T[..., None, None]
    length = jnp.sqrt(dx * dx + dy * dy + 1e-8)
    x, y = x[None] - points[:-1, 0, None, None], y[None] - points[:-1, 1, None, None]
    along, aside = (x * dx + y * dy) / length, (y * dx - x * dy) / length
    # The last factor removes a repeated point, which has no direction to measure along.
    profile = jnp.exp(-0.5 * aside**2) * (ndtr(along) - ndtr(along - length)) * (1 - 1e-8 / length**2)
    return jnp.sum(jnp.where((valid[1:] & valid[:-1])[:, None, None], profile, 0), axis=0)
