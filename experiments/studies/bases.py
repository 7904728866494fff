"""The number of Gaussian bases and their seed, with one submap's loss landscape, weights and latent."""

import jax
import jax.numpy as jnp
import numpy as np

from csmap_jax import LatentOptimiser
from csmap_jax.evaluation.tile_scores import REGIONS
from csmap_jax.generative.likelihood import masked_squared_error
from csmap_jax.generative.optimise import step_sizes
from csmap_jax.generative.parameterisations import make_parameterisation, normalise
from experiments.studies.figures import panels, plot
from experiments.studies.tiles import Bench

_HISTOGRAM = np.linspace(-4, 4, 33)


def bases(run):
    bench, usual = Bench(run), run.config.csmap.generative.optimiser.bases

    def measure(count, seed):
        basis = make_parameterisation("basis", run.prior.spec.latent_shape, bases=count, seed=seed)
        solve = bench.recipe.replace(parameterisation=basis)
        return bench.scores(solve) | (_follow(bench, solve) if seed == run.sweep.basis_seeds[0] else {})

    first, *others = run.sweep.basis_seeds
    middle = min(run.sweep.bases, key=lambda count: abs(count - usual))
    variants = [(count, first) for count in run.sweep.bases] + [(middle, seed) for seed in others]
    rows = [run.row({"bases": count, "seed": seed}, measure, count, seed) for count, seed in variants]
    return rows, _figure(rows[: len(run.sweep.bases)], [row for row in rows if row["bases"] == middle])


def _follow(bench, solve):
    """Optimises one start of the bench's first submap again, and records each step."""
    solve, prior, tile, key = solve.replace(starts=1), bench.run.prior, bench.tiles()[0], jax.random.key(0)
    step, finish = jax.jit(LatentOptimiser.step), jax.jit(LatentOptimiser.finish)
    state = jax.jit(LatentOptimiser.begin)(solve, prior, tile, key)
    path = [state.searches.variables[0]]
    for size in step_sizes(solve.step_size, solve.iterations):
        state = step(solve, prior, tile, state, size)
        path.append(state.searches.variables[0])

    def loss_at(variables):
        moved = state._replace(searches=state.searches._replace(variables=normalise(variables)[None]))
        return masked_squared_error(finish(solve, prior, tile, moved, key)[0], tile)

    # The plane of the path's two main directions.
    steps = np.array(path) - path[0]
    plane = np.linalg.svd(steps, full_matrices=False)[2][:2]
    trail = steps @ plane.T
    ticks = np.linspace(-1.5, 1.5, bench.run.sweep.landscape_points) * np.abs(trail).max()
    latent = np.ravel(solve.parameterisation.latent(path[-1], state.searches.anchor[0]))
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
