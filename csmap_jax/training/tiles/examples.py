"""Augments one packed tile and draws it as a training example. All of it runs inside the jitted step."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from csmap_jax.config.prior import PriorSpec, TileSpec
from csmap_jax.config.training import DenoiserTraining
from csmap_jax.prior.dit import VIEW_SUBDIVISION
from csmap_jax.training.tiles.chance import Chance
from csmap_jax.training.tiles.curves import Curves, draw_classes, fill, stroke, turned
from csmap_jax.training.tiles.frames import random_frames
from csmap_jax.training.tiles.observations import corrupted, random_severity
from csmap_jax.training.tiles.packing import GROUPS

Example = dict[str, Array]
Move = Callable[[Float[Array, "n 2"]], Float[Array, "n 2"]]
_IMAGE_DROPOUT = 0.1  # share of the examples that have no images
_CAMERA_DROPOUT = 0.02  # share of single images that are withheld


def autoencoder_example(record: Example, spec: PriorSpec, crop: tuple[int, ...]) -> Example:
    tile, chance = _opened(record, spec.tile)
    tile = _moved(tile, _augmentation(spec.tile, chance))
    if crop != spec.tile.shape:
        # Choosing the class first gives rare ones, such as crossings, their share of the crops.
        points, layer, _ = tile["map"]
        class_luck = chance.uniform(shape=(len(spec.tile.classes),))[layer] * (layer >= 0)
        centre = points[jnp.argmax((class_luck == class_luck.max()) * chance.uniform(shape=layer.shape))]
        angle, shift = chance.either(0.4, chance.uniform(0, 2 * np.pi), 0.0), 4 * chance.normal(1, 2)
        tile = _moved(tile, lambda points: turned(points - centre[None], angle) + shift)
    return _drawn(tile, spec, crop) | {"seed": record["seed"]}


def denoiser_example(record: Example, spec: PriorSpec, settings: DenoiserTraining) -> Example:
    """With cameras, the tile and the extrinsics move together, so that the images still fit.

    An example without images is a prior's ordinary one, which lets the same model serve generative mapping.
    """
    tile, chance = _opened(record, spec.tile)
    example, observed = {"seed": record["seed"]}, ~chance.happens(settings.observation_dropout)
    if spec.camera:
        scale = _mirror(chance) * jnp.exp(chance.uniform(-0.05, 0.05, (1, 2)))
        angle, shift = 0.04 * chance.normal(), chance.uniform(-1.5, 1.5, (1, 2))
        tile = _moved(tile, lambda points: turned(points * scale, angle) + shift)
        axes, rest = turned(record["extrinsics"][..., :2] / scale[None], angle), record["extrinsics"][..., 2:]
        rest = rest.at[..., 1].add(-(axes * shift[None]).sum(axis=-1))
        present = record["present"] & ~chance.happens(_IMAGE_DROPOUT)
        present &= ~chance.happens(_CAMERA_DROPOUT, len(present))
        example |= {name: record[name] for name in ("images", "intrinsics")}
        example |= {"extrinsics": jnp.concatenate([axes, rest], axis=-1), "present": present}
        observed &= ~present.any()
    elif settings.augment:
        tile = _moved(tile, _augmentation(spec.tile, chance))
    example |= _drawn(tile, spec, spec.tile.shape)
    example["sd_map"] = _draw_sd_map(tile["sd_map"], spec.tile, ~chance.happens(settings.sd_dropout), chance)
    if spec.denoiser.observations:
        frames = random_frames([tile["route"], tile["other_route"]], chance, observed)
        copy = corrupted(tile["map"], spec.tile, frames, random_severity(chance), chance)
        padded = jnp.pad(example["known"], ((1, 0), (1, 0)))
        near_known = jax.lax.reduce_window(padded, -np.inf, jax.lax.max, (2, 2))
        finer = near_known.repeat(VIEW_SUBDIVISION, 0).repeat(VIEW_SUBDIVISION, 1)
        example["view"] = frames.view(spec) * finer[..., None]
        example["observed"] = draw_classes(copy, spec.tile, spec.tile.shape)
        if spec.tile.filled:  # The copy's areas are whole, and would show the hidden ground.
            is_line = np.isin(spec.tile.classes, spec.tile.filled, invert=True)
            example["observed"] *= frames.covered(spec.tile)[..., None] | is_line[None, None]
    return example


def _opened(record: Example, spec: TileSpec) -> tuple[dict[str, Curves], Chance]:
    """An example carries its own seed, so it does not depend on how a batch is sharded."""
    key = jax.random.wrap_key_data(record["seed"], impl="threefry2x32")
    return {name: Curves.of_rows(record[name], spec) for name in GROUPS}, Chance(jax.random.fold_in(key, 7))


def _moved(tile: Mapping[str, Curves], move: Move) -> dict[str, Curves]:
    return {name: curves._replace(points=move(curves.points)) for name, curves in tile.items()}


def _mirror(chance: Chance) -> Float[Array, "1 2"]:
    return jnp.where(chance.happens(0.5, 1, 2), -1.0, 1.0)


def _augmentation(spec: TileSpec, chance: Chance) -> Move:
    """Mirrors, stretches, shears, bends and shifts the road, so that few maps give varied examples."""
    scale = _mirror(chance) * jnp.exp(chance.uniform(-1, 1, (1, 2)) * np.array([[0.18, 0.1]], np.float32))
    bend, angle = chance.either(0.35, 0.0025 * jnp.clip(chance.normal(), -3, 3), 0.0), 0.04 * chance.normal()
    shift = chance.uniform(-1, 1, (1, 2)) * np.multiply([spec.size], [0.05, 0.06], dtype=np.float32)
    # These two turn the side streets and respace them, and leave the road itself straight.
    shear, squeeze = chance.either(0.5, chance.uniform(-0.25, 0.25), 0.0), chance.uniform(0, 0.15)
    wave, phase = chance.uniform(0.03, 0.08), chance.uniform(0, 2 * np.pi)

    def move(points: Array) -> Array:
        x, y = (points * scale).T
        x += shear * y + squeeze / wave * (jnp.sin(wave * x + phase) - jnp.sin(phase))
        return turned(jnp.stack([x - bend * x * y, y + bend * x * x / 2], axis=-1), angle) + shift

    return move


def _drawn(tile: Mapping[str, Curves], spec: PriorSpec, shape: tuple[int, ...]) -> Example:
    """The raster, and 1 for the latent cells that lie wholly on known ground."""
    inside, stride = fill(tile["known"], spec.tile, shape, 1), spec.autoencoder.stride
    known = inside.reshape(-1, stride, shape[1] // stride, stride).all(axis=(1, 3))
    return {"tile": draw_classes(tile["map"], spec.tile, shape), "known": known.astype(jnp.float32)}


def _draw_sd_map(
    roads: Curves, spec: TileSpec, given: Bool[Array, ""], chance: Chance
) -> Float[Array, "H W"]:
    """The skeleton, made as inexact as real SD maps: shifted, missing some roads, and sometimes wrong."""
    kept, wrong = given & chance.happens(0.9, len(roads.layer))[roads.ends()[0]], chance.happens(0.08)
    angle = jnp.where(wrong, 0.7, 0.01) * chance.normal()
    points = turned(roads.points, angle) + jnp.where(wrong, 10, 1.5) * chance.normal(1, 2)
    return stroke(roads._replace(points=points).only(kept), spec, spec.shape, 1)[..., 0]
