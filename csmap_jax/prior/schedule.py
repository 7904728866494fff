"""The scaled-linear noise schedule, and the three things that a denoiser may predict.

A noisy latent is `signal * clean + spread * noise`. Timesteps run from 0 to `steps - 1`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from csmap_jax.config.prior import ScheduleSpec

Latents = Float[Array, "batch *latent"]


def factors(spec: ScheduleSpec) -> Float[np.ndarray, "2 steps"]:
    """The signal and the spread at each timestep."""
    alphas = np.cumprod(1 - np.linspace(spec.beta_start**0.5, spec.beta_end**0.5, spec.steps) ** 2)
    return np.sqrt([alphas, 1 - alphas])


def signal_and_spread(
    spec: ScheduleSpec, timestep: Int[Array, "batch"], like: Latents
) -> tuple[Array, Array]:
    """Both factors, shaped to multiply `like`."""
    signal, spread = jnp.asarray(factors(spec), like.dtype)[:, timestep].reshape(
        2, -1, *[1] * (like.ndim - 1)
    )
    return signal, spread


def add_noise(spec: ScheduleSpec, clean: Latents, noise: Latents, timestep: Int[Array, "batch"]) -> Latents:
    signal, spread = signal_and_spread(spec, timestep, clean)
    return signal * clean + spread * noise


def target(spec: ScheduleSpec, clean: Latents, noise: Latents, timestep: Int[Array, "batch"]) -> Latents:
    """What a perfect denoiser would output."""
    signal, spread = signal_and_spread(spec, timestep, clean)
    return {"noise": noise, "sample": clean, "v": signal * noise - spread * clean}[spec.prediction]


def to_clean(spec: ScheduleSpec, output: Latents, noisy: Latents, timestep: Int[Array, "batch"]) -> Latents:
    """The clean latent that a denoiser's output implies."""
    signal, spread = signal_and_spread(spec, timestep, noisy)
    if spec.prediction == "noise":
        return (noisy - spread * output) / signal
    return output if spec.prediction == "sample" else signal * noisy - spread * output
