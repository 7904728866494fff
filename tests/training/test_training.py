"""Real runs of the tiny model, in processes of their own."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time

import fsspec
import jax
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import csmap_jax
from csmap_jax.config.training import resolve_training_config
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError
from csmap_jax.formats.geojson import write_map
from csmap_jax.prior.model import weights_of
from csmap_jax.prior.store import describe_prior, load_prior, save_prior
from csmap_jax.training.losses import autoencoder_loss


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    return tmp_path_factory.mktemp("tiles")


@pytest.fixture(scope="module")
def launch(tiles):
    started = []

    def start(workdir, *settings, devices=1, program=("-m", "csmap_jax")):
        command = [sys.executable, *program, "train", "--config=tiny", f"--workdir={workdir}"]
        command += [f"--config.{setting}" for setting in (f"data.folder={tiles}", *settings)]
        environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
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


def test_a_run_leaves_logs_and_a_prior(reference):
    workdir, curve = reference
    assert len(curve) == 12
    assert np.abs(weights_of(load_prior(workdir / "prior"))["denoiser/head/kernel"]).max() > 0
    events = b"".join(path.read_bytes() for path in (workdir / "logs").glob("events.out.tfevents.*"))
    scalars = ("validation_loss", "train_loss", "learning_rate", "boundary_metres", "boundary_loose_ends")
    for mark in (b"autoencoder/loss", *(f"denoiser/{name}".encode() for name in scalars), b"\x89PNG"):
        assert mark in events


@pytest.mark.slow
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


@pytest.mark.slow
def test_eight_devices_match_one(launch, reference, tmp_path):
    np.testing.assert_allclose(losses(launch(tmp_path, devices=8)), reference[1], rtol=1e-3)


OTHER_INITIAL_WEIGHTS = """
import sys
from csmap_jax.cli.main import main
from csmap_jax.pipelines import training
from csmap_jax.training import starting
initial, scaled = starting.untrained_prior, training.with_unit_latents
starting.untrained_prior = lambda spec, seed, mixed: initial(spec, seed + 1, mixed=mixed)
training.with_unit_latents = lambda prior, stage, records: scaled(
    prior, stage, {name: rows[:1] for name, rows in records.items()}
)
sys.exit(main())
"""


@pytest.mark.slow
def test_two_hosts_with_accumulation_match_one_whatever_the_second_starts_with(launch, reference, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = (
        "hosts.count=2",
        f"hosts.coordinator={address}",
        "autoencoder.accumulation=2",
        "denoiser.accumulation=2",
    )
    first = launch(tmp_path, *shared, "hosts.index=0")
    second = launch(tmp_path, *shared, "hosts.index=1", program=("-c", OTHER_INITIAL_WEIGHTS))
    np.testing.assert_allclose(losses(first), reference[1], rtol=1e-3)
    assert losses(second) == []
    assert any((tmp_path / "compile-cache").iterdir())


def tiny(tiles, **overrides):
    return resolve_training_config("tiny", {"data.folder": str(tiles)} | overrides)


LEAN_INSTALL = """
import sys
for name in "shapely pyproj pyarrow matplotlib PIL tensorflow_datasets grain tensorboardX loky".split():
    sys.modules[name] = None
from csmap_jax.cli.main import main
sys.exit(main([*sys.argv[1:], "--minutes=1e-6"]))
"""


@pytest.mark.slow
def test_prepared_tiles_need_only_the_jax_stack_and_a_timed_run_resumes(launch, reference, tiles, tmp_path):
    csmap_jax.train(tmp_path / "tiles", config=tiny(tiles), minutes=0)
    source = f"data.sources={tmp_path}/tiles/tiles.npz"
    assert losses(launch(tmp_path / "run", source, program=("-c", LEAN_INSTALL))) == reference[1][:1]
    assert describe_prior(tmp_path / "run/prior")["history"][-1]["steps"] == 1
    assert losses(launch(tmp_path / "run", source)) == reference[1][1:]


def test_fine_tuning_refuses_other_classes(tiles, tmp_path):
    other = {"start_from": "open", "prior.tile.classes": ("divider", "stop_line")}
    with pytest.raises(CsmapError, match=r"prior\.tile\.classes is .*stop_line.*the prior open has"):
        csmap_jax.train(tmp_path, config=tiny(tiles, **other))


@pytest.mark.parametrize("name", ["config.json", "prior/prior.json", "tiles.npz"])
def test_a_users_file_in_the_workdir_is_kept(name, tiles, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(CsmapError, match="was not written by csmap"):
        csmap_jax.train(tmp_path, config=tiny(tiles), minutes=0 if name == "tiles.npz" else None)
    assert (tmp_path / name).read_text() == "{}"


@pytest.mark.slow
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


@pytest.mark.parametrize("steps", [8, 0])
def test_a_denoiser_is_not_resumed_on_other_latents(steps, reference, tiles, tmp_path):
    workdir = shutil.copytree(reference[0], tmp_path / "run")
    before = {path: path.read_bytes() for path in workdir.rglob("*") if path.is_file()}
    with pytest.raises(CsmapError, match=f"autoencoder.steps is {steps}, not 6.*another encoder"):
        csmap_jax.train(workdir, config=tiny(tiles, **{"autoencoder.steps": steps}))
    assert before == {path: path.read_bytes() for path in workdir.rglob("*") if path.is_file()}


def test_a_denoiser_is_not_resumed_under_another_priors_encoder(reference, random_prior, tiles, tmp_path):
    workdir = shutil.copytree(reference[0], tmp_path / "run")
    shutil.rmtree(workdir / "autoencoder")
    save_prior(tmp_path / "other", random_prior())
    other = {"autoencoder.steps": 0, "autoencoder_from": str(tmp_path / "other")}
    with pytest.raises(CsmapError, match="another encoder"):
        csmap_jax.train(workdir, config=tiny(tiles, **other))
    assert describe_prior(workdir / "prior") == describe_prior(reference[0] / "prior")


class Bucket(MemoryFileSystem):
    """Stands in for a cloud's object store."""

    protocol = "bucket"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("bucket://"))


@pytest.mark.slow
def test_a_run_at_a_url_learns_and_resumes_from_its_last_whole_checkpoint(
    tiles, tmp_path, monkeypatch, capsys
):
    fsspec.register_implementation("bucket", Bucket, clobber=True)
    monkeypatch.chdir(tmp_path)
    write_map("town.geojson", generate_town(0, 200.0))
    bucket = Bucket()
    bucket.put_file("town.geojson", "/maps/town.geojson")
    stage = {"steps": 60, "learning_rate": 0.01}
    changes = {
        "data.sources": ("bucket://maps",),
        "data.spacing": 40.0,
        "autoencoder": stage,
        "denoiser": stage,
    }
    config = tiny(tiles, **changes, checkpoint_every=20, validate_every=60)

    trained = weights_of(csmap_jax.train("bucket://run", config=config))
    log = capsys.readouterr().err
    for name, share in (("autoencoder", 0.7), ("denoiser", 0.9)):
        curve = [float(loss) for loss in re.findall(rf"^{name} \d+:.* loss (\S+)", log, re.M)]
        assert np.mean(curve[-10:]) < share * np.mean(curve[:10]), name
    assert [path.name for path in tmp_path.iterdir()] == ["town.geojson"]
    assert bucket.ls("/run/denoiser", detail=False) == ["/run/denoiser/40", "/run/denoiser/60"]
    assert bucket.glob("/run/logs/events.out.tfevents.*") and bucket.exists("/run/config.json")

    bucket.rm(["/run/denoiser/60/uploaded", "/run/prior/prior.json"])
    csmap_jax.train("bucket://run", config=config)
    assert re.findall(r"^(\w+ \d+):.* loss ", capsys.readouterr().err, re.M)[0] == "denoiser 41"
    for name, weight in weights_of(load_prior("bucket://run/prior")).items():
        np.testing.assert_array_equal(weight, np.float16(trained[name]))
    with pytest.raises(CsmapError, match="bucket://run/logs is not a prior"):
        load_prior("bucket://run/logs")


def test_a_url_that_cannot_work_is_refused(tmp_path):
    with pytest.raises(CsmapError, match="cannot open nowhere://"):
        csmap_jax.train("nowhere://run", config="tiny")
    with pytest.raises(CsmapError, match="pathlib has shortened"):
        csmap_jax.train(type(tmp_path)("gs://bucket/run"), config="tiny")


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
