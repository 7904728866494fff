"""Progress lines and, with the `train` extra, TensorBoard files. Only the first host writes them."""

import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
from jaxtyping import UInt8


class Log:
    def __init__(self, folder: Path):
        self._writer = None
        if jax.process_index() == 0 and importlib.util.find_spec("tensorboardX"):
            from tensorboardX import SummaryWriter

            self._writer = SummaryWriter(str(folder))

    def scalars(self, group: str, step: int, values: Mapping[str, float]) -> None:
        if jax.process_index() == 0:
            print(
                f"{group} {step}:",
                *(f"{name} {value:.5g}" for name, value in values.items()),
                file=sys.stderr,
            )
        if self._writer:
            for name, value in values.items():
                self._writer.add_scalar(f"{group}/{name}", value, step)
            self._writer.flush()

    def picture(self, name: str, step: int, image: UInt8[np.ndarray, "h w 3"]) -> None:
        if self._writer:
            self._writer.add_image(name, image, step, dataformats="HWC")
            self._writer.flush()

    def close(self) -> None:
        if self._writer:
            self._writer.close()
