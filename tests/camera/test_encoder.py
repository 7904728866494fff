import jax
import matplotlib.cbook
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from csmap_jax.camera import splat
from csmap_jax.camera.photos import fitted, stacked
from csmap_jax.config.training import load_training_settings
from csmap_jax.data.cameras import lane_poses, simulate_cameras
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError
from csmap_jax.formats.cameras import read_camera_frames
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.geometry.polyline import resample
from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.raster import cell_centres
from csmap_jax.prior.camera_encoder import normalised
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import empty_prior
from csmap_jax.records import Photo
from csmap_jax.training import backbone
from csmap_jax.training.tiles.examples import denoiser_example
from csmap_jax.training.tiles.packing import VectorTile
from csmap_jax.training.tiles.stream import TileSources

SHAPE, CELL = (48, 32), 1.0
SMALL = {"camera__backbone": "small", "camera__width": 8, "camera__views": 2, "denoiser__bev_channels": 4}


def photo_of_mark(rng, mark):
    """A camera at a random pose near the mark. Each pixel's ray is followed to the ground."""
    place = np.r_[mark + rng.uniform(3, 6, 2) * rng.choice([-1, 1], 2), rng.uniform(1.5, 5)]
    towards = np.r_[mark, 0] - place
    turn = Rotation.align_vectors([towards], [[0, 0, 1]])[0] * Rotation.from_euler(
        "zxy", rng.uniform(-1, 1, 3) * [np.pi, 0.1, 0.1]
    )
    intrinsics = np.array([[rng.uniform(120, 200), 0, 165], [0, rng.uniform(120, 200), 130], [0, 0, 1]])
    rows, columns = np.indices((200, 320)) + 0.5
    rays = turn.apply(np.stack([columns, rows, rows**0], -1).reshape(-1, 3) @ np.linalg.inv(intrinsics).T)
    depth = -place[2] / rays[:, 2]
    hit = (depth > 0) & (np.abs(place[:2] + depth[:, None] * rays[:, :2] - mark) < 0.45).all(axis=1)
    image = np.repeat(255 * hit.reshape(200, 320, 1), 3, axis=2).astype(np.uint8)
    return Photo(image, intrinsics, turn.inv().as_matrix() @ np.c_[np.eye(3), -place]), depth[hit].mean()


@pytest.mark.parametrize("seed", range(8))
def test_a_marked_ground_point_lands_in_its_own_cell_from_any_camera(seed):
    rng = np.random.default_rng(seed)
    cell = tuple(rng.integers(SHAPE))
    photo, depth = photo_of_mark(rng, cell_centres(SHAPE, CELL)[cell])
    order = rng.permutation(4)
    cameras = jax.tree.map(lambda part: part[order], stacked([fitted(photo, (96, 192))], 4, (96, 192)))
    sight = splat.project(cameras, splat.pillars(SHAPE, CELL, [0.0]), 2)
    bins = np.geomspace(splat.NEAREST, splat.FARTHEST, 9)

    def cells(metres):
        chances = np.zeros((4, 96, 192, 9), np.float32)
        chances[..., np.abs(np.log(bins / metres)).argmin()] = 1
        return np.asarray(splat.splat(cameras.images / np.float32(255), chances, sight, SHAPE))[..., 0]

    assert np.argwhere(cells(depth) > 0.2).tolist() == [list(cell)]
    assert cells(5 * depth).max() == 0


def test_augmentation_moves_the_extrinsics_with_the_tile():
    changes = {"camera.image": (200, 320), "denoiser.observations": False}
    settings = load_training_settings("camera_tiny", {"prior": changes})
    spec, mark, rng = settings.prior, np.array([9.0, -5.0]), np.random.default_rng(0)
    tile = VectorTile(np.array([mark, mark + 0.05]), np.zeros(2, int), np.ones(2, int))
    sources = TileSources.of_tiles([tile], spec.tile)
    sources.photos = {"train": [lambda _: stacked([photo_of_mark(rng, mark)[0]], 1, (200, 320))._asdict()]}
    draw = jax.jit(jax.vmap(lambda record: denoiser_example(record, spec, settings.denoiser)))
    examples = jax.device_get(draw(sources.records("train", 0, range(6))))
    for example in ({name: rows[row] for name, rows in examples.items()} for row in range(6)):
        weights = example["tile"][..., 1]
        drawn = np.tensordot(weights, cell_centres(SHAPE, CELL), 2) / weights.sum()
        pixel = example["intrinsics"][0] @ example["extrinsics"][0] @ np.r_[drawn, 0, 1]
        assert example["images"][0, int(pixel[1] / pixel[2]), int(pixel[0] / pixel[2]), 0] == 255


def test_absent_cameras_and_the_order_change_nothing_and_gradients_reach_the_backbone(random_prior):
    prior, rng = random_prior(**SMALL), np.random.default_rng(0)
    photos = [fitted(photo_of_mark(rng, mark)[0], (32, 64)) for mark in rng.uniform(-8, 8, (2, 2))]
    pair, padded, none = (stacked(p, n, (32, 64)) for p, n in ((photos, 2), (photos[::-1], 3), ([], 2)))
    padded.images[2], padded.intrinsics[2], padded.extrinsics[2] = 200, *photos[0][1:]

    def bev(prior, cameras):
        return prior.with_cameras(Condition(), jax.tree.map(lambda part: part[None], cameras))[0].bev

    encode = jax.jit(bev)
    np.testing.assert_allclose(encode(prior, padded), encode(prior, pair), atol=1e-4)
    assert np.abs(encode(prior, pair)).max() > 0.1 and not encode(prior, none).any()
    slope = jax.jit(jax.grad(lambda prior: (bev(prior, pair) ** 2).sum()))(prior).camera
    assert np.abs(slope.backbone.embed.kernel[...]).max() > 0
    assert np.abs(slope.lift.kernel[...][:, prior.spec.camera.channels :]).max() > 0  # the depth logits


def test_the_paper_sized_model_lowers_for_tpu_and_cuda_with_its_gradient():
    spec = load_training_settings("camera_paper").prior
    cameras = jax.tree.map(lambda part: part[None], stacked([], 6, spec.camera.image))
    program = jax.jit(jax.value_and_grad(lambda encoder, cameras: encoder(cameras)[0].sum()))
    encoder = empty_prior(spec, mixed=True).camera
    assert jax.export.export(program, platforms=("tpu", "cuda"))(encoder, cameras).platforms == (
        "tpu",
        "cuda",
    )
    assert [x.shape for x in jax.eval_shape(type(encoder).__call__, encoder, cameras)] == [
        (1, 17, 10, 256),
        (1, 272, 160, 6),
    ]


def paint_by_offset(frames, truth, offsets):
    """The mean brightness of dividers 5 to 20 m ahead in the first camera, when moved sideways."""
    points, rows = np.concatenate([resample(line, 0.2) for line in truth.curves("divider")]), []
    for frame in frames:
        image, intrinsics, extrinsics = frame.photos()[0]
        local = to_local(points, frame.pose)
        local = local[(local[:, 0] > 8) & (local[:, 0] < 20) & (np.abs(local[:, 1]) < 2.5)]
        moved = (
            np.c_[local, np.zeros(len(local)), np.ones(len(local))] + np.outer(offsets, [0, 1, 0, 0])[:, None]
        )
        u, v, depth = np.moveaxis(moved @ (intrinsics @ extrinsics).T, -1, 0)
        rows.append(
            ndimage.map_coordinates(
                image[..., 0] * 1.0, [v / depth - 0.5, u / depth - 0.5], order=1, mode="nearest"
            )
        )
    return np.concatenate(rows, axis=1).mean(axis=1)


def test_simulated_paint_lies_on_the_dividers():
    town, offsets = generate_town(0, 200.0), np.linspace(-1, 1, 21)
    frames = simulate_cameras(town, lane_poses(town.curves("centerline"))[::150])
    assert offsets[paint_by_offset(frames, town, offsets).argmax()] == 0


def test_real_paint_lies_on_the_surveyed_dividers(shared):
    frames = [frame for frame in read_camera_frames(shared / "data/cameras") if frame.drive == "scene-0103"]
    truth, offsets = (
        read_hd_map(shared / "data/nuscenes/train/boston-west/truth.geojson"),
        np.linspace(-1.5, 1.5, 31),
    )
    assert len(frames) == 40
    assert abs(offsets[paint_by_offset(frames, truth, offsets).argmax()]) <= 0.5


def test_imagenet_weights_recognise_a_photograph(random_prior):
    try:
        path = backbone.download("timm/resnet18.a1_in1k")
    except CsmapError as error:
        pytest.skip(f"needs the Hugging Face Hub: {error}")
    prior = backbone.with_imagenet_backbone(
        random_prior(**SMALL | {"camera__backbone": "resnet18"}), str(path)
    )
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        image = np.asarray(Image.open(file).resize((224, 256)))
    pooled = prior.camera.backbone.stages(normalised(image[None]))[-1].mean(axis=(0, 1, 2))
    head = safetensors.numpy.load_file(path)
    uniform = 652  # ImageNet's class "military uniform"
    assert uniform in np.argsort(head["fc.weight"] @ np.asarray(pooled) + head["fc.bias"])[-3:]


def test_other_weights_are_refused(random_prior, tmp_path):
    safetensors.numpy.save_file(
        {"conv1.weight": np.zeros((4, 3, 7, 7), np.float32)}, tmp_path / "a.safetensors"
    )
    with pytest.raises(CsmapError, match=r"does not hold a ResNet-18.*bn1"):
        prior = random_prior(**SMALL | {"camera__backbone": "resnet18"})
        backbone.with_imagenet_backbone(prior, str(tmp_path / "a.safetensors"))
