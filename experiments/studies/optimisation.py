"""Ablations of latent optimisation, and its scaling. Each changes one thing in the paper's recipe."""

import functools

import jax
import numpy as np

from csmap_jax.generative import submap
from csmap_jax.generative.multistart import blend
from csmap_jax.generative.parameterisations import NAMES
from csmap_jax.generative.solver import Solver
from experiments.benchmarks.figures import best_seconds
from experiments.studies.figures import chart
from experiments.studies.methods import REGIONS
from experiments.studies.tiles import Bench, tiles_of


def _sweep(run, x, variants, series=None):
    """`variants` pairs each row's labels with its changes under `generative`."""
    bench = Bench(run)
    rows = [run.row(labels, bench.scores, changes) for labels, changes in variants]
    return rows, chart(rows, x, REGIONS, series)


def initial_map(run):
    return _sweep(
        run, "start", [({"start": name}, {"initial_map": name}) for name in ("random", "grid", "vector")]
    )


def parameterisation(run):
    return _sweep(run, "variables", [({"variables": n}, {"optimiser.parameterisation": n}) for n in NAMES])


def sampler(run):
    settings = [{"solver": solver, "steps": n} for solver in ("dpm", "ddim") for n in run.sweep.sampler_steps]
    return _sweep(run, "steps", [(labels, {"sampler": labels}) for labels in settings], "solver")


def iterations(run):
    """Under the paper's likelihood, and under csmap's own with a denoiser that sees the observations."""
    recipes = {"paper": {}, "conditioned": {"likelihood.target": "vector", "conditioned": True}}
    variants = [
        ({"recipe": name, "iterations": count}, changes | {"optimiser.iterations": count})
        for name, changes in recipes.items()
        for count in run.sweep.iterations
    ]
    return _sweep(run, "iterations", variants, "recipe")


def starts(run):
    """The best start by each score, and csmap's blend of them all, against one start.

    It takes a sixth of the iterations.
    """
    ways = {
        "posterior": {"selection": "posterior"},
        "likelihood": {"selection": "likelihood"},
        "blend": {"selection": "likelihood", "temperature": 1.0},
    }
    bench, short = Bench(run), {"optimiser.iterations": max(run.config.iterations // 6, 1)}

    @functools.lru_cache(maxsize=2)
    def optimised(count):
        return bench.solve(bench.settings(short | {"starts.count": count}))

    def measure(count, way):
        config = bench.settings({"starts": way | {"count": count}})
        tiles = _selected(run.prior, config, bench.problems(config), optimised(count))
        return bench.scores_of(tiles, baseline=tiles_of(optimised(1)))

    rows = [
        run.row({"selection": name, "starts": count}, measure, count, way)
        for count in run.sweep.starts
        for name, way in ways.items()
    ]
    return rows, chart(rows, "starts", REGIONS, "selection")


def _selected(prior, config, problems, solved):
    """The solved submaps' rasters, with their starts weighted again under `config`."""
    solver, tiles = Solver.create(prior, config.generative), []
    for index, own in enumerate(problems):
        state = own, solved.searches[index], solved.conditions[index]
        problem, searches, conditions = jax.tree.map(lambda leaf: leaf[None], state)
        latents, maps = submap.generate(solver, searches, conditions, problem.observations)
        tiles.append(blend(submap.weigh(solver, problem, conditions, latents, maps)[0], maps[0]))
    return np.stack(tiles)


def batch(run):
    """One step's time for each submap, and the memory that XLA allocates for it."""
    bench = Bench(run)

    def cost(size):
        config = bench.settings({})
        solver, problems = Solver.create(run.prior, config.generative), bench.problems(config)
        problem = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(problems[i % len(problems)] for i in range(size))
        )
        searches, condition = submap.begin(solver, problem)
        slope, sizes = np.zeros_like(problem.initial), np.full(size, 0.05, np.float32)
        arguments = jax.device_put((solver, searches, condition, problem.observations, slope, sizes))
        step = submap.advance.lower(*arguments).compile()
        memory = step.memory_analysis()
        megabytes = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        ) / 1e6
        (seconds,) = best_seconds(lambda: jax.block_until_ready(step(*arguments)), rounds=5)
        return {"ms a submap": 1000 * seconds / size, "MB": megabytes}

    rows = [run.row({"submaps at once": size}, cost, size) for size in run.sweep.batch_sizes]
    return rows, chart(rows, "submaps at once", ["ms a submap", "MB"])
