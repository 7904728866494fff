"""Real runs of the tiny model, in processes of their own."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import csmap_jax
from csmap_jax.config.training import resolve_training_config
from csmap_jax.errors import CsmapError
from csmap_jax.prior.model import weights_of
from csmap_jax.prior.store import load_prior
from csmap_jax.training.losses import autoencoder_loss


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    return tmp_path_factory.mktemp("tiles")


@pytest.fixture(scope="module")
def launch(tiles):
    started = []

    def start(workdir, *settings, devices=1):
        command = [sys.executable, "-m", "csmap_jax", "train", "--config=tiny", f"--workdir={workdir}"]
        command += [f"--config.{setting}" for setting in (f"data.folder={tiles}", *settings)]
        environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        # Six steps take no time: it is all compiling.
        environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
        started.append(subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()


def losses(process):
    log = process.communicate(timeout=600)[1]
    assert process.returncode == 0, log
    return [float(loss) for loss in re.findall(r"^(?:autoencoder|denoiser) \d+:.* loss (\S+)", log, re.M)]


@pytest.fixture(scope="module")
def reference(launch, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("reference")
    return workdir, losses(launch(workdir))


def test_a_run_learns_and_leaves_logs_and_a_prior(reference):
    workdir, curve = reference
    assert len(curve) == 12
    assert np.abs(weights_of(load_prior(workdir / "prior"))["denoiser/head/kernel"]).max() > 0
    events = b"".join(path.read_bytes() for path in (workdir / "logs").glob("events.out.tfevents.*"))
    for mark in (b"autoencoder/loss", b"denoiser/validation_loss", b"denoiser/train_loss", b"\x89PNG"):
        assert mark in events


def test_a_run_killed_while_saving_ends_with_the_same_weights(launch, reference, tmp_path):
    for stage in ("autoencoder", "denoiser"):
        process = launch(tmp_path)
        while not list((tmp_path / stage).glob("[46].orbax-checkpoint-tmp*")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.001)
        process.send_signal(signal.SIGKILL)
        process.communicate()
    assert len(losses(launch(tmp_path))) < 6
    weights = "prior/weights.safetensors"
    assert (tmp_path / weights).read_bytes() == (reference[0] / weights).read_bytes()


def test_eight_devices_match_one(launch, reference, tmp_path):
    np.testing.assert_allclose(losses(launch(tmp_path, devices=8)), reference[1], rtol=1e-3)


def test_two_processes_with_accumulation_match_one(launch, reference, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = (
        "hosts.count=2",
        f"hosts.coordinator={address}",
        "autoencoder.accumulation=2",
        "denoiser.accumulation=2",
    )
    first, second = (launch(tmp_path, *shared, f"hosts.index={index}") for index in (0, 1))
    np.testing.assert_allclose(losses(first), reference[1], rtol=1e-3)
    assert losses(second) == []


def tiny(tiles, **overrides):
    return resolve_training_config("tiny", {"data.folder": str(tiles)} | overrides)


def test_fine_tuning_keeps_the_autoencoder_and_a_blow_up_keeps_the_checkpoint(reference, tiles, tmp_path):
    start = {"start_from": str(reference[0] / "prior"), "autoencoder.steps": 0, "denoiser.steps": 2}
    before, after = (
        weights_of(load_prior(start["start_from"])),
        weights_of(csmap_jax.train(tmp_path, config=tiny(tiles, **start))),
    )
    changed = {name.partition("/")[0] for name in before if not np.array_equal(before[name], after[name])}
    assert changed == {"denoiser"}
    assert [run["steps"] for run in json.loads((tmp_path / "prior/prior.json").read_text())["history"]] == [
        6,
        6,
        2,
    ]
    with pytest.raises(CsmapError, match=r"non-finite.*step 2 is kept"):
        csmap_jax.train(
            tmp_path, config=tiny(tiles, **start | {"denoiser.steps": 6, "denoiser.learning_rate": 1e30})
        )
    assert [path.name for path in (tmp_path / "denoiser").iterdir()] == ["2"]


def test_a_workdir_of_another_model_is_refused(reference, tiles):
    with pytest.raises(CsmapError, match="other `prior` settings"):
        csmap_jax.train(reference[0], config=tiny(tiles, **{"prior.tile.cell": 0.9}))


def test_unknown_ground_has_no_loss(random_prior):
    batch = {"tile": np.ones((1, 48, 32, 3), np.float32), "seed": np.zeros((1, 2), np.uint32)}
    loss = jax.jit(
        lambda prior, known: autoencoder_loss(prior, batch | {"known": known}, kl_weight=1.0)["loss"]
    )
    assert (
        loss(random_prior(), np.zeros((1, 6, 4), np.float32))
        == 0
        < loss(random_prior(), np.ones((1, 6, 4), np.float32))
    )
