"""Augmented-Lagrangian iLQR for least-squares costs, with a free initial state and implicit gradients."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from csmap_jax.topology.riccati import riccati

StageFunction = Callable[[Array, Array, Array, Any], Array]  # Of state, control, step and parameters.

TOLERANCE = 1e-3  # On the constraints.
_STEP_SIZES = (1.0, 0.4, 0.1, 0.01)  # The line search tries them all at once.
_MAX_ITERATIONS = 100
_FIRST_PENALTY, _MAX_PENALTY = 10.0, 1e5
_MIN_DAMPING, _MAX_DAMPING = 1e-6, 1e5
_STATIONARY = 1e-3  # A predicted decrease below this share of the cost counts as none.


class Status(enum.IntEnum):
    CONVERGED = 0  # Feasible, and neither the line search nor the quadratic model finds a decrease.
    ITERATION_LIMIT = 1  # Feasible, and the cost was still falling.
    INFEASIBLE = 2
    FAILED = 3  # The cost is not finite.
    STALLED = 4  # Feasible, but the line search failed at every damping although a decrease was predicted.


class Model(NamedTuple):
    """Minimise half the squared `residuals`, summed over the steps, subject to `constraints <= 0`.

    The last step has a control too, which affects no state.
    """

    dynamics: StageFunction
    residuals: StageFunction
    constraints: StageFunction


class Solution(NamedTuple):
    states: Float[Array, "steps state"]
    controls: Float[Array, "steps control"]
    cost: Float[Array, ""]
    violation: Float[Array, ""]
    status: Int[Array, ""]


class _Iterate(NamedTuple):
    states: Array
    controls: Array
    multipliers: Array
    penalty: Array
    damping: Array
    iteration: Array
    outcome: Array


def solve(
    model: Model,
    parameters: Any,
    state: Float[ArrayLike, "state"],
    controls: Float[ArrayLike, "steps control"],
) -> Solution:
    """Finds a local optimum by damped AL-iLQR. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        model: The dynamics, residuals and constraints.
        parameters: A pytree of floats that the model's functions receive, such as observations and weights.
            The solution is differentiable in them, by implicit differentiation of the optimality conditions.
        state: A first guess of the initial state, which is optimised too.
        controls: A first guess of the controls.
    """
    chex.assert_rank([state, controls], [1, 2])
    states, found, _, outcome = _optimum(model, parameters, jnp.asarray(state), jnp.asarray(controls))
    return assess(model, parameters, states, found, outcome.astype(int))


def assess(model: Model, parameters: Any, states: Array, controls: ArrayLike, outcome: ArrayLike) -> Solution:
    """Evaluates a trajectory. Its status is the solver's `outcome` unless it is infeasible or not finite."""
    controls = jnp.asarray(controls)
    cost = jnp.sum(_each_step(model.residuals, states, controls, parameters) ** 2) / 2
    violation = _each_step(model.constraints, states, controls, parameters).max(initial=0.0)
    faults = [~jnp.isfinite(cost), violation > TOLERANCE]
    status = jnp.select(faults, [int(Status.FAILED), int(Status.INFEASIBLE)], outcome)
    return Solution(states, controls, cost, violation, status)


def rollout(model: Model, parameters: Any, state: Array, controls: Array) -> Float[Array, "steps state"]:
    """The states that the controls produce, beginning with `state`."""

    def advance(state: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return model.dynamics(state, *stage, parameters), state

    return jax.lax.scan(advance, state, (controls, jnp.arange(len(controls))))[1]


def _each_step(function: StageFunction, states: Array, controls: Array, parameters: Any) -> Array:
    return jax.vmap(function, (0, 0, 0, None))(states, controls, jnp.arange(len(states)), parameters)


def _jacobians(function: StageFunction, states: Array, controls: Array, parameters: Any) -> Array:
    """At each step, with respect to the state and the control, concatenated."""
    return jnp.concatenate(_each_step(jax.jacfwd(function, (0, 1)), states, controls, parameters), -1)


def _damped(hessians: Float[Array, "steps both both"], damping: Array) -> Float[Array, "steps both both"]:
    """Levenberg-Marquardt damping. The floor on the diagonal covers variables that the cost ignores."""
    diagonal = jnp.diagonal(hessians, axis1=1, axis2=2)
    scales = diagonal + _MIN_DAMPING * diagonal.max() + jnp.finfo(hessians.dtype).tiny ** 0.5
    return hessians + damping * jax.vmap(jnp.diag)(scales)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@jax.default_matmul_precision("highest")
def _optimum(model: Model, parameters: Any, state: Array, controls: Array) -> tuple[Array, ...]:
    steps = jnp.arange(len(controls))
    resolution = 100 * jnp.finfo(state.dtype).eps

    def iterate(now: _Iterate) -> _Iterate:
        def residuals(state: Array, control: Array, step: Array, parameters: Any) -> Array:
            shifted = (
                model.constraints(state, control, step, parameters) + now.multipliers[step] / now.penalty
            )
            excess = jnp.sqrt(now.penalty) * jnp.maximum(shifted, 0.0)
            return jnp.concatenate([model.residuals(state, control, step, parameters), excess])

        values = _each_step(residuals, now.states, now.controls, parameters)
        slopes = _jacobians(residuals, now.states, now.controls, parameters)
        shift, gains, offsets, predicted = riccati(
            _damped(jnp.einsum("tri,trj->tij", slopes, slopes), now.damping),
            jnp.einsum("tri,tr->ti", slopes, values),
            _jacobians(model.dynamics, now.states, now.controls, parameters),
            jnp.zeros_like(now.states),
        )

        def attempt(size: Array) -> tuple[Array, Array, Array]:
            def advance(state: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
                control = now.controls[step] + size * offsets[step] + gains[step] @ (state - now.states[step])
                return model.dynamics(state, control, step, parameters), (state, control)

            states, controls = jax.lax.scan(advance, now.states[0] + size * shift, steps)[1]
            cost = jnp.sum(_each_step(residuals, states, controls, parameters) ** 2) / 2
            return jnp.where(jnp.isfinite(cost), cost, jnp.inf), states, controls

        costs, states, controls = jax.vmap(attempt)(jnp.array(_STEP_SIZES, state.dtype))
        best, before = costs.argmin(), jnp.sum(values**2) / 2
        states = jnp.where(costs[best] < before, states[best], now.states)
        controls = jnp.where(costs[best] < before, controls[best], now.controls)

        decrease = before - costs[best]
        improved = decrease > resolution * (before + 1)
        # Damping shrinks the predicted decrease by about 1 + damping, which must not pass for an optimum.
        stationary = predicted * (1 + now.damping) <= _STATIONARY * (before + 1)
        finished = ~improved & (stationary | (now.damping > _MAX_DAMPING))
        damping = jnp.where(improved, jnp.maximum(now.damping / 10, _MIN_DAMPING), 100 * now.damping)

        # The multipliers are updated once the unconstrained problem that they define is (nearly) solved.
        constraints = _each_step(model.constraints, states, controls, parameters)
        multipliers = jnp.maximum(now.multipliers + now.penalty * constraints, 0.0)
        change = jnp.abs(multipliers - now.multipliers).max(initial=0.0) / now.penalty
        met = ~(change > jnp.sqrt(resolution) / 10)
        update = finished | (~met & (decrease < _STATIONARY * before))
        outcome = jnp.where(stationary, int(Status.CONVERGED), int(Status.STALLED))
        return _Iterate(
            states,
            controls,
            jnp.where(update, multipliers, now.multipliers),
            jnp.where(update & ~met, jnp.minimum(5 * now.penalty, _MAX_PENALTY), now.penalty),
            jnp.where(finished, _MIN_DAMPING, damping),
            now.iteration + 1,
            jnp.where(finished & met, outcome, now.outcome),
        )

    def unfinished(now: _Iterate) -> Array:
        return (now.outcome == int(Status.ITERATION_LIMIT)) & (now.iteration < _MAX_ITERATIONS)

    states = rollout(model, parameters, state, controls)
    multipliers = jnp.zeros_like(_each_step(model.constraints, states, controls, parameters))
    penalty, damping = jnp.array([_FIRST_PENALTY, _MIN_DAMPING], state.dtype)
    outcome = jnp.array(int(Status.ITERATION_LIMIT))
    first = _Iterate(states, controls, multipliers, penalty, damping, jnp.array(0), outcome)
    last = jax.lax.while_loop(unfinished, iterate, first)
    return last.states, last.controls, last.multipliers, last.outcome.astype(state.dtype)


@_optimum.defjvp
@jax.default_matmul_precision("highest")
def _optimum_tangent(model: Model, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Implicit differentiation: the linearised optimality conditions form a linear-quadratic problem."""
    parameters = primals[0]
    states, controls, multipliers, outcome = optimum = _optimum(model, *primals)
    size, steps = states.shape[1], jnp.arange(len(states))
    points = jnp.concatenate([states, controls], axis=1)
    held = _each_step(model.constraints, states, controls, parameters)
    jacobians = _jacobians(model.dynamics, states, controls, parameters)
    stiffness = max(_MAX_PENALTY, float(jnp.finfo(states.dtype).eps) ** -0.5)

    def hamiltonian(point: Array, step: Array, costate: Array, parameters: Any) -> Array:
        stage = (point[:size], point[size:], step, parameters)
        moved = model.constraints(*stage) - held[step]
        # A large quadratic penalty holds the active constraints as equalities.
        binding = multipliers[step] @ moved + stiffness / 2 * (multipliers[step] > 0) @ moved**2
        return jnp.sum(model.residuals(*stage) ** 2) / 2 + binding + costate @ model.dynamics(*stage)

    def back(costate: Array, step: Array) -> tuple[Array, Array]:
        return jax.grad(hamiltonian)(points[step], step, costate, parameters)[:size], costate

    costates = jax.lax.scan(back, jnp.zeros_like(states[0]), steps, reverse=True)[1]

    def conditions(parameters: Any) -> tuple[Array, Array]:
        gradients = jax.vmap(jax.grad(hamiltonian), (0, 0, 0, None))(points, steps, costates, parameters)
        return gradients, _each_step(model.dynamics, states, controls, parameters)

    gradients, defects = jax.jvp(conditions, (parameters,), (tangents[0],))[1]
    hessians = jax.vmap(jax.hessian(hamiltonian), (0, 0, 0, None))(points, steps, costates, parameters)
    shift, gains, offsets, _ = riccati(hessians, gradients, jacobians, defects)

    def advance(state: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        gain, offset, jacobian, defect = stage
        control = offset + gain @ state
        return jacobian @ jnp.concatenate([state, control]) + defect, (state, control)

    changes = jax.lax.scan(advance, shift, (gains, offsets, jacobians, defects))[1]
    return optimum, (*changes, jnp.zeros_like(multipliers), jnp.zeros_like(outcome))
