"""Solves the same problems as `ilqr.solve` with Google's trajax. It gives no reverse-mode gradients."""

import importlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from csmap_jax.errors import CsmapError
from csmap_jax.topology.ilqr import TOLERANCE, Model, Solution, Status, assess

_ROUNDS, _ITERATIONS = 8, 400


def load_trajax() -> Callable[..., Any]:
    """trajax's `constrained_ilqr`, or an error that says how to get it."""
    try:
        return importlib.import_module("trajax.optimizers").constrained_ilqr
    except (ImportError, AttributeError) as error:
        raise CsmapError(
            f"the trajax back end needs Google's trajax ({error}). PyPI's package of that name is another "
            "project: pip uninstall trajax && pip install git+https://github.com/google/trajax"
        ) from error


def solve(model: Model, parameters: Any, state: Array, controls: Array) -> Solution:
    """As `ilqr.solve`. trajax fixes the initial state, so we prepend a step whose control shifts it."""
    steps, width = controls.shape

    def stage(function: Callable[..., Array], x: Array, u: Array, t: Array) -> Array:
        return function(x, u[:width], jnp.maximum(t - 1, 0), parameters)

    def dynamics(x: Array, u: Array, t: Array) -> Array:
        return jnp.where(t == 0, x + u, stage(model.dynamics, x, u, t))

    def cost(x: Array, u: Array, t: Array) -> Array:
        running = jnp.sum(stage(model.residuals, x, u, t) ** 2) + jnp.sum(u[width:] ** 2)
        return jnp.where(t == 0, 1e-6 * jnp.sum(u**2), running) / 2

    # trajax holds the last step's control at zero, which is its best value anyway.
    padded = jnp.pad(controls[:-1], ((1, 0), (0, len(state) - width)))
    states, found, *_, iterations, _ = load_trajax()(
        cost,
        dynamics,
        state,
        padded,
        equality_constraint=lambda x, u, t: jnp.zeros(1, x.dtype),
        inequality_constraint=lambda x, u, t: jnp.where(t == 0, -1.0, stage(model.constraints, x, u, t)),
        maxiter_al=_ROUNDS,
        maxiter_ilqr=_ITERATIONS // _ROUNDS,
        constraints_threshold=TOLERANCE / 2,
        penalty_init=10.0,
        obj_step_threshold=1e-6,
    )
    found = jnp.zeros_like(controls).at[: steps - 1].set(found[1:, :width])
    outcome = jnp.where(iterations < _ITERATIONS, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
    return assess(model, parameters, states[1:], found, outcome)
