"""Checks that need no accelerator: programs lower for one, and loops make no host transfers."""

import importlib
import pkgutil
from collections import Counter
from contextlib import ExitStack

import jax
import numpy as np
import pytest

import csmap_jax
from csmap_jax.config import load_settings
from csmap_jax.config.training import resolve_training_config
from csmap_jax.data.cameras import simulate_cameras
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.evaluation import prior_metrics
from csmap_jax.generative import submap
from csmap_jax.generative.graph_solver import solve_graph
from csmap_jax.generative.mapping import generative_map
from csmap_jax.generative.scene import observe_scene
from csmap_jax.generative.solver import Solver
from csmap_jax.geometry import cdtw, gnc
from csmap_jax.prior.detection import detect_drive
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.samplers import Sampler
from csmap_jax.topology import refinement
from csmap_jax.training import loop
from csmap_jax.vector import landmarks

pytestmark = pytest.mark.usefixtures("quick_compiles")
Jitted = type(jax.jit(abs))
PLATFORMS = ("tpu", "cuda")
QUICK = {"starts": {"count": 2, "selection": "posterior"}, "optimiser.iterations": 1}


def lower(program, *arguments, **options):
    """Exporting also refuses any program that calls back to the host."""
    return jax.export.export(program, platforms=PLATFORMS)(*arguments, **options)


@pytest.fixture(scope="module")
def drive(drive_of, frames_along):
    return drive_of(frames_along([(0, 0), (20, 0)], [("divider", [(-10, 2), (30, 2)])]))


@pytest.mark.slow
def test_every_program_of_the_package_lowers_for_tpu_and_cuda(random_prior, drive, monkeypatch, tmp_path):
    """Each is lowered with the arguments that a real run first gives it."""
    programs, lowered = {}, set()

    def spy(program, name):
        def call(*arguments, **options):
            if name not in lowered:
                lowered.add(name)
                if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
                    lower(program, *arguments, **options)  # If not, it is lowered within its caller.
            return program(*arguments, **options)

        return call

    for found in pkgutil.walk_packages(csmap_jax.__path__, "csmap_jax."):
        module = importlib.import_module(found.name.removesuffix(".__main__"))
        for name, value in list(vars(module).items()):
            if isinstance(value, Jitted):
                monkeypatch.setattr(
                    module, name, spy(value, programs.setdefault(id(value), f"{found.name}.{name}"))
                )

    for module, name, function, static in (
        (landmarks, "_propagate", landmarks.propagate, ()),
        (landmarks, "_fit_curves", landmarks.fit_curves, "max_order"),
        (refinement, "_solve_batch", refinement._solve_batch.__wrapped__, ("structure", "backend")),
    ):
        jitted = jax.jit(function, static_argnames=static)
        monkeypatch.setattr(module, name, spy(jitted, programs.setdefault(id(jitted), name)))
    prior, curve = random_prior(mixed=True), np.linspace([0.0, 0], [9, 1], 8, dtype=np.float32)
    generative_map([drive], prior, load_settings({"generative": QUICK}))
    generative_map([drive], random_prior(denoiser__raster_head=True), load_settings())
    csmap_jax.lanes(simulate_tracks(generate_junction(102, "tee"), 0, 20, fault_share=0))
    camera_model = random_prior(camera__backbone="small", camera__width=8, denoiser__bev_channels=4)
    frames = simulate_cameras(generate_town(0, 200.0), np.zeros((1, 3)), (16, 32))
    detect_drive(camera_model, frames, load_settings().detection)
    csmap_jax.map([drive], tmp_path, method="vector")
    csmap_jax.map([drive], base_map=tmp_path / "map.geojson", lanes=True)
    cdtw.cdtw(curve, curve)
    cdtw.align(curve, curve)
    gnc.fit_curve(np.linspace(-1, 1, 8), curve, np.ones(8), 1.0, max_order=2)
    noise = np.zeros((1, *prior.spec.latent_shape), np.float32)
    prior_metrics.reconstruct(
        prior, prior_metrics.sample(prior, Sampler(prior.spec.schedule, 2), noise, Condition())
    )
    prior_metrics.draw_samples(prior, jax.random.key(0), 1, steps=2)
    assert set(programs.values()) == lowered


@pytest.mark.parametrize(
    "changes", [{"optimiser": {"method": "guidance", "guidance_steps": 2}}, {"sampler.remat": True}]
)
def test_the_other_recipes_lower_too(changes, random_prior, drive):
    prior, config = random_prior(), load_settings({"generative": QUICK | changes})
    solver = Solver.create(prior, config.generative)
    problem = observe_scene([drive], prior.spec, config).problem(np.zeros(3), 0, config.generative)
    problem = jax.tree.map(lambda leaf: leaf[None], problem)
    state = (solver, *jax.eval_shape(submap.begin, solver, problem), problem.observations)
    assert lower(submap.generate, *state).platforms == PLATFORMS
    assert lower(submap.advance, *state, problem.initial, np.ones(1, np.float32)).platforms == PLATFORMS


def test_more_iterations_of_latent_optimisation_transfer_nothing_more(random_prior, drive, monkeypatch):
    prior, counts = random_prior(mixed=True), []

    def counted(name, function):
        def call(*arguments):
            counts[-1][name] += 1
            return function(*arguments)

        return call

    configs = [load_settings({"generative": QUICK | {"optimiser.iterations": count}}) for count in (1, 5)]
    scene, poses = observe_scene([drive], prior.spec, configs[0]), np.array([[0.0, 0, 0], [20, 0, 0]])
    problems = [scene.problem(pose, number, configs[0].generative) for number, pose in enumerate(poses)]
    for name in ("device_put", "device_get"):
        monkeypatch.setattr(jax, name, counted(name, getattr(jax, name)))
    for config in configs:
        counts.append(Counter())
        with jax.transfer_guard("disallow"):
            solve_graph(prior, poses, problems, config.generative)
    assert counts[0]["device_put"] > 0 and counts[1] == counts[0]


@pytest.mark.slow
def test_training_lowers_and_its_loop_makes_no_implicit_transfer(tmp_path, monkeypatch):
    steps, lowered = 4, []

    def guarded(*arguments, batches=loop.batches, **options):
        """From the second batch, once all is compiled, until the last, which is followed by saving."""
        with ExitStack() as guard:
            for number, batch in enumerate(batches(*arguments, **options)):
                if number == 1:
                    guard.enter_context(jax.transfer_guard("disallow"))
                if number == steps - 1:
                    guard.close()
                yield batch

    def jit(function, jit=jax.jit, **options):
        program = jit(function, **options)

        def call(*arguments):
            if program not in lowered and not any(
                isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)
            ):
                lowered.append(program)
                lower(program, *arguments)
            return program(*arguments)

        return call

    class Jax:
        def __getattr__(self, name):
            return jit if name == "jit" else getattr(jax, name)

    monkeypatch.setattr(loop, "batches", guarded)
    monkeypatch.setattr(loop, "jax", Jax())
    rarely = dict.fromkeys(("log_every", "checkpoint_every", "validate_every"), 99)
    stages = {name: {"steps": steps, "optimiser": "muon"} for name in ("autoencoder", "denoiser")}
    csmap_jax.train(
        tmp_path, config=resolve_training_config("tiny", rarely | stages | {"mixed_precision": True})
    )
    assert len(lowered) == 7  # each network's first state, step and validation, and the free samples
