import json
from dataclasses import replace

import jax
import numpy as np
import pytest
import shapely
from PIL import Image

import csmap_jax
from csmap_jax.cli.main import main
from csmap_jax.config.detection import DetectionSettings
from csmap_jax.config.prior import TileSpec
from csmap_jax.config.training import load_training_settings, resolve_training_config
from csmap_jax.data.cameras import lane_poses
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError, collected_warnings
from csmap_jax.formats.cameras import read_camera_frames
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.geometry.raster import draw_lines
from csmap_jax.prior.detection import trace_samples
from csmap_jax.prior.store import describe_prior, save_prior
from csmap_jax.training.starting import starting_prior
from experiments import camera_report
from tests.camera.download import write_download

TOWN = replace(generate_town(0, 200.0), city="simville")
POSES = lane_poses(TOWN.curves("centerline"))[::400][:4]


@pytest.fixture
def download(tmp_path):
    write_download(tmp_path / "nuscenes", TOWN, POSES)
    return tmp_path / "nuscenes"


def edit_table(download, name, change):
    path = download / "v1.0-mini" / f"{name}.json"
    rows = json.loads(path.read_text())
    change(rows)
    path.write_text(json.dumps(rows))


def test_cameras_are_placed_by_their_own_ego_poses(tmp_path):
    written = write_download(tmp_path, TOWN, POSES)
    for given, read in zip(written, read_camera_frames(tmp_path), strict=True):
        np.testing.assert_allclose(read.pose, given.pose, atol=1e-9)
        for a, b in zip(given.photos(), read.photos(), strict=True):
            jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-9), a, b)


def test_unusable_images_are_named_and_the_other_cameras_are_used(download):
    (download / "samples/0-0.png").unlink()
    (download / "samples/0-1.png").write_bytes((download / "samples/0-1.png").read_bytes()[:200])
    Image.new("RGB", (128, 64)).save(download / "samples/0-2.png")
    full_size = [[1266, 0, 816], [0, 1266, 491], [0, 0, 1]]
    edit_table(download, "calibrated_sensor", lambda rows: rows[3].update(camera_intrinsic=full_size))
    edit_table(download, "calibrated_sensor", lambda rows: rows[4].update(camera_intrinsic=[]))
    with collected_warnings() as messages:
        assert len(read_camera_frames(download)[0].photos()) == 1
    causes = ("missing", "damaged", "128 x 64 pixels", "centre at (816, 491)", "malformed")
    for index, (cause, message) in enumerate(zip(causes, messages, strict=True)):
        assert f"0-{index}.png" in message and cause in message


def test_bad_requests_are_refused_with_the_cause(download, random_prior, tmp_path):
    prior = random_prior()
    for folder, options, cause in (
        (download, {}, "no camera encoder"),
        (download, {"scenes": ["scene-7"]}, "no scene scene-7: it has scene-0001"),
        (download, {"out": tmp_path / "a.csv"}, "must name a .jsonl"),
        (download / "samples", {}, "no nuScenes tables"),
    ):
        with pytest.raises(CsmapError, match=cause):
            csmap_jax.detect(folder, model=prior, **options)
    edit_table(download, "sample_data", lambda rows: rows[0].pop("filename"))
    with pytest.raises(CsmapError, match="lack the field or token 'filename'"):
        read_camera_frames(download)


def test_the_score_is_the_share_of_samples_that_have_the_line():
    tile, samples = TileSpec(shape=(128, 64)), np.zeros((4, 128, 64, 3), np.float32)
    for channel, count, y in ((1, 4, 1.75), (2, 2, -6.25), (0, 1, 9.25)):
        samples[:count, ..., channel] = draw_lines(np.array([[[-40, y], [40, y]]]), tile.shape, 0.5, 0.5)
    found = list(trace_samples(samples, tile, shapely.box(-30, -15, 30, 15), DetectionSettings()))
    assert [(label, score) for label, score, _ in found] == [(1, 1.0), (2, 0.5)]
    assert sorted(found[1][2].tolist()) == [[-30, -6.25], [30, -6.25]]


@pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")
@pytest.mark.slow
def test_a_download_trains_a_model_that_detects_and_serves_as_the_prior(download, tmp_path, capsys):
    write_map(tmp_path / "town.geojson", TOWN)
    data = {"sources": (str(tmp_path / "town.geojson"),), "cameras": str(download), "validation_share": 0.0}
    changes = {"data": data, "autoencoder.steps": 0}
    changes |= dict.fromkeys(("denoiser.steps", "validate_every", "checkpoint_every"), 90)
    csmap_jax.train(tmp_path / "run", config=resolve_training_config("camera_tiny", changes))
    logged = [line.split() for line in capsys.readouterr().err.splitlines() if " camera " in line]
    losses = [float(words[words.index("camera") + 1]) for words in logged]
    # The loss differs by a quarter from batch to batch, which is twice what 30 steps gain.
    assert np.mean(losses[-10:]) < 0.85 * np.mean(losses[:10])
    model, out = str(tmp_path / "run/prior"), tmp_path / "drives.jsonl"
    assert describe_prior(model)["prior"]["camera"]["backbone"] == "small"

    for image in download.glob("samples/1-*"):
        image.unlink()
    assert main(["detect", str(download), "--model", model, "--out", str(out)]) == 0
    assert "the frame at 0.500 s has no usable image" in capsys.readouterr().err
    (drive,) = read_drives(out)
    np.testing.assert_allclose(drive.poses, POSES[[0, 2, 3]], atol=1e-9)
    assert (drive.name, drive.city, drive.ranges[0].tolist()) == (
        "scene-0001",
        "simville",
        [-24, 24, -15, 15],
    )

    fleet = simulate_fleet(TOWN, drives=1, config={"simulation.frames": 4})
    assert csmap_jax.map(fleet, prior=model, method=csmap_jax.LatentOptimiser(starts=1, iterations=1)).lines
    (tmp_path / "short.py").write_text('def get_config(): return {"simulation.frames": 8}')
    small = ["--towns=0", "--drives=1", f"--config={tmp_path / 'short.py'}"]
    camera_report.main(["report", model, *small, f"--workdir={tmp_path}"])
    assert len(capsys.readouterr().out.splitlines()) == 6 and (tmp_path / "camera.png").exists()


def test_cameras_are_added_to_a_trained_prior_without_changing_it(random_prior, tmp_path):
    save_prior(tmp_path, random_prior())
    plain, extended = (
        starting_prior(load_training_settings(name, {"start_from": str(tmp_path)}))[0]
        for name in ("tiny", "camera_tiny")
    )
    noisy = np.random.default_rng(0).standard_normal((1, *plain.spec.latent_shape), np.float32)
    outputs = [
        jax.jit(lambda p: p.clean_predictor()(noisy, jax.numpy.array([500])))(p) for p in (plain, extended)
    ]
    assert plain.camera is None and extended.camera is not None
    np.testing.assert_allclose(*outputs, atol=1e-5)
