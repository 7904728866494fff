"""Reports on a prior: reconstruction, unselected samples, and how far they are from training tiles.

python -m experiments.prior_report OUT TRUTH... [--prior=DIR] [--steps=N] [--config=TRAINING_CONFIG.py]

TRUTH are HD maps that the prior has not seen. OUT gets samples.png, steered.png, nearest.png, and
unguided.png, which has samples of the deterministic sampler with no guidance.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from absl import flags
from matplotlib.image import imsave

from csmap_jax.config.training import resolve_training_config
from csmap_jax.evaluation.prior_metrics import (
    class_iou,
    draw_samples,
    nearest_distances,
    reconstruct,
    sample,
    truth_tiles,
)
from csmap_jax.formats.hd_maps import find_hd_maps, read_hd_map
from csmap_jax.geometry.raster import draw_lines
from csmap_jax.pictures.tiles import tile_sheet
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.samplers import Sampler
from csmap_jax.prior.store import load_prior
from csmap_jax.training.tiles.cutting import SD_MAP, cut_tiles
from csmap_jax.training.tiles.examples import draw_tile
from csmap_jax.training.tiles.splits import known_area
from csmap_jax.training.tiles.stream import TileSources, stored_tile
from experiments.launch import define_flags, parse_flags

FREE_SAMPLES, SAMPLES, STEPS, SD_GUIDANCE = 64, 16, 25, 2.0


def sd_maps(spec, maps, rng):
    tiles = [tile for hd_map in maps for *_, tile in cut_tiles(hd_map, known_area(hd_map), spec, 200.0)]
    chosen = (tiles[index].segments(SD_MAP) for index in rng.choice(len(tiles), SAMPLES))
    return np.stack(
        [draw_lines(segments + 1.0, spec.shape, spec.cell, spec.line_sigma) for segments in chosen]
    )


def training_tiles(config, spec, folder):
    for records, _ in TileSources(config.data, spec, config.data.folder or folder).splits["train"]:
        tiles = records.map(stored_tile)
        for start in range(0, len(tiles), 128):
            yield np.stack([draw_tile(tiles[i], spec) for i in range(start, min(start + 128, len(tiles)))])


def main():
    args = define_flags(sys.argv, "configs/prior_nuscenes.py")
    flags.DEFINE_string("prior", None, "The prior's name or folder. The default is nuscenes.", args)
    flags.DEFINE_integer("steps", None, "Steps of every sampler, for a quick look.", 2, flag_values=args)
    if len(given := parse_flags(args, sys.argv, __doc__)) < 2:
        sys.exit(__doc__)
    out, truth = Path(given[0]), given[1:]
    out.mkdir(parents=True, exist_ok=True)
    prior, rng = load_prior(args.prior), np.random.default_rng(0)
    spec, maps = prior.spec, [read_hd_map(path) for path in find_hd_maps(truth)]
    maps = [hd_map for hd_map in maps if hd_map.curves("boundary")]  # A lane graph alone gives empty tiles.

    tiles, known = truth_tiles(prior, maps)
    iou = class_iou(np.asarray(reconstruct(prior, tiles)), tiles, known)
    print(f"reconstruction of {len(tiles)} tiles: mIoU {iou.mean():.1f}, by class {iou.round(1)}")

    roads, sampler = sd_maps(spec.tile, maps, rng), Sampler(spec.schedule, args.steps or STEPS)
    keys = jax.random.split(jax.random.key(0), FREE_SAMPLES // SAMPLES)
    steps = {"steps": args.steps} if args.steps else {}
    free = np.concatenate([draw_samples(prior, key, SAMPLES, **steps) for key in keys])
    noise = jax.random.normal(jax.random.key(0), (FREE_SAMPLES // SAMPLES + 1, SAMPLES, *spec.latent_shape))
    plain = np.concatenate([sample(prior, sampler, part, Condition()) for part in noise[1:]])
    steered = np.asarray(sample(prior, sampler, noise[0], Condition(prior.encode_sd_map(roads)), SD_GUIDANCE))
    imsave(out / "samples.png", tile_sheet(free, 8))
    imsave(out / "unguided.png", tile_sheet(plain, 8))
    imsave(out / "steered.png", tile_sheet(steered, shade=roads))
    free = free[:SAMPLES]

    whole = tiles[np.argsort(-known.mean(axis=(1, 2)))[: 4 * SAMPLES : 4]]
    library = training_tiles(resolve_training_config(args.config), spec.tile, out / "tiles")
    distances, nearest = nearest_distances(np.r_[free, whole], library)
    made, real = map(np.median, np.split(distances, [SAMPLES]))
    print("1 - IoU to the nearest training tile, for each free sample:", distances[:SAMPLES].round(2))
    print(f"  median {made:.2f}; for unseen real tiles {real:.2f}")
    imsave(
        out / "nearest.png",
        tile_sheet(np.stack([free, nearest[:SAMPLES]], 1).reshape(-1, *free.shape[1:])),
    )


if __name__ == "__main__":
    main()
