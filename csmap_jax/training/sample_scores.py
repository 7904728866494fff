"""Whether sampled tiles look like roads: how much line they have, and how often it ends in open ground."""

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.config.prior import TileSpec

_MARGIN = 2.0  # metres from the tile's edge, within which a line may end
_AROUND = ((-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1))  # clockwise


def sample_scores(tiles: Float[np.ndarray, "n H W classes"], spec: TileSpec) -> dict[str, float]:
    """For each class of line: its metres in a hectare, and its loose ends in 100 m."""
    scores, margin = {}, max(round(_MARGIN / spec.cell), 1)
    for index, name in enumerate(spec.classes):
        if name not in spec.filled:
            lines = _thinned(tiles[..., index] > 0.5)
            ends = (lines & (_neighbours(lines).sum(axis=0) <= 1))[:, margin:-margin, margin:-margin].sum()
            metres = lines.sum() * spec.cell
            scores[f"{name}_metres"] = float(metres / (lines.size * spec.cell**2 / 1e4))
            scores[f"{name}_loose_ends"] = float(100 * ends / max(metres, 1))
    return scores


def _neighbours(cells: Bool[np.ndarray, "n H W"]) -> Bool[np.ndarray, "8 n H W"]:
    padded, (_, height, width) = np.pad(cells, ((0, 0), (1, 1), (1, 1))), cells.shape
    return np.stack([padded[:, 1 + i : 1 + i + height, 1 + j : 1 + j + width] for i, j in _AROUND])


def _thinned(cells: Bool[np.ndarray, "n H W"]) -> Bool[np.ndarray, "n H W"]:
    """Guo and Hall's thinning, which leaves lines one cell wide."""
    before = None
    while before != (before := cells.sum()):
        for turn in (0, 4):
            around = np.roll(_neighbours(cells), turn, axis=0)
            sides, corners = around[::2], around[1::2]
            next_sides = np.roll(sides, -1, axis=0)
            branches = (~sides & (corners | next_sides)).sum(axis=0)
            pairs = np.minimum((sides | corners).sum(axis=0), (corners | next_sides).sum(axis=0))
            facing = (around[4] | around[5] | ~around[7]) & around[6]
            cells = cells & ~((branches == 1) & (pairs >= 2) & (pairs <= 3) & ~facing)
    return cells
