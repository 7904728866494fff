"""The result of alignment."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float


@dataclass(frozen=True, eq=False)
class PoseCorrections:
    """What alignment found for frames of one drive. The corrected poses are `poses + shifts`."""

    drive: str
    times: Float[np.ndarray, "frames"]
    poses: Float[np.ndarray, "frames 3"]  # as given
    shifts: Float[np.ndarray, "frames 3"]  # added to x, y and yaw
    used: Bool[np.ndarray, "frames"]  # False where the drive fits nothing, and is left out of the map
    lifts: Float[np.ndarray, "frames"] | None = None  # added to the poses' heights
    time_offsets: Float[np.ndarray, "frames"] | None = None  # seconds by which the fixes were late
