"""The free ends of base lines. A change that joins one is likelier, and can be placed exactly."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.update.stations import SAME_POINT, Stations


class Tips(NamedTuple):
    xy: Float[np.ndarray, "n 2"]
    outward: Float[np.ndarray, "n 2"]
    classes: Int[np.ndarray, "n"]

    @classmethod
    def of(cls, stations: Stations) -> "Tips":
        """Both ends of each strand that is not a ring."""
        ends = np.array([strand.points[[0, -1]] for strand in stations.strands]).reshape(-1, 2, 2)
        free = np.hypot(*(ends[:, 0] - ends[:, 1]).T) > SAME_POINT
        outermost = np.stack([stations.offsets[:-1], stations.offsets[1:] - 1], axis=1)[free]
        outward = stations.tangents[outermost] * np.array([[-1], [1]])
        return cls(ends[free].reshape(-1, 2), outward.reshape(-1, 2), stations.classes[outermost].ravel())

    def facing(
        self, class_index: int, xy: Float[np.ndarray, "2"], outward: Float[np.ndarray, "2"], reach: float
    ) -> Bool[np.ndarray, "n"]:
        """Those within `reach` of a line's end at `xy` that could continue it."""
        near = np.hypot(*(self.xy - xy).T) <= reach
        return near & (self.classes == class_index) & (self.outward @ outward < 0.3)
