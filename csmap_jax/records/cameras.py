"""Calibrated images."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8


class Photo(NamedTuple):
    """One camera's image. Its axes point right, down and forward, and pixel (0, 0) is a corner."""

    image: UInt8[np.ndarray, "height width 3"]
    intrinsics: Float[np.ndarray, "3 3"]
    extrinsics: Float[np.ndarray, "3 4"]  # from the vehicle's axes: x forward, y left, z up from the ground


@dataclass(frozen=True, eq=False)
class CameraFrame:
    """A vehicle's cameras at one moment. The images are read, or rendered, only when `photos` is called."""

    drive: str
    time: float
    pose: Float[np.ndarray, "3"]
    photos: Callable[[], list[Photo]]
    city: str | None = None
