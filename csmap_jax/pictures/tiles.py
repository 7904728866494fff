"""Sheets of raster tiles, in the paper's colours."""

import numpy as np
from jaxtyping import Float, UInt8

_INKS = [(214, 39, 40), (44, 160, 44), (31, 90, 200), (240, 190, 90), (200, 150, 220), (215, 215, 215)]


def tile_sheet(
    tiles: Float[np.ndarray, "n H W classes"],
    columns: int = 4,
    shade: Float[np.ndarray, "n H W"] | None = None,
) -> UInt8[np.ndarray, "rows columns 3"]:
    """An RGB image of tiles in a grid, with x to the right. `shade`, from 0 to 1, greys the background."""
    paper = np.full((*tiles.shape[:3], 3), 255.0) - 90 * np.asarray(0 if shade is None else shade)[..., None]
    for index in reversed(range(tiles.shape[-1])):
        paper += np.asarray(tiles)[..., index, None] * (_INKS[index % len(_INKS)] - paper)
    padding = (0, -len(tiles) % columns), (1, 1), (1, 1), (0, 0)
    framed = np.pad(np.rot90(paper, axes=(1, 2)), padding, constant_values=128).astype(np.uint8)
    return np.vstack([np.hstack(list(row)) for row in framed.reshape(-1, columns, *framed.shape[1:])])
