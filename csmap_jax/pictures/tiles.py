"""Sheets of raster tiles, in the paper's colours."""

import numpy as np
from jaxtyping import Float, UInt8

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
