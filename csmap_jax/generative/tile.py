"""What an estimator is given: the observations of one submap, in its own frame."""

from typing import Any

import flax.struct
from jaxtyping import Array, Float

from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior

Raster = Float[Array, "H W classes"]  # probabilities, with x forward along the first axis


class Tile(flax.struct.PyTreeNode):
    """The observations of one submap, as a pytree. `tile.replace(mask=...)` makes a changed copy.

    Args:
        initial: The vector map, drawn as the prior's rasters are. Latent optimisation starts from it.
        target: What the likelihood compares a raster with.
        mask: The weight of each cell's error. It is 0 where no frame looked.
        view: On a coarser grid, whether each cell was seen, and how near the nearest frame was.
        sd_map: The SD map's roads, or zeros.
        extra: Any pytree, for a likelihood or an estimator of your own.
    """

    initial: Raster
    target: Raster
    mask: Raster
    view: Float[Array, "rows columns 2"]
    sd_map: Float[Array, "H W"]
    extra: Any = None


def condition_of(prior: Prior, tile: Tile, observed: bool) -> Condition:
    """What the denoiser is shown, with a batch axis of one: the SD map, and with `observed` the map too."""
    sd_map = None if tile.sd_map is None else prior.encode_sd_map(tile.sd_map[None])
    if not observed:
        return Condition(sd_map)
    return Condition(sd_map, prior.encode_observed(tile.initial[None], tile.view[None]), tile.view[None])
