"""The number of Gaussian bases and their seed, with one submap's loss landscape, weights and latent."""

import jax
import jax.numpy as jnp
import numpy as np

from csmap_jax.generative import submap
from csmap_jax.generative.likelihood import masked_error
from csmap_jax.generative.optimise import step_sizes
from csmap_jax.generative.parameterisations import normalise
from csmap_jax.generative.solver import Solver
from experiments.studies.figures import panels, plot
from experiments.studies.methods import REGIONS
from experiments.studies.tiles import Bench

_HISTOGRAM = np.linspace(-4, 4, 33)


def bases(run):
    bench, usual = Bench(run), run.config.csmap.generative.optimiser.bases

    def measure(count, seed):
        changes = {"optimiser": {"bases": count, "basis_seed": seed}}
        return bench.scores(changes) | (_follow(bench, changes) if seed == run.sweep.basis_seeds[0] else {})

    first, *others = run.sweep.basis_seeds
    middle = min(run.sweep.bases, key=lambda count: abs(count - usual))
    variants = [(count, first) for count in run.sweep.bases] + [(middle, seed) for seed in others]
    rows = [run.row({"bases": count, "seed": seed}, measure, count, seed) for count, seed in variants]
    return rows, _figure(rows[: len(run.sweep.bases)], [row for row in rows if row["bases"] == middle])


def _follow(bench, changes):
    """Optimises the bench's first submap again, and records each step."""
    config = bench.settings(changes)
    solver, optimiser = Solver.create(bench.run.prior, config.generative), config.generative.optimiser
    problem = jax.tree.map(lambda leaf: leaf[None], bench.problems(config)[0])
    searches, condition = submap.begin(solver, problem)
    path = [searches.variables[0, 0]]
    for size in step_sizes(optimiser.step_size, optimiser.iterations):
        searches = submap.advance(
            solver, searches, condition, problem.observations, 0 * problem.initial, np.array([size])
        )
        path.append(searches.variables[0, 0])

    def loss_at(variables):
        moved = searches._replace(variables=normalise(variables)[None, None])
        tiles = submap.generate(solver, moved, condition, problem.observations)[1]
        return masked_error(tiles[0, 0], jax.tree.map(lambda leaf: leaf[0], problem.observations))

    # The plane of the path's two main directions.
    steps = np.array(path) - path[0]
    plane = np.linalg.svd(steps, full_matrices=False)[2][:2]
    trail = steps @ plane.T
    ticks = np.linspace(-1.5, 1.5, bench.run.sweep.landscape_points) * np.abs(trail).max()
    latent = np.ravel(solver.generator.parameterisation.latent(path[-1], searches.anchor[0, 0]))
    return {
        "weight on the bases": float(jnp.linalg.norm(path[-1][1:])),
        "excess kurtosis": float(np.mean((latent - latent.mean()) ** 4) / latent.var() ** 2 - 3),
        "ticks": ticks,
        "landscape": [[loss_at(path[0] + np.array([u, v]) @ plane) for u in ticks] for v in ticks],
        "trail": trail,
        "anchor": [variables[0] for variables in path],
        "histogram": np.histogram(latent, _HISTOGRAM, density=True)[0],
    }


def _figure(by_count, by_seed):
    figure, grid = panels(4, max(len(by_count), 4), 3.0, 2.4)
    for axes, region in zip(grid[0], REGIONS, strict=False):
        plot(axes, by_count, "bases", region)
    plot(grid[0, 3], by_seed, "seed", "full")
    for (landscape, weights, histogram), row in zip(grid[1:].T, by_count, strict=False):
        landscape.contourf(row["ticks"], row["ticks"], row["landscape"], 12)
        landscape.plot(*np.transpose(row["trail"]), "w.-", markersize=2)
        landscape.set_title(f"Loss, {row['bases']} bases")
        weights.plot(row["anchor"], label="anchor")
        weights.plot(np.sqrt(np.clip(1 - np.square(row["anchor"]), 0, 1)), label="bases")
        weights.set(xlabel="iteration", ylabel="norm of the weights")
        weights.legend(fontsize=8)
        histogram.stairs(row["histogram"], _HISTOGRAM, fill=True)
        histogram.plot(_HISTOGRAM, np.exp(-(_HISTOGRAM**2) / 2) / np.sqrt(2 * np.pi))
        histogram.set(xlabel="optimised latent")
    for axes in grid.ravel():
        axes.set_visible(axes.has_data())
    return figure
