"""One training step, on procedural tiles, beside a plain matrix product of the same types."""

import time
from functools import partial

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from csmap_jax.config.prior import PriorSpec
from csmap_jax.data.town import generate_town
from csmap_jax.prior.model import untrained_prior, weights_of
from csmap_jax.training.stages import autoencoder_stage, denoiser_stage
from csmap_jax.training.step import initial_state, train_step
from csmap_jax.training.tiles.cutting import cut_tiles
from csmap_jax.training.tiles.splits import known_area
from csmap_jax.training.tiles.stream import TileSources
from experiments.benchmarks.figures import Figure, best_seconds

SIDE = 2048
TYPES = ("float32", "bfloat16")


def product_flops(jaxpr):
    """Of matrix products and convolutions alone, with each scan's body counted once for each turn."""
    total = 0.0
    for equation in jaxpr.eqns:
        inputs, params = [variable.aval for variable in equation.invars], equation.params
        if equation.primitive.name == "dot_general":
            summed = np.prod([inputs[0].shape[axis] for axis in params["dimension_numbers"][0][0]])
            total += 2.0 * equation.outvars[0].aval.size * summed
        elif equation.primitive.name == "mixed_product":
            sizes = dict(zip("".join(params["axes"][:2]), inputs[0].shape + inputs[1].shape, strict=True))
            total += 2.0 * np.prod(list(sizes.values()))
        elif equation.primitive.name == "conv_general_dilated":
            outputs = inputs[1].shape[params["dimension_numbers"].rhs_spec[0]]
            total += 2.0 * equation.outvars[0].aval.size * inputs[1].size / outputs
        for inner in jax.extend.core.jaxprs_in_params(params):
            total += product_flops(inner) * params.get("length", 1)
    return total


def matmul(dtype):
    matrix = jnp.ones((SIDE, SIDE), dtype)
    product = jax.jit(partial(jnp.matmul, preferred_element_type=jnp.float32))
    return lambda: product(matrix, matrix).block_until_ready()


def step_figures(stage, prior, sources):
    settings = stage.settings
    records = sources.records("train", 0, range(settings.batch_size))
    parts = jax.tree.map(
        lambda rows: jnp.reshape(rows, (settings.accumulation, -1, *rows.shape[1:])), records
    )
    trained = {name: w for name, w in weights_of(prior).items() if name.startswith(stage.trains)}
    state = jax.jit(partial(initial_state, stage=settings))(trained)
    start = time.perf_counter()
    traced = jax.jit(partial(train_step, loss=stage.loss_of_records, stage=settings), donate_argnums=0).trace(
        state, prior, parts
    )
    step = traced.lower().compile()
    compiling, states = time.perf_counter() - start, [state]

    def advance():
        states.append(jax.block_until_ready(step(states.pop(), prior, parts))[0])

    seconds, *products = best_seconds(advance, *map(matmul, TYPES), rounds=20)
    if not states[0].finite:
        raise RuntimeError(f"the {stage.name}'s step is not finite")
    # Gradients that nothing uses are traced but never computed.
    rate = product_flops(dce_jaxpr(traced.jaxpr.jaxpr, True)[0]) / seconds
    detail = (
        f"{settings.batch_size / seconds:.3g} tiles/s, {rate / 1e9:.0f} GFLOP/s; compiling {compiling:.0f} s"
    )
    for name, best in zip(TYPES, 2 * SIDE**3 / np.array(products), strict=True):
        beside = f"A {name} product's {best / 1e9:.0f} GFLOP/s"
        yield Figure(f"Training step, {stage.name}", beside, rate / best, 0.45, 0.6, detail)


def measure(config):
    spec, town = PriorSpec.from_dict(config.prior), generate_town(0, 240.0)
    prior = jax.jit(lambda: untrained_prior(spec, mixed=config.mixed_precision))()
    tiles = [tile for *_, tile in cut_tiles(town, known_area(town), spec.tile, 100.0)]
    sources = TileSources.of_tiles(tiles, spec.tile)
    (seconds,) = best_seconds(lambda: sources.records("train", 0, range(500)), rounds=5)
    yield Figure("The host's share of an example", "0.2 ms", 0.1 / seconds, 1, 2, f"{2 * seconds:.2g} ms")
    for stage in (autoencoder_stage(spec, config.autoencoder), denoiser_stage(spec, config.denoiser)):
        if stage.settings.steps:
            yield from step_figures(stage, prior, sources)
