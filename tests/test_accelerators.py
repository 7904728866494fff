"""Checks that need no accelerator: programs lower for one, and loops make no host transfers."""

import importlib
import pkgutil
from collections import Counter
from contextlib import ExitStack

import jax
import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.config import load_settings
from csmap_jax.config.training import AutoencoderTraining, resolve_training_config
from csmap_jax.data.cameras import simulate_cameras
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.evaluation import prior_metrics
from csmap_jax.generative.chunks import Chunks
from csmap_jax.generative.graph_solver import solve_graph
from csmap_jax.geometry import cdtw, gnc
from csmap_jax.prior.detection import detect_drive
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.samplers import Sampler
from csmap_jax.prior.store import save_prior
from csmap_jax.topology import refinement
from csmap_jax.training import loop
from csmap_jax.training.latents import with_unit_latents
from csmap_jax.training.stages import autoencoder_stage
from csmap_jax.training.tiles.packing import VectorTile
from csmap_jax.training.tiles.stream import TileSources
from experiments import device_check

Jitted = type(jax.jit(abs))
PLATFORMS = ("tpu", "cuda")
QUICK = csmap_jax.LatentOptimiser(starts=2, iterations=1, selection="posterior")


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
    jax.clear_caches()  # A caller that an earlier test traced would not call the programs within it.

    def spy(program, name):
        def call(*arguments, **options):
            if name not in lowered:
                lowered.add(name)
                if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
                    lower(program, *arguments, **options)  # If not, it is lowered within its caller.
            return program(*arguments, **options)

        return call

    # The solver's own compiler options are a CPU's.
    refine = jax.jit(refinement._solve_batch.__wrapped__, static_argnames="backend")
    monkeypatch.setattr(refinement, "_solve_batch", refine)
    for found in pkgutil.walk_packages(csmap_jax.__path__, "csmap_jax."):
        module = importlib.import_module(found.name.removesuffix(".__main__"))
        for name, value in list(vars(module).items()):
            if isinstance(value, Jitted):
                monkeypatch.setattr(
                    module, name, spy(value, programs.setdefault(id(value), f"{found.name}.{name}"))
                )

    prior, curve = random_prior(mixed=True), np.linspace([0.0, 0], [9, 1], 8, dtype=np.float32)
    csmap_jax.map([drive], prior=prior, method=QUICK)
    csmap_jax.map([drive], prior=random_prior(denoiser__raster_head=True))
    csmap_jax.lanes(simulate_tracks(generate_junction(102, "tee"), 0, 20, fault_share=0))
    camera_model = random_prior(camera__backbone="small", camera__width=8, denoiser__bev_channels=4)
    frames = simulate_cameras(generate_town(0, 200.0), np.zeros((1, 3)), (16, 32))
    detect_drive(camera_model, frames, load_settings().detection)
    csmap_jax.map([drive], tmp_path, method="vector", config={"vector.as_published": True})
    csmap_jax.map([drive], base_map=tmp_path / "map.geojson", lanes=True)
    cdtw.cdtw(curve, curve)
    cdtw.align(curve, curve)
    gnc.fit_curve(np.linspace(-1, 1, 8), curve, np.ones(8), 1.0, max_order=2)
    noise = np.zeros((1, *prior.spec.latent_shape), np.float32)
    prior_metrics.sample(prior, Sampler(prior.spec.schedule, 2), noise, Condition())
    prior_metrics.draw_samples(prior, jax.random.key(0), 1, steps=2)
    mark = VectorTile(np.eye(2), np.zeros(2, int), np.ones(2, int))
    records = TileSources.of_tiles([mark], prior.spec.tile).records("train", 0, range(1))
    with_unit_latents(prior, autoencoder_stage(prior.spec, AutoencoderTraining(crop=())), records)
    assert set(programs.values()) == lowered


def test_a_whole_solve_and_its_gradient_lower(random_prior, drive):
    prior = random_prior()
    tile = csmap_jax.observe([drive], prior=prior).tile((0, 0, 0))

    def loss(target):
        return QUICK(prior, tile.replace(target=target), jax.random.key(0)).sum()

    assert lower(jax.jit(jax.value_and_grad(loss)), tile.target).platforms == PLATFORMS


def test_more_iterations_of_latent_optimisation_transfer_nothing_more(random_prior, drive, monkeypatch):
    prior, counts = random_prior(mixed=True), []

    def counted(name, function):
        def call(*arguments):
            counts[-1][name] += 1
            return function(*arguments)

        return call

    area, poses = csmap_jax.observe([drive], prior=prior), np.array([[0.0, 0, 0], [20, 0, 0]])
    tiles = jax.device_get([area.tile(pose) for pose in poses])
    for name in ("device_put", "device_get"):
        monkeypatch.setattr(jax, name, counted(name, getattr(jax, name)))
    for iterations in (1, 5):
        counts.append(Counter())
        with jax.transfer_guard("disallow"):
            solve_graph(QUICK.replace(iterations=iterations), prior, poses, tiles, Chunks())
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


@pytest.mark.slow
def test_the_device_check_runs_and_notices_a_difference(random_prior, tmp_path, capsys):
    save_prior(tmp_path, random_prior(denoiser__raster_head=True))
    device, results = device_check.measure(tmp_path, 2)
    assert device_check.report(device, results, results)
    (loss, rate), (raster, _), (lines, _) = results
    wrong = [(1.1 * loss, rate), (1 - raster, rate), (shapely.transform(lines, lambda xy: xy + 1), rate)]
    assert not device_check.report(device, results, wrong)
    assert capsys.readouterr().out.count("OVER") == 3
