"""Random frames along a tile's routes, and what they cover."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from csmap_jax.config.prior import PriorSpec, TileSpec
from csmap_jax.geometry.raster import cell_centres
from csmap_jax.prior.dit import VIEW_FAR, VIEW_SUBDIVISION
from csmap_jax.records.drives import DEFAULT_RANGE
from csmap_jax.training.tiles.chance import Chance
from csmap_jax.training.tiles.curves import Curves, turned

_SPARSE = 0.578  # share of the observed examples; the rest are driven without gaps
_FORWARD = 0.15  # share of the fleets that have one forward camera
_DENSE_GAP = 8.0  # metres


class Frames(NamedTuple):
    """One detector's frames. Its view is a range, cut to a wedge if it looks forward."""

    poses: Float[Array, "frames 3"]
    present: Bool[Array, "frames"]
    range: Float[Array, "4"]  # xmin, xmax, ymin, ymax
    half_angle: Float[Array, ""]  # pi for a view all round
    outlines: Bool[Array, ""]  # whether it reports the outline classes

    def sight(
        self, points: Float[Array, "n 2"]
    ) -> tuple[Float[Array, "frames n 2"], Bool[Array, "frames n"]]:
        """The points in each frame's axes, and whether it covered them."""
        local = turned(points[None] - self.poses[:, None, :2], -self.poses[:, 2:])
        (x, y), (xmin, xmax, ymin, ymax) = jnp.unstack(local, axis=-1), self.range
        in_wedge = (self.half_angle > 3) | (
            jnp.cos(self.half_angle) * jnp.abs(y) <= jnp.sin(self.half_angle) * x
        )
        return local, self.present[:, None] & (x >= xmin) & (x <= xmax) & (y >= ymin) & (y <= ymax) & in_wedge

    def covered(self, tile: TileSpec) -> Bool[Array, "H W"]:
        """The cells that any frame saw."""
        centres = jnp.asarray(cell_centres(tile.shape, tile.cell).reshape(-1, 2), jnp.float32)
        return self.sight(centres)[1].any(axis=0).reshape(tile.shape)

    def view(self, spec: PriorSpec) -> Float[Array, "rows columns 2"]:
        """`Condition.view`: whether each cell was seen, and how near the nearest frame was, from 0 to 1."""
        shape = tuple(side * VIEW_SUBDIVISION for side in spec.latent_shape[:2])
        centres = cell_centres(shape, spec.tile.size[0] / shape[0]).reshape(-1, 2)
        local, covered = self.sight(jnp.asarray(centres, jnp.float32))
        nearest = jnp.sqrt(jnp.where(covered, local[..., 0] ** 2 + local[..., 1] ** 2, jnp.inf).min(axis=0))
        nearest = nearest.reshape(shape)
        return jnp.stack([jnp.isfinite(nearest), jnp.clip(1 - nearest / VIEW_FAR, 0, 1)], axis=-1)


def random_frames(routes: Sequence[Curves], chance: Chance, observed: Bool[Array, ""]) -> Frames:
    """Along the first route, and sometimes the second: far apart, or a few metres apart."""
    sparse = chance.happens(_SPARSE)
    (poses, present), (more, also) = (_along(route, sparse, chance) for route in routes)
    present = observed & jnp.r_[present, also & chance.happens(jnp.where(sparse, 0.1, 0.4))]
    reach = np.array(DEFAULT_RANGE, np.float32) * chance.either(0.85, 1.0, chance.uniform(0.6, 1.7))
    ahead = jnp.r_[chance.uniform(0, 5), reach[1] * chance.either(0.5, 1.0, chance.uniform(1, 3)), reach[2:]]
    forward = chance.happens(_FORWARD)
    half_angle = jnp.where(forward, jnp.radians(chance.uniform(25, 60)), np.pi)
    outlines = ~forward | chance.happens(0.7)
    return Frames(jnp.r_[poses, more], present, jnp.where(forward, ahead, reach), half_angle, outlines)


def _along(
    route: Curves, sparse: Bool[Array, ""], chance: Chance
) -> tuple[Float[Array, "frames 3"], Bool[Array, "frames"]]:
    steps = jnp.linalg.norm(route.points - jnp.roll(route.points, 1, 0), axis=-1)
    steps *= route.joined
    distance, total = jnp.where(route.layer >= 0, steps, 1e3).cumsum(), steps.sum()
    rank = np.arange(len(steps) // _DENSE_GAP + 1, dtype=np.float32)
    # Submaps are centred on gaps as often as not.
    gap = chance.either(0.7, chance.uniform(72, 95), chance.uniform(95, 150))
    phase = chance.either(0.6, gap / 2 + 8 * chance.normal(), chance.uniform(0, gap))
    along = jnp.where(sparse, total / 2 + phase + gap * (rank - 2), _DENSE_GAP * (chance.uniform() + rank))
    end = total * jnp.where(sparse, 1.0, chance.either(0.6, chance.uniform(0.35, 0.7), 1.0))
    places = jnp.minimum(along[None] + np.array([[-1.5], [0], [1.5]], np.float32), total)
    x, y = (jnp.interp(places, distance, values) for values in route.points.T)
    yaw = jnp.arctan2(y[2] - y[0], x[2] - x[0]) + 0.015 * chance.normal(len(rank))
    poses = jnp.stack([x[1] + 0.25 * chance.normal(), y[1] + 0.25 * chance.normal(), yaw], axis=-1)
    return poses, (along >= 0) & (along <= end)
