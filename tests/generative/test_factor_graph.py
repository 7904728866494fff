"""The pure factor graph, and the chunked solver against it, on four submaps that form a loop."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from csmap_jax import LatentOptimiser, Tile
from csmap_jax.generative.chunks import Chunks
from csmap_jax.generative.factor_graph import FactorGraph, consistency_cost, graph_loss, optimise_graph
from csmap_jax.generative.graph_solver import JOINT_STEP_SHARE, solve_graph
from csmap_jax.generative.likelihood import Factor, masked_squared_error
from csmap_jax.generative.optimise import Generator
from csmap_jax.generative.parameterisations import make_parameterisation
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.samplers import Sampler

LOOP = np.array([[0, 1], [1, 2], [2, 3], [0, 3]])
TRACES = []
CHUNKS = Chunks(3)  # so that there are two, and the second is padded


def counted(raster, tile):
    TRACES.append(raster.shape)
    return masked_squared_error(raster, tile)


SMALL = LatentOptimiser(likelihood=counted, sampler=1, iterations=0, joint_iterations=0, step_size=0.4)


@pytest.fixture(scope="module")
def prior(random_prior):
    return random_prior()


@pytest.fixture(scope="module")
def poses(prior):
    """The corners of a rectangle. Its sides overlap enough to be edges, and its diagonals do not."""
    corners = 0.75 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * prior.spec.tile.size
    return np.c_[corners, [0.02, -0.03, np.pi + 0.01, 0.04]]


@pytest.fixture(scope="module")
def tiles(prior):
    """The last submap has no observations."""
    rng, (rows, columns, _) = np.random.default_rng(0), prior.spec.latent_shape
    made = []
    for seen in (1, 1, 1, 0):
        target, weight = seen * rng.random((2, *prior.spec.tile.shape, 3), np.float32)
        view = np.full((2 * rows, 2 * columns, 2), seen, np.float32)
        made.append(Tile(target, target, weight, view, 0 * target[..., 0]))
    return made


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def test_the_chunked_solver_takes_the_steps_of_the_pure_graph(prior, poses, tiles):
    far_away, weights = poses + np.array([5e5, 5e6, 0]), np.full(4, 3.0, np.float32)
    start, chunked = (
        solve_graph(SMALL.replace(joint_iterations=n, consistency_weight=3.0), prior, far_away, tiles, CHUNKS)
        for n in (0, 3)
    )
    states, observed = stacked(start.states), stacked([Factor(tile.target, tile.mask) for tile in tiles])
    graph = FactorGraph(np.float32(poses), observed, LOOP, weights, states.weights)
    size = SMALL.step_size * JOINT_STEP_SHARE
    pure, losses = jax.jit(lambda *given: optimise_graph(*given, iterations=3, step_size=size))(
        SMALL.generator(prior), states.searches, graph
    )
    assert losses[-1] < losses[0]
    assert np.linalg.norm(pure.variables - states.searches.variables, axis=-1).min() > 0.1
    chex.assert_trees_all_close(stacked(chunked.states).searches, pure, atol=1e-3)
    cost = jax.jit(consistency_cost, static_argnums=2)(np.stack(chunked.rasters), graph, prior.spec.tile.cell)
    assert chunked.disagreement[-1] == pytest.approx(float(cost), rel=1e-3)
    assert chunked.disagreement[0] == pytest.approx(start.disagreement[0], rel=1e-5)


def test_other_real_valued_settings_and_submap_counts_trace_nothing_new(prior, poses, tiles):
    solve = SMALL.replace(iterations=1, joint_iterations=1)
    solve_graph(solve, prior, poses, tiles, CHUNKS)
    before = len(TRACES)
    changed = solve.replace(step_size=0.1, momentum=0.0, iterations=2, joint_iterations=2)
    solve_graph(changed, prior, poses[:2], tiles[:2], CHUNKS)
    assert len(TRACES) == before > 0


def test_only_propagation_makes_a_first_estimate_depend_on_the_neighbours(prior, poses, tiles):
    def disagreement(iterations, weight):
        solve = SMALL.replace(iterations=iterations, consistency_weight=weight, step_size=0.1)
        return solve_graph(solve, prior, poses, tiles, CHUNKS).disagreement[0] / weight

    assert disagreement(0, 100.0) == pytest.approx(disagreement(0, 1e-6), rel=1e-4)
    assert disagreement(3, 100.0) < 0.95 * disagreement(3, 1e-6)


def test_a_non_finite_submap_spares_its_batch_and_its_neighbours(prior, poses, tiles):
    broken = tiles[0].replace(initial=tiles[0].initial * np.nan)
    solve = SMALL.replace(iterations=1, joint_iterations=1)
    rasters = solve_graph(solve, prior, poses, [broken, *tiles[1:]], CHUNKS).rasters
    assert np.isnan(rasters[0]).all() and np.isfinite(rasters[1:]).all()


def test_gradients_of_a_loop_and_of_its_solve_match_finite_differences(prior, poses, float64):
    """The loss after two joint steps, in the initial latents, poses, observations and weights."""
    rng, shape = np.random.default_rng(1), prior.spec.latent_shape
    basis = make_parameterisation("basis", shape, bases=8)
    generator = jax.tree.map(np.float64, Generator(prior, Sampler(prior.spec.schedule, 1), basis))
    inputs = {
        "latents": rng.standard_normal((4, 1, *shape)),
        "poses": poses,
        "targets": rng.random((4, *prior.spec.tile.shape, 3)),
        "masks": rng.random((4, *prior.spec.tile.shape, 3)),
        "edge weights": np.array([1.0, 2.0, 0.5, 3.0]),
    }

    @jax.jit
    @jax.value_and_grad
    def final_loss(given):
        observations = Factor(given["targets"], given["masks"])
        graph = FactorGraph(given["poses"], observations, LOOP, given["edge weights"], jnp.ones((4, 1)))
        searches = jax.vmap(jax.vmap(lambda noise: generator.begin(noise, Condition())))(given["latents"])
        return optimise_graph(generator, searches, graph, iterations=3)[1][-1]

    gradient = final_loss(inputs)[1]
    for name, value in inputs.items():
        step = 1e-7 * rng.standard_normal(value.shape)
        ahead, behind = (final_loss(inputs | {name: value + sign * step})[0] for sign in (1, -1))
        assert abs(ahead - behind) > 1e-13, name
        np.testing.assert_allclose(np.sum(gradient[name] * step), (ahead - behind) / 2, 1e-3, err_msg=name)


class TestConsistencyCost(chex.TestCase):
    @chex.variants(with_jit=True, with_device=True)
    def test_constant_tiles_give_the_closed_form_whatever_the_padding(self):
        """Half of each tile overlaps the other, where they differ by 0.5."""
        tiles = np.ones((2, 8, 4, 1), np.float32) * np.float32([0.25, 0.75])[:, None, None, None]
        poses, edges = np.float32([[0, 0, 0], [2, 0, 0]]), np.array([[0, 1], [1, 0]])
        graph = FactorGraph(poses, None, edges, np.float32([3, 0]), None)
        cost = self.variant(lambda tiles, graph: consistency_cost(tiles, graph, 0.5))
        assert cost(tiles, graph) == pytest.approx(3 * 0.5 * 0.5**2)
        with pytest.raises(AssertionError, match="shape"):
            cost(tiles, graph._replace(poses=poses[:1]))


def test_observations_of_the_wrong_shape_are_refused(prior, poses):
    generator = Generator(prior, Sampler(prior.spec.schedule, 1), make_parameterisation("sphere", ()))
    begin = jax.vmap(jax.vmap(lambda noise: generator.begin(noise, Condition())))
    searches = jax.eval_shape(begin, np.zeros((4, 1, *prior.spec.latent_shape), np.float32))
    one_class = np.zeros((4, *prior.spec.tile.shape, 1), np.float32)
    graph = FactorGraph(poses, Factor(one_class, one_class), LOOP, np.ones(4), np.ones((4, 1)))
    with pytest.raises(AssertionError, match="different shapes"):
        jax.eval_shape(graph_loss, generator, searches, graph)
