"""One step of latent optimisation with the paper's model, beside the same weights in PyTorch."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.training import resolve_training_config
from csmap_jax.generative.optimise import Generator, descend
from csmap_jax.generative.parameterisations import make_parameterisation
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import empty_prior, weights_of, with_weights
from csmap_jax.prior.samplers import Sampler
from experiments.benchmarks.figures import Figure, best_seconds

SAMPLER_STEPS = 3  # the paper's


def random_generator(spec, mixed):
    """No weight is zero, so that agreeing gradients show that the two networks are the same."""
    prior, rng = empty_prior(spec, mixed=mixed), np.random.default_rng(0)
    weights = {
        name: rng.standard_normal(w.shape, np.float32) * (0.5 * w.shape[0] ** -0.5 if w.ndim == 2 else 0.05)
        + name.endswith("scale")
        for name, w in weights_of(prior).items()
    }
    basis = make_parameterisation("basis", spec.latent_shape)
    return Generator(
        with_weights(prior, jax.device_put(weights)), Sampler(spec.schedule, SAMPLER_STEPS), basis
    )


@jax.jit
def step(generator, search, target):
    return descend(generator, search, Condition(), lambda tile: jnp.mean((tile - target) ** 2), 0.05, 0.5)[0]


def measure(overrides=None):
    import torch

    from experiments.benchmarks.torch_twin import Twin

    spec, rng = (
        PriorSpec.from_dict(resolve_training_config("paper", overrides).prior),
        np.random.default_rng(1),
    )
    anchor = rng.standard_normal(spec.latent_shape, np.float32)
    target = rng.random((*spec.tile.shape, len(spec.tile.classes)), np.float32)
    for name, mixed in (("float32", False), ("bfloat16", True)):
        generator = random_generator(spec, mixed)
        search, twin, start = (
            generator.begin(jnp.asarray(anchor), Condition()),
            Twin(generator),
            time.perf_counter(),
        )
        ours = partial(step.lower(generator, search, target).compile(), generator, search, target)
        compiling = time.perf_counter() - start
        theirs = partial(
            twin.gradient, *(torch.tensor(np.asarray(x)) for x in (search.variables, anchor, target)), mixed
        )
        gradient = theirs().numpy()
        cosine = float(np.asarray(ours().velocity) @ gradient / np.linalg.norm(gradient))
        if not cosine > (0.95 if mixed else 0.9999):
            raise RuntimeError(f"the two networks differ: their gradients' cosine is {cosine}")
        seconds = best_seconds(lambda ours=ours: jax.block_until_ready(ours()), theirs, rounds=10)
        detail = f"{seconds[0]:.2f} s against {seconds[1]:.2f} s; compiling {compiling:.0f} s"
        yield Figure(
            f"Latent step, paper's model, {name}",
            "PyTorch's speed",
            seconds[1] / seconds[0],
            1.1,
            1.5,
            detail,
        )
