"""The squares that a city is processed in."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Bounds = tuple[float, float, float, float]  # xmin, ymin, xmax, ymax
Start = tuple[float, str, float, float]  # of a drive: its first frame's time, its name, that frame's x and y
# A cache, called as memo(kind, inputs, compute). A dataclass in the result comes back as a dict.
Memo = Callable[[str, Any, Callable[[], Any]], Any]


def earliest(starts: Iterable[Start]) -> Start:
    """The start that grids are anchored at, so that they move with the data and later drives leave them."""
    return min(starts, default=(np.inf, "", 0.0, 0.0))


class Region(NamedTuple):
    """A square that is processed on its own. Data within `halo` metres of its `core` is also used."""

    core: Bounds
    halo: float

    def grown(self, margin: float) -> Bounds:
        x0, y0, x1, y1 = self.core
        return x0 - margin, y0 - margin, x1 + margin, y1 + margin

    @property
    def window(self) -> Bounds:
        return self.grown(self.halo)
