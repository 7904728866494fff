"""For Gaussian data the ideal denoiser and the ODE's solution are both known in closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from csmap_jax.config.prior import ScheduleSpec
from csmap_jax.errors import CsmapError
from csmap_jax.prior import schedule
from csmap_jax.prior.samplers import Sampler

SPEC = ScheduleSpec(beta_end=1.2e-2)
MEAN, STD = 0.7, 1.6
NOISE = jnp.asarray(np.random.default_rng(0).standard_normal((2, 4, 3, 3)), jnp.float32)


def ideal(noisy, timestep, spec=SPEC):
    signal, spread = schedule.signal_and_spread(spec, timestep, noisy)
    return MEAN + signal * STD**2 / (signal**2 * STD**2 + spread**2) * (noisy - signal * MEAN)


def exact_flow(x, start, end):
    first, last = schedule.factors(SPEC)[0, [start, end]] ** 2
    widths = [np.sqrt(alpha * STD**2 + 1 - alpha) for alpha in (first, last)]
    return np.sqrt(last) * MEAN + (x - np.sqrt(first) * MEAN) * widths[1] / widths[0]


def test_the_schedule_has_stable_diffusions_end_points():
    np.testing.assert_allclose(schedule.factors(SPEC)[0, [0, -1]] ** 2, [0.99915, 0.0046601], rtol=1e-4)


@pytest.mark.parametrize(("solver", "order"), [("ddim", 1), ("dpm", 2)])
def test_order_of_convergence(solver, order):
    # Away from timestep 0, where the log signal-to-noise ratio is too steep for even steps to resolve.
    sampler, truth = Sampler(SPEC, 1, solver), exact_flow(NOISE, 999, 189)
    grids = [np.arange(999, 188, -stride) for stride in (30, 10)]
    errors = [np.abs(sampler.follow(ideal, NOISE, grid) - truth).max() for grid in grids]
    assert np.log(errors[0] / errors[1]) / np.log(3) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("solver", ["ddim", "dpm"])
def test_inversion_finds_the_exact_noise_and_comes_back(solver):
    clean, sampler = MEAN + STD * NOISE, Sampler(SPEC, 333, solver)
    noise = sampler.invert(ideal, clean)
    np.testing.assert_allclose(noise, exact_flow(clean, 0, 999), atol=0.03)
    np.testing.assert_allclose(sampler(ideal, noise), clean, atol=0.05)


def test_ancestral_samples_have_the_datas_moments_and_forget_their_start():
    noise = jax.random.normal(jax.random.key(0), (200, 10, 10, 1))
    first, second = (Sampler(SPEC, 500).stochastic(ideal, noise, jax.random.key(seed)) for seed in (1, 2))
    assert (first.mean(), first.std()) == pytest.approx((MEAN, STD), abs=0.04)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.05


@pytest.mark.parametrize("prediction", ScheduleSpec.choices("prediction"))
def test_every_prediction_gives_back_the_clean_latent_at_both_ends(prediction):
    spec, timestep = dataclasses.replace(SPEC, prediction=prediction), jnp.array([0, 999])
    clean = NOISE[::-1] + 1

    def recovered(clean):
        noisy = schedule.add_noise(spec, clean, NOISE, timestep)
        return schedule.to_clean(spec, schedule.target(spec, clean, NOISE, timestep), noisy, timestep)

    np.testing.assert_allclose(recovered(clean), clean, atol=1e-4)
    np.testing.assert_allclose(jax.grad(lambda x: recovered(x).sum())(clean), 1, atol=1e-4)


@pytest.mark.parametrize("remat", [False, True])
@pytest.mark.parametrize("steps", [1, 3])
def test_gradients_match_differences_in_both_directions(steps, remat):
    sampler = Sampler(SPEC, steps, remat=remat)
    for run in (sampler, sampler.invert):
        gradient = jax.grad(lambda x, run=run: run(ideal, x).sum())(NOISE)
        np.testing.assert_allclose(gradient, run(ideal, NOISE + 1) - run(ideal, NOISE), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("steps", "solver", "cause"), [(0, "dpm", "steps"), (3, "euler", "euler")])
def test_bad_settings_are_named(steps, solver, cause):
    with pytest.raises(CsmapError, match=cause):
        Sampler(SPEC, steps, solver)


@pytest.mark.parametrize("prediction", ScheduleSpec.choices("prediction"))
@pytest.mark.parametrize(
    ("solver", "inverse"), [("dpm", False), ("ddim", False), ("dpm", True), ("ddim", True)]
)
def test_against_diffusers(solver, inverse, prediction):
    torch = pytest.importorskip("torch", reason="needs the `peers` extra")
    diffusers = pytest.importorskip("diffusers", reason="needs the `peers` extra")
    spec = dataclasses.replace(SPEC, prediction=prediction)
    sampler = Sampler(spec, 5, solver)
    kind = diffusers.DPMSolverMultistepInverseScheduler if inverse else diffusers.DPMSolverMultistepScheduler
    peer = kind(
        beta_start=spec.beta_start,
        beta_end=spec.beta_end,
        beta_schedule="scaled_linear",
        solver_order=1 + (solver == "dpm"),
        lower_order_final=False,
        prediction_type={"noise": "epsilon", "sample": "sample", "v": "v_prediction"}[prediction],
    )
    peer.set_timesteps(5)
    if inverse:  # It reaches the last timestep one step early, so give it our grid.
        grid = torch.tensor(sampler.timesteps()[::-1].copy()).long()
        peer.timesteps, peer.sigmas = grid[:-1], (1 / peer.alphas_cumprod[grid] - 1).sqrt()

    def network(x, timestep):
        return jnp.tanh(x) * 0.8 + 1e-4 * timestep.reshape(-1, 1, 1, 1)

    x = torch.tensor(np.asarray(NOISE))
    for timestep in peer.timesteps:
        output = network(x.numpy(), np.full(2, int(timestep)))
        x = peer.step(torch.tensor(np.asarray(output)), timestep, x).prev_sample
    run = sampler.invert if inverse else sampler
    ours = run(lambda x, timestep: schedule.to_clean(spec, network(x, timestep), x, timestep), NOISE)
    np.testing.assert_allclose(ours, x.numpy(), rtol=2e-3, atol=2e-3)
