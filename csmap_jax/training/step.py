"""One optimiser step: gradient accumulation, clipping, the update and the moving average."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int

from csmap_jax.config.training import StageSettings
from csmap_jax.prior.model import Prior, Weights, with_weights
from csmap_jax.training.losses import Batch, Metrics

Loss = Callable[[Prior, Batch], Metrics]


class TrainState(NamedTuple):
    step: Int[Array, ""]
    weights: Weights  # of the network being trained
    average: Weights
    optimiser: optax.OptState
    finite: Bool[Array, ""]  # kept on the device, so that no step has to wait for the host


def learning_rate(stage: StageSettings) -> optax.Schedule:
    """Linear warm-up, a constant rate, then linear decay. `steps` may change before the decay begins."""

    def rate(step: Array) -> Array:
        fall = (stage.steps - step) / max(stage.decay_share * stage.steps, 1)
        return stage.learning_rate * jnp.clip(
            jnp.minimum((step + 1) / max(stage.warmup_steps, 1), fall), 0, 1
        )

    return rate


def make_optimiser(stage: StageSettings) -> optax.GradientTransformation:
    rate = learning_rate(stage)
    if stage.optimiser == "muon":
        # Scaled to AdamW's update size, so that one rate serves the matrices and the biases.
        update = optax.contrib.muon(rate, weight_decay=stage.weight_decay, consistent_rms=0.2, adam_b2=0.99)
    else:
        update = optax.adamw(rate, b2=0.99, weight_decay=stage.weight_decay)
    return optax.chain(optax.clip_by_global_norm(1.0), update)


def initial_state(weights: Weights, stage: StageSettings) -> TrainState:
    return TrainState(
        jnp.zeros((), jnp.int32), weights, weights, make_optimiser(stage).init(weights), jnp.array(True)
    )


def train_step(
    state: TrainState, prior: Prior, parts: Batch, *, loss: Loss, stage: StageSettings
) -> tuple[TrainState, Metrics]:
    """`parts` is a batch with a leading axis of `stage.accumulation`. `prior` holds the frozen weights."""

    def objective(weights: Weights, batch: Batch) -> tuple[Array, Metrics]:
        metrics = loss(with_weights(prior, weights), batch)
        return metrics["loss"], metrics

    def accumulate(total: Weights, batch: Batch) -> tuple[Weights, Metrics]:
        gradient, metrics = jax.grad(objective, has_aux=True)(state.weights, batch)
        return jax.tree.map(lambda t, g: t + g / stage.accumulation, total, gradient), metrics

    zeros = jax.tree.map(jnp.zeros_like, state.weights)
    if stage.accumulation == 1:  # On a CPU, XLA's convolution gradients are many times slower inside a loop.
        gradient, metrics = accumulate(zeros, {name: part[0] for name, part in parts.items()})
    else:
        gradient, metrics = jax.lax.scan(accumulate, zeros, parts)
    metrics = jax.tree.map(jnp.mean, metrics) | {
        "gradient_norm": optax.tree.norm(gradient),
        "learning_rate": learning_rate(stage)(state.step),
    }
    updates, optimiser = make_optimiser(stage).update(gradient, state.optimiser, state.weights)
    weights = optax.apply_updates(state.weights, updates)
    # The decay starts low, so that the initial weights leave the average quickly.
    decay = jnp.minimum(stage.ema, state.step / (state.step + 10))
    finite = state.finite & jnp.isfinite(
        metrics["loss"] + metrics["gradient_norm"] + optax.tree.norm(weights)
    )
    average = optax.incremental_update(weights, state.average, 1 - decay)
    return TrainState(state.step + 1, weights, average, optimiser, finite), metrics
