"""The pure factor graph, and the chunked solver against it, on four submaps that form a loop."""

from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from csmap_jax.config import load_settings
from csmap_jax.generative import submap
from csmap_jax.generative.factor_graph import FactorGraph, consistency_cost, graph_loss, optimise_graph
from csmap_jax.generative.graph_solver import JOINT_STEP_SHARE, as_factor_graph, solve_graph
from csmap_jax.generative.likelihood import Factor
from csmap_jax.generative.optimise import Generator
from csmap_jax.generative.parameterisations import make_parameterisation
from csmap_jax.generative.solver import Problem
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.samplers import Sampler

pytestmark = pytest.mark.usefixtures("quick_compiles")
LOOP = np.array([[0, 1], [1, 2], [2, 3], [0, 3]])
SMALL = {
    "starts": {"count": 3, "least_likelihood": 0.0},
    "sampler": {"steps": 1, "inversion_steps": 1},
    "optimiser": {"bases": 16, "step_size": 0.2},
    "submaps_at_once": 3,  # so that there are two chunks, and the second is padded
}


@pytest.fixture(scope="module")
def prior(random_prior):
    return random_prior()


@pytest.fixture(scope="module")
def poses(prior):
    """The corners of a rectangle. Its sides overlap enough to be edges, and its diagonals do not."""
    corners = 0.75 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * prior.spec.tile.size
    return np.c_[corners, [0.02, -0.03, np.pi + 0.01, 0.04]]


@pytest.fixture(scope="module")
def problems(prior):
    """The last submap has no observations."""
    rng, (rows, columns, _) = np.random.default_rng(0), prior.spec.latent_shape
    made = []
    for number, seen in enumerate([1, 1, 1, 0]):
        target, weight = seen * rng.random((2, *prior.spec.tile.shape, 3), np.float32)
        view = np.full((2 * rows, 2 * columns, 2), seen, np.float32)
        seed = np.array([0, number], np.uint32)
        made.append(Problem(target, Factor(target, weight), view, 0 * target[..., 0], seed))
    return made


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def settings_with(**changes):
    return load_settings({"generative": SMALL}, {"generative": changes}).generative


def test_the_chunked_solver_takes_the_steps_of_the_pure_graph(prior, poses, problems):
    settings, far_away = settings_with(graph={"joint_iterations": 3}), poses + np.array([5e5, 5e6, 0])
    start = solve_graph(prior, far_away, problems, settings_with(graph={"joint_iterations": 0}))
    chunked = solve_graph(prior, far_away, problems, settings)
    generator, searches, graph = as_factor_graph(prior, start, problems, settings)
    assert sorted(graph.edges.tolist()) == sorted(LOOP.tolist())

    size = settings.optimiser.step_size * JOINT_STEP_SHARE
    pure, losses = jax.jit(lambda *given: optimise_graph(*given, iterations=3, step_size=size))(
        generator, searches, graph
    )
    assert losses[-1] < losses[0]
    assert np.linalg.norm(pure.variables - searches.variables, axis=-1).min() > 0.1
    chex.assert_trees_all_close(as_factor_graph(prior, chunked, problems, settings)[1], pure, atol=1e-3)
    tiles = np.stack([estimate.tile for estimate in chunked.estimates.values()])
    cost = jax.jit(consistency_cost, static_argnums=2)(tiles, graph, prior.spec.tile.cell)
    assert chunked.disagreement[-1] == pytest.approx(float(cost), rel=1e-3)
    assert chunked.disagreement[0] == pytest.approx(start.disagreement[0], rel=1e-5)


def test_other_real_valued_settings_and_submap_counts_trace_nothing_new(prior, poses, problems, monkeypatch):
    solve_graph(prior, poses, problems, settings_with())
    chex.clear_trace_counter()
    monkeypatch.setattr(submap, "optimise", chex.assert_max_traces(submap.optimise, n=0))
    changed = settings_with(optimiser={"step_size": 0.1, "momentum": 0.0}, graph={"joint_iterations": 2})
    solve_graph(prior, poses[:2], problems[:2], changed)
    with pytest.raises(AssertionError, match="traced > 0 times"):
        solve_graph(prior, poses, problems, settings_with(optimiser={"iterations": 1}))


def test_only_propagation_makes_a_first_estimate_depend_on_the_neighbours(prior, poses, problems):
    def disagreement(iterations, weight):
        settings = settings_with(optimiser={"iterations": iterations})
        graph = replace(settings.graph, joint_iterations=0, consistency_weight=weight)
        return solve_graph(prior, poses, problems, replace(settings, graph=graph)).disagreement[0] / weight

    default = load_settings().generative.optimiser.iterations
    assert disagreement(default, 100.0) == pytest.approx(disagreement(default, 1e-6), rel=1e-4)
    assert disagreement(3, 100.0) < 0.95 * disagreement(3, 1e-6)


@pytest.mark.parametrize("preset", ["default", "demo"])
def test_the_presets_take_a_gradient_step(prior, poses, problems, preset):
    given = load_settings(preset).generative
    settings = replace(settings_with(optimiser={"iterations": given.optimiser.iterations}), graph=given.graph)
    variables = solve_graph(prior, poses, problems, settings).searches[0].variables
    assert np.linalg.norm(variables[:, 1:], axis=1).min() > 0.01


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
