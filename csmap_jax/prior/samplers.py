"""DDIM and DPM-Solver++ (2M), forwards and inverted, each one differentiable `scan`.

Both integrate the same ODE from predictions of the clean latent. DDIM is the first-order case.
`Sampler.stochastic` integrates the SDE instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from csmap_jax.config.prior import ScheduleSpec
from csmap_jax.errors import CsmapError
from csmap_jax.prior.schedule import Latents, factors

SOLVERS = ("dpm", "ddim")
PredictClean = Callable[[Latents, Int[Array, "batch"]], Latents]


class Sampler(nnx.Module):
    """The paper's g: the deterministic map from noise x_T to a clean latent x_0.

    `steps` is the number of denoiser calls, and `solver` is "dpm" or "ddim". With `remat`, the backward pass
    recomputes each step to save memory.
    """

    def __init__(self, schedule: ScheduleSpec, steps: int, solver: str = "dpm", *, remat: bool = False):
        if solver not in SOLVERS:
            raise CsmapError(f"the solver must be one of {', '.join(SOLVERS)}, not {solver!r}")
        if not 1 <= steps < schedule.steps:
            raise CsmapError(f"a sampler takes 1 to {schedule.steps - 1} steps, not {steps}")
        self.schedule, self.steps, self.solver, self.remat = schedule, steps, solver, remat

    def timesteps(self) -> Int[np.ndarray, "timesteps"]:
        return np.linspace(self.schedule.steps - 1, 0, self.steps + 1).round().astype(np.int32)

    def __call__(self, predict_clean: PredictClean, noise: Latents) -> Latents:
        """x_0 from `noise`. `predict_clean` comes from `Prior.clean_predictor`, and sets the condition."""
        timesteps = self.timesteps()
        weights = step_weights(self.schedule, timesteps, self.solver)
        weights[-1] = 0.0, 1.0, 0.0  # The last step returns the predicted clean latent itself.
        return self._integrate(predict_clean, noise, timesteps, weights)

    def stochastic(self, predict_clean: PredictClean, noise: Latents, key: PRNGKeyArray) -> Latents:
        """x_0 by ancestral sampling, whatever the `solver`. Fresh noise corrects the errors of earlier steps.

        It has no inverse, so it is for drawing samples and not for optimising latents.
        """
        timesteps = self.timesteps()
        weights = _ancestral_weights(self.schedule, timesteps)
        weights[-1] = 0.0, 1.0, 0.0

        def step(x: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            timestep, weight, key = row
            clean = predict_clean(x, jnp.full(x.shape[0], timestep))
            fresh = jax.random.normal(key, x.shape, x.dtype)
            return weight[0] * x + weight[1] * clean + weight[2] * fresh, None

        keys = jax.random.split(key, self.steps)
        rows = jnp.asarray(timesteps[:-1]), jnp.asarray(weights, noise.dtype), keys
        return jax.lax.scan(step, noise, rows)[0]

    def invert(self, predict_clean: PredictClean, clean: Latents) -> Latents:
        """The inverse of g: the noise that this sampler turns into `clean`. Its error falls with `steps`."""
        return self.follow(predict_clean, clean, self.timesteps()[::-1])

    def follow(self, predict_clean: PredictClean, start: Latents, timesteps: Int[np.ndarray, "n"]) -> Latents:
        """Integrates a noisy latent from the first of these timesteps to the last, in either direction."""
        weights = step_weights(self.schedule, timesteps, self.solver)
        return self._integrate(predict_clean, start, timesteps, weights)

    def _integrate(
        self, predict_clean: PredictClean, start: Latents, timesteps: np.ndarray, weights: np.ndarray
    ) -> Latents:
        def step(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (x, earlier), (timestep, weight) = carry, row
            clean = predict_clean(x, jnp.full(x.shape[0], timestep))
            return (weight[0] * x + weight[1] * clean + weight[2] * earlier, clean), None

        rows = jnp.asarray(timesteps[:-1]), jnp.asarray(weights, start.dtype)
        body = jax.checkpoint(step, prevent_cse=False) if self.remat else step
        return jax.lax.scan(body, (start, jnp.zeros_like(start)), rows)[0][0]


def step_weights(
    schedule: ScheduleSpec, timesteps: Int[np.ndarray, "timesteps"], solver: str
) -> Float[np.ndarray, "timesteps-1 3"]:
    """Each step's weights on the latent, this prediction and the one before, in float64."""
    signal, spread = factors(schedule)[:, timesteps]
    strides = np.diff(np.log(signal / spread))
    pull = -signal[1:] * np.expm1(-strides)
    slope = np.r_[0.0, 0.5 * strides[1:] / strides[:-1]] * (solver == "dpm")
    return np.stack([spread[1:] / spread[:-1], pull * (1 + slope), -pull * slope], axis=-1)


def _ancestral_weights(
    schedule: ScheduleSpec, timesteps: Int[np.ndarray, "timesteps"]
) -> Float[np.ndarray, "timesteps-1 3"]:
    """Each step's weights on the latent, the prediction and fresh noise: DDPM's posterior."""
    signal, spread = factors(schedule)[:, timesteps]
    kept = np.exp(-np.diff(np.log(signal / spread)))
    renewed = 1 - kept**2
    return np.stack(
        [spread[1:] / spread[:-1] * kept, signal[1:] * renewed, spread[1:] * np.sqrt(renewed)], axis=-1
    )
