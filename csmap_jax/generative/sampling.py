"""The sampler that latent optimisation differentiates through."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Int

from csmap_jax.config.prior import ScheduleSpec
from csmap_jax.prior.samplers import PredictClean, Sampler
from csmap_jax.prior.schedule import Latents


@jax.tree_util.register_static
@dataclass(frozen=True)
class FewStepSampler:
    """DDIM for a handful of denoiser calls.

    At high noise the denoiser predicts the mean of many maps, and the mean of thin lines is faint, so a few
    plain steps draw loose strokes. This sampler amplifies every prediction but the last.

    Args:
        schedule: `prior.spec.schedule`.
        steps: The number of denoiser calls.
        first: Where they begin, as a share of the schedule. Noisier timesteps only predict the mean map.
        boost: The predictions' gain falls linearly from `1 + boost / steps` to 1, so many steps give DDIM.
        temperature: The scale of the noise. Below 1, roads are simpler and break less often.
    """

    schedule: ScheduleSpec
    steps: int = 3
    first: float = 0.8
    boost: float = 10.0
    temperature: float = 0.945

    def __call__(self, predict_clean: PredictClean, noise: Latents) -> Latents:
        timesteps = self._timesteps()
        first, last = timesteps[[0, -2]].tolist()

        def amplified(noisy: Latents, timestep: Int[Array, "batch"]) -> Latents:
            earliness = (timestep[0] - last) / max(first - last, 1)
            return (1 + self.boost / self.steps * earliness) * predict_clean(noisy, timestep)

        return self._ddim().follow(amplified, self.temperature * noise, timesteps)

    def invert(self, predict_clean: PredictClean, clean: Latents) -> Latents:
        """Plain DDIM inversion over the same timesteps. It finds the noise's direction, but not its scale."""
        return self._ddim().follow(predict_clean, clean, self._timesteps()[::-1])

    def _ddim(self) -> Sampler:
        return Sampler(self.schedule, self.steps, "ddim")

    def _timesteps(self) -> Int[np.ndarray, "timesteps"]:
        """The last step is twice as long as the others, since lines are joined at higher noise."""
        even = np.linspace(self.first * (self.schedule.steps - 1), 0, self.steps + 2)
        return np.delete(even, -2).round().astype(np.int32)
