"""Reports on a prior: how well it reconstructs maps that it has not seen, and what its samples look like.

python -m experiments.prior_report OUT TRUTH... [--prior=DIR] [--count=N]

OUT gets samples.png and samples.npy: unselected samples of the generator that `--method latent` uses.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.image import imsave

from csmap_jax import LatentOptimiser
from csmap_jax.evaluation.prior_metrics import truth_tiles
from csmap_jax.formats.hd_maps import find_hd_maps, read_hd_map
from csmap_jax.pictures.tiles import tile_sheet
from csmap_jax.prior.store import load_prior
from csmap_jax.training.sample_scores import sample_scores


@jax.jit
def reconstruct(prior, tiles):
    return jax.lax.map(lambda tile: prior.decode(prior.encode(tile[None]))[0], tiles)


def reconstruction_iou(prior, maps):
    """In percent. Rasters are cut at 0.5, where the packaged priors' lines are 1.18 m wide."""
    tiles, known = truth_tiles(prior, maps)
    found, true = np.asarray(reconstruct(prior, tiles))[known] > 0.5, tiles[known] > 0.5
    return 100 * (found & true).sum(axis=0) / np.maximum((found | true).sum(axis=0), 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("truth", nargs="+", help="HD maps, or folders of them")
    parser.add_argument("--prior", help="a prior's name or folder")
    parser.add_argument("--count", type=int, default=64, help="samples")
    args = parser.parse_args()
    prior, maps = load_prior(args.prior), map(read_hd_map, find_hd_maps(args.truth))
    iou = reconstruction_iou(prior, [one for one in maps if one.curves("boundary")])  # not a bare lane graph
    print(f"reconstruction: mIoU {iou.mean():.1f}, by class {iou.round(1)}")

    noise = jax.random.normal(jax.random.key(0), (args.count, *prior.spec.latent_shape))
    samples = np.asarray(LatentOptimiser().generate(prior, noise))
    print(
        "samples:",
        *(f"{name} {value:.3g}" for name, value in sample_scores(samples, prior.spec.tile).items()),
    )
    args.out.mkdir(parents=True, exist_ok=True)
    np.save(args.out / "samples.npy", samples)
    imsave(args.out / "samples.png", tile_sheet(samples, 8))


if __name__ == "__main__":
    main()
