"""Scores and draws rasters against the truth, as the paper does in its studies of optimisation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from csmap_jax.generative.likelihood import Factor
from csmap_jax.generative.tile import Tile
from csmap_jax.pictures.tiles import tile_sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REGIONS = ("visible", "hidden", "full")
Counts = Float[np.ndarray, "*batch regions classes 2"]  # the cells in both maps, and those in either


def score_tile(raster: ArrayLike, tile: Tile, truth: Factor, threshold: float = 0.4) -> dict[str, float]:
    """The mIoU in percent on visible, hidden and all surveyed cells, over the classes that either map has.

    Args:
        raster: An estimate for the tile. It is cut at `threshold`, and the truth at 0.5.
        tile: Its `view` says which cells were seen.
        truth: From `Observations.truth`.
    """
    scores = mean_iou(tile_counts(raster, tile, truth, threshold))
    return dict(zip(REGIONS, scores.round(1).tolist(), strict=True))


def tile_counts(raster: ArrayLike, tile: Tile, truth: Factor, threshold: float = 0.4) -> Counts:
    found, true = np.asarray(raster) > threshold, np.asarray(truth.target) > 0.5
    known, seen = np.asarray(truth.weight) > 0, _seen_cells(tile)[..., None]
    cells = np.stack([known & seen, known & ~seen, known])
    return np.stack([(cells & kind).sum((1, 2), float) for kind in (found & true, found | true)], axis=-1)


def mean_iou(counts: Counts) -> Float[np.ndarray, "*batch regions"]:
    """In percent. It is 0 where neither map has any class."""
    both, either = counts[..., 0], counts[..., 1]
    return 100 * (both / np.maximum(either, 1)).sum(axis=-1) / np.maximum((either > 0).sum(axis=-1), 1)


def _seen_cells(tile: Tile) -> np.ndarray:
    """The tile's view, on the raster's grid."""
    scale = len(tile.initial) // len(tile.view)
    return np.asarray(tile.view)[..., 0].repeat(scale, 0).repeat(scale, 1) > 0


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
    figure, shade = figure or Figure(), 0.3 * ~_seen_cells(tile)[None]
    figure.set(size_inches=(4 * columns, (4 * width / height + 0.55) * rows), layout_engine="constrained")
    for number, (title, raster) in enumerate(panels.items(), 1):
        if truth is not None and number < len(panels):
            title += "\nmIoU " + ", ".join(f"{k} {v:.0f}" for k, v in score_tile(raster, tile, truth).items())
        axes = figure.add_subplot(rows, columns, number)
        axes.imshow(tile_sheet(np.clip(raster, 0, 1)[None], 1, shade), interpolation="bilinear")
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set_axis_off()
    return figure
