"""Ablations of latent optimisation, and its scaling. Each row changes one thing in `--method latent`."""

import jax
import numpy as np

from csmap_jax import LatentOptimiser, posterior_mean
from csmap_jax.evaluation.tile_scores import REGIONS
from csmap_jax.generative.chunks import over_tiles
from csmap_jax.generative.parameterisations import NAMES, make_parameterisation
from csmap_jax.generative.sampling import FewStepSampler
from csmap_jax.generative.tile import condition_of
from csmap_jax.prior.samplers import Sampler
from experiments.benchmarks.figures import best_seconds
from experiments.studies.figures import chart
from experiments.studies.guidance import classifier_guidance
from experiments.studies.tiles import Bench

GAINS = [f"{region} gain" for region in REGIONS]


class PlainInversion(LatentOptimiser):
    """The start as the paper states it: the inverted latent on every cell, with no fresh noise."""

    @jax.jit
    def begin(self, prior, tile, key):
        generator, condition = self.generator(prior), condition_of(prior, tile, self.conditioned)
        inverted = generator.sampler.invert(
            prior.clean_predictor(condition), prior.encode(tile.initial[None])
        )
        searches = jax.vmap(generator.begin, (0, None))(inverted.repeat(self.starts, axis=0), condition)
        return super().begin(prior, tile, key)._replace(searches=searches)


def _sweep(bench, x, variants, series=None):
    """`variants` gives each row's labels, then the arguments of `Bench.scores`."""
    rows = [bench.run.row(labels, bench.scores, *arguments) for labels, *arguments in variants]
    return rows, chart(rows, x, GAINS, series)


def initial_map(run):
    bench = Bench(run)
    variants = {
        "vector": (bench.recipe,),
        "grid": (bench.recipe, "grid"),
        "random": (bench.recipe.replace(perturbation=1.0),),
        "plain inversion": (PlainInversion(**vars(bench.recipe)),),
    }
    return _sweep(bench, "start", [({"start": name}, *own) for name, own in variants.items()])


def parameterisation(run):
    bench, bases = Bench(run), run.config.csmap.generative.optimiser.bases
    made = {name: make_parameterisation(name, run.prior.spec.latent_shape, bases=bases) for name in NAMES}
    variants = [
        ({"variables": name}, bench.recipe.replace(parameterisation=made[name])) for name in run.chosen(NAMES)
    ]
    return _sweep(bench, "variables", variants)


def sampler(run):
    bench, schedule = Bench(run), run.prior.spec.schedule
    kinds = {
        "csmap": lambda steps: steps,
        "unamplified": lambda steps: FewStepSampler(schedule, steps, boost=0.0),
        "dpm": lambda steps: Sampler(schedule, steps, "dpm"),
        "ddim": lambda steps: Sampler(schedule, steps, "ddim"),
    }
    variants = [
        ({"solver": name, "steps": steps}, bench.recipe.replace(sampler=kinds[name](steps)))
        for name in run.chosen(kinds)
        for steps in run.sweep.sampler_steps
    ]
    return _sweep(bench, "steps", variants, "solver")


def iterations(run):
    """With the paper's denoiser, and with one that is shown the observations."""
    bench = Bench(run)
    variants = [
        ({"denoiser": name, "iterations": n}, bench.recipe.replace(iterations=n, conditioned=name != "blind"))
        for name in run.chosen(["blind", "conditioned"])
        for n in run.sweep.iterations
    ]
    return _sweep(bench, "iterations", variants, "denoiser")


def starts(run):
    bench = Bench(run)
    variants = [
        ({"selection": way, "starts": count}, bench.recipe.replace(starts=count, selection=way))
        for way in run.chosen(["mean", "likelihood", "posterior"])
        for count in run.sweep.starts
    ]
    return _sweep(bench, "starts", variants, "selection")


def estimators(run):
    bench = Bench(run)
    variants = {"vector": lambda prior, tile, key: tile.initial, "guidance": classifier_guidance}
    variants |= {"latent": bench.recipe} | (
        {"mean": posterior_mean} if run.prior.spec.denoiser.raster_head else {}
    )
    return _sweep(
        bench, "estimator", [({"estimator": name}, variants[name]) for name in run.chosen(variants)]
    )


def batch(run):
    """One step's time for each submap, and the memory that XLA allocates for it."""
    bench = Bench(run)

    def cost(size):
        shared, tiles = (bench.recipe, run.prior), bench.tiles()
        chunk = jax.tree.map(lambda *leaves: np.stack(leaves), *(tiles[i % len(tiles)] for i in range(size)))
        state = over_tiles(LatentOptimiser.begin, shared, chunk, np.zeros((size, 2), np.uint32))
        arguments = jax.device_put((shared, chunk, state, np.full(size, 0.05, np.float32)))
        step = over_tiles.lower(LatentOptimiser.step, *arguments).compile()
        memory = step.memory_analysis()
        allocated = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        (seconds,) = best_seconds(lambda: jax.block_until_ready(step(*arguments)), rounds=5)
        return {"ms a submap": 1000 * seconds / size, "MB": allocated / 1e6}

    rows = [run.row({"submaps at once": size}, cost, size) for size in run.sweep.batch_sizes]
    return rows, chart(rows, "submaps at once", ["ms a submap", "MB"])
