"""Augmented-Lagrangian iLQR for least-squares costs, with a free initial state and implicit gradients."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

StageFunction = Callable[[Array, Array, Array, Any], Array]  # Of state, control, step and parameters.

TOLERANCE = 1e-3  # On the constraints.
_STEP_SIZES = (1.0, 0.4, 0.1, 0.01)
_MAX_ITERATIONS = 100
_FIRST_PENALTY, _MAX_PENALTY = 10.0, 1e5


class Status(enum.IntEnum):
    CONVERGED = 0
    ITERATION_LIMIT = 1  # Feasible, and the cost was still falling.
    INFEASIBLE = 2
    FAILED = 3  # Not finite.


class Model(NamedTuple):
    """Minimise half the squared `residuals`, summed over the steps, subject to `constraints <= 0`.

    The last step has a control too, which moves nothing.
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
    iteration: Array
    done: Array


def solve(model: Model, parameters: Any, state: Array, controls: Array) -> Solution:
    """Improves a first guess. Works under `jit` and `vmap`, and is differentiable in `parameters`."""
    states, controls, _, done = _optimum(model, parameters, state, controls)
    return assess(model, parameters, states, controls, done > 0)


def assess(model: Model, parameters: Any, states: Array, controls: Array, converged: Array) -> Solution:
    cost = jnp.sum(_each_step(model.residuals, states, controls, parameters) ** 2) / 2
    violation = jnp.maximum(_each_step(model.constraints, states, controls, parameters).max(), 0.0)
    faults = [~jnp.isfinite(cost), violation > TOLERANCE, ~converged]
    status = jnp.select(faults, [int(Status.FAILED), int(Status.INFEASIBLE), int(Status.ITERATION_LIMIT)], 0)
    return Solution(states, controls, cost, violation, status)


def rollout(model: Model, parameters: Any, state: Array, controls: Array) -> Array:
    def advance(state: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return model.dynamics(state, *stage, parameters), state

    return jax.lax.scan(advance, state, (controls, jnp.arange(len(controls))))[1]


def _each_step(function: StageFunction, states: Array, controls: Array, parameters: Any) -> Array:
    return jax.vmap(function, (0, 0, 0, None))(states, controls, jnp.arange(len(states)), parameters)


def _jacobians(function: StageFunction, states: Array, controls: Array, parameters: Any) -> Array:
    """With respect to the state and the control side by side."""
    return jnp.concatenate(_each_step(jax.jacfwd(function, (0, 1)), states, controls, parameters), -1)


def _riccati(
    hessians: Array, gradients: Array, jacobians: Array, defects: Array
) -> tuple[Array, Array, Array]:
    """The best initial state, feedback gains and control offsets of a linear-quadratic problem."""
    size = jacobians.shape[1]

    def back(value: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (curvature, slope), (hessian, gradient, jacobian, defect) = value, stage
        hessian = hessian + jacobian.T @ curvature @ jacobian
        gradient = gradient + jacobian.T @ (slope + curvature @ defect)
        inverse = _inverse(hessian[size:, size:])
        gain, offset = -inverse @ hessian[size:, :size], -inverse @ gradient[size:]
        curvature = hessian[:size, :size] + hessian[:size, size:] @ gain
        return ((curvature + curvature.T) / 2, gradient[:size] + gain.T @ gradient[size:]), (gain, offset)

    last = (jnp.zeros((size, size), hessians.dtype), jnp.zeros(size, hessians.dtype))
    stages = (hessians, gradients, jacobians, defects)
    (curvature, slope), (gains, offsets) = jax.lax.scan(back, last, stages, reverse=True)
    return -_inverse(curvature) @ slope, gains, offsets


def _inverse(matrix: Array) -> Array:
    """Of a tiny positive definite matrix, by elimination: under `vmap`, LAPACK would loop over the batch."""
    system = jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)], axis=1)
    for pivot in range(len(matrix)):
        row = system[pivot : pivot + 1] / system[pivot, pivot]
        system = jnp.where(
            jnp.arange(len(matrix))[:, None] == pivot, row, system - system[:, pivot, None] * row
        )
    return system[:, len(matrix) :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@jax.default_matmul_precision("highest")
def _optimum(model: Model, parameters: Any, state: Array, controls: Array) -> tuple[Array, ...]:
    steps = jnp.arange(len(controls))
    stall = 100 * jnp.finfo(state.dtype).eps

    def iterate(now: _Iterate) -> _Iterate:
        def residuals(state: Array, control: Array, step: Array, parameters: Any) -> Array:
            shifted = (
                model.constraints(state, control, step, parameters) + now.multipliers[step] / now.penalty
            )
            excess = jnp.sqrt(now.penalty) * jnp.maximum(shifted, 0.0)
            return jnp.concatenate([model.residuals(state, control, step, parameters), excess])

        values = _each_step(residuals, now.states, now.controls, parameters)
        slopes = _jacobians(residuals, now.states, now.controls, parameters)
        shift, gains, offsets = _riccati(
            jnp.einsum("tri,trj->tij", slopes, slopes),
            jnp.einsum("tri,tr->ti", slopes, values),
            _jacobians(model.dynamics, now.states, now.controls, parameters),
            jnp.zeros_like(now.states),
        )

        def attempt(size: Array) -> tuple[Array, Array, Array]:
            def advance(state: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
                control = now.controls[step] + size * offsets[step] + gains[step] @ (state - now.states[step])
                return model.dynamics(state, control, step, parameters), (state, control)

            states, controls = jax.lax.scan(advance, now.states[0] + size * shift, steps)[1]
            cost = jnp.sum(_each_step(residuals, states, controls, parameters) ** 2)
            return jnp.where(jnp.isfinite(cost), cost, jnp.inf), states, controls

        costs, states, controls = jax.vmap(attempt)(jnp.array(_STEP_SIZES, state.dtype))
        best, before = costs.argmin(), jnp.sum(values**2)
        states = jnp.where(costs[best] < before, states[best], now.states)
        controls = jnp.where(costs[best] < before, controls[best], now.controls)

        # The multipliers move only once the problem that they define is solved.
        settled = ~(before - costs[best] > stall * (before + 1))
        constraints = _each_step(model.constraints, states, controls, parameters)
        multipliers = jnp.maximum(now.multipliers + now.penalty * constraints, 0.0)
        met = ~(jnp.abs(multipliers - now.multipliers).max() / now.penalty > jnp.sqrt(stall) * 0.1)
        update = settled | (~met & (before - costs[best] < 1e-3 * before))
        return _Iterate(
            states,
            controls,
            jnp.where(update, multipliers, now.multipliers),
            jnp.where(update & ~met, jnp.minimum(5 * now.penalty, _MAX_PENALTY), now.penalty),
            now.iteration + 1,
            settled & met,
        )

    states = rollout(model, parameters, state, controls)
    multipliers = jnp.zeros_like(_each_step(model.constraints, states, controls, parameters))
    penalty = jnp.array(_FIRST_PENALTY, state.dtype)
    first = _Iterate(states, controls, multipliers, penalty, jnp.array(0), jnp.array(False))
    last = jax.lax.while_loop(lambda now: ~now.done & (now.iteration < _MAX_ITERATIONS), iterate, first)
    return last.states, last.controls, last.multipliers, last.done.astype(state.dtype)


@_optimum.defjvp
@jax.default_matmul_precision("highest")
def _optimum_tangent(model: Model, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Differentiates the optimality conditions, which is one more linear-quadratic problem."""
    parameters = primals[0]
    states, controls, multipliers, done = optimum = _optimum(model, *primals)
    size, steps = states.shape[1], jnp.arange(len(states))
    points = jnp.concatenate([states, controls], axis=1)
    held = _each_step(model.constraints, states, controls, parameters)
    jacobians = _jacobians(model.dynamics, states, controls, parameters)

    def hamiltonian(point: Array, step: Array, costate: Array, parameters: Any) -> Array:
        stage = (point[:size], point[size:], step, parameters)
        moved = model.constraints(*stage) - held[step]
        # A stiff spring keeps each active constraint active.
        binding = multipliers[step] @ moved + _MAX_PENALTY / 2 * (multipliers[step] > 0) @ moved**2
        return jnp.sum(model.residuals(*stage) ** 2) / 2 + binding + costate @ model.dynamics(*stage)

    def back(costate: Array, step: Array) -> tuple[Array, Array]:
        return jax.grad(hamiltonian)(points[step], step, costate, parameters)[:size], costate

    costates = jax.lax.scan(back, jnp.zeros_like(states[0]), steps, reverse=True)[1]

    def conditions(parameters: Any) -> tuple[Array, Array]:
        gradients = jax.vmap(jax.grad(hamiltonian), (0, 0, 0, None))(points, steps, costates, parameters)
        return gradients, _each_step(model.dynamics, states, controls, parameters)

    gradients, defects = jax.jvp(conditions, (parameters,), (tangents[0],))[1]
    hessians = jax.vmap(jax.hessian(hamiltonian), (0, 0, 0, None))(points, steps, costates, parameters)
    shift, gains, offsets = _riccati(hessians, gradients, jacobians, defects)

    def advance(state: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        gain, offset, jacobian, defect = stage
        control = offset + gain @ state
        return jacobian @ jnp.concatenate([state, control]) + defect, (state, control)

    changes = jax.lax.scan(advance, shift, (gains, offsets, jacobians, defects))[1]
    return optimum, (*changes, jnp.zeros_like(multipliers), jnp.zeros_like(done))
