"""Sheets of raster tiles, in the paper's colours."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float, UInt8

from csmap_jax.evaluation.tile_scores import score_tile, seen_cells
from csmap_jax.generative.likelihood import Factor
from csmap_jax.generative.tile import Tile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INKS = np.array(
    [[214, 39, 40], [44, 160, 44], [31, 90, 200], [240, 190, 90], [200, 150, 220], [215, 215, 215]]
)


def tile_sheet(
    tiles: Float[np.ndarray, "n H W classes"],
    columns: int = 4,
    shade: Float[np.ndarray, "n H W"] | None = None,
) -> UInt8[np.ndarray, "rows columns 3"]:
    """An RGB image of tiles in a grid, with x to the right. `shade`, from 0 to 1, greys the background."""
    paper = np.full((*tiles.shape[:3], 3), 255.0) - (
        0 if shade is None else 90 * np.asarray(shade)[..., None]
    )
    for index in reversed(range(tiles.shape[-1])):
        paper += np.asarray(tiles)[..., index, None] * (_INKS[index % len(_INKS)] - paper)
    framed = np.pad(
        np.rot90(paper, axes=(1, 2)),
        ((0, -len(tiles) % columns), (1, 1), (1, 1), (0, 0)),
        constant_values=128,
    )
    _, height, width, _ = framed.shape
    return (
        framed.reshape(-1, columns, height, width, 3)
        .swapaxes(1, 2)
        .reshape(-1, columns * width, 3)
        .astype(np.uint8)
    )


def plot_tile(
    tile: Tile, rasters: Mapping[str, ArrayLike], truth: Factor | None = None, figure: "Figure | None" = None
) -> "Figure":
    """The tile's observations, each named raster and the truth, side by side. Unseen ground is grey.

    With a `truth`, the titles give the scores of `score_tile`. It draws into `figure`, or into a new one.
    """
    from matplotlib.figure import Figure

    panels = {"Observed": tile.initial, **rasters} | ({} if truth is None else {"Truth": truth.target})
    height, width, _ = tile.initial.shape
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    figure = figure or Figure()
    figure.set(size_inches=(4 * columns, (4 * width / height + 0.55) * rows), layout_engine="constrained")
    for number, (title, raster) in enumerate(panels.items(), 1):
        if truth is not None and number < len(panels):
            title += "\nmIoU " + ", ".join(f"{k} {v:.0f}" for k, v in score_tile(raster, tile, truth).items())
        axes = figure.add_subplot(rows, columns, number)
        axes.imshow(
            tile_sheet(np.clip(raster, 0, 1)[None], 1, 0.3 * ~seen_cells(tile)[None]),
            interpolation="bilinear",
        )
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set_axis_off()
    return figure
