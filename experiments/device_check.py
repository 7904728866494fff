"""Runs a training step, a solve and a map on JAX's default device and on the CPU, and compares them.

python -m experiments.device_check [--batch=N] [--prior=NAME]

It prints each rate and each difference, and exits with 1 if a difference is too large.
"""

import argparse
import os
import sys
import time
from dataclasses import replace
from functools import partial

import jax
import loky
import numpy as np
import shapely

import csmap_jax
from csmap_jax.config.training import load_training_settings
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.prior.model import weights_of
from csmap_jax.prior.store import load_prior
from csmap_jax.training.stages import denoiser_stage
from csmap_jax.training.step import initial_state, train_step
from csmap_jax.training.tiles.cutting import cut_tiles
from csmap_jax.training.tiles.splits import known_area
from csmap_jax.training.tiles.stream import TileSources


def timed(call):
    """The result of a second call, once all is compiled, and its seconds."""
    jax.block_until_ready(call())
    start = time.perf_counter()
    return jax.device_get(call()), time.perf_counter() - start


def training(name, town, drives, batch):
    prior = load_prior(name)
    settings = replace(load_training_settings("finetune").denoiser, batch_size=batch)
    stage, spec = denoiser_stage(prior.spec, settings), prior.spec.tile
    sources = TileSources.of_tiles(
        [tile for *_, tile in cut_tiles(town, known_area(town), spec, 100.0)], spec
    )
    parts = jax.device_put(
        {key: rows[None] for key, rows in sources.records("train", 0, range(batch)).items()}
    )
    weights = {key: weight for key, weight in weights_of(prior).items() if key.startswith(stage.trains)}
    state = jax.jit(partial(initial_state, stage=settings))(weights)
    step = jax.jit(partial(train_step, loss=stage.loss_of_records, stage=settings))
    metrics, seconds = timed(lambda: step(state, prior, parts)[1])
    return np.array([metrics["loss"], metrics["gradient_norm"]]), batch / seconds


def solve(name, town, drives, batch):
    prior = load_prior(name)
    tile = csmap_jax.observe(drives, prior=prior).tile(drives[0].poses[0])
    solver = jax.jit(lambda prior, tile: csmap_jax.LatentOptimiser()(prior, tile, jax.random.key(0)))
    raster, seconds = timed(lambda: solver(prior, tile))
    return raster, 1 / seconds


def mapping(name, town, drives, batch):
    found, seconds = timed(lambda: [line.points for line in csmap_jax.map(drives, prior=name).lines])
    return shapely.MultiLineString(found), sum(len(drive.times) for drive in drives) / seconds


def unmatched_share(first, second):
    return max((a - b.buffer(0.1)).length / a.length for a, b in ((first, second), (second, first)))


# For each: its rate's unit, what is compared and how, and the most that rounding explains.
CHECKS = {
    training: ("tiles/s", "loss and gradient norm", lambda a, b: np.abs(a / b - 1).max(), 0.02),
    # Fifteen steps amplify rounding, so only the mean is compared.
    solve: ("tiles/s", "mean probability of a cell", lambda a, b: np.abs(a - b).mean(), 0.02),
    mapping: ("frames/s", "share of lines over 0.1 m apart", unmatched_share, 0.03),
}


def measure(name, batch):
    town = generate_town(0, 200.0)
    drives = simulate_fleet(town, drives=3, config={"simulation.frames": 20})
    return jax.devices()[0].device_kind, [check(name, town, drives, batch) for check in CHECKS]


def report(device, results, expected):
    """Prints each comparison, and returns whether all passed."""
    failed = False
    for (check, (unit, what, compare, most)), own, other in zip(
        CHECKS.items(), results, expected, strict=True
    ):
        difference = compare(own[0], other[0])
        failed |= not difference <= most
        print(
            f"{check.__name__}: {own[1]:.3g} {unit} on {device}, {other[1]:.3g} on the CPU; {what}: "
            f"difference {difference:.2g}, " + ("within" if difference <= most else "OVER") + f" {most}"
        )
    return not failed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--batch", type=int, default=64, help="tiles in the training step")
    parser.add_argument("--prior", help="a prior's name or folder")
    args = parser.parse_args()
    device, results = measure(args.prior, args.batch)
    with loky.ProcessPoolExecutor(1, env=os.environ | {"JAX_PLATFORMS": "cpu"}) as cpu:
        _, expected = cpu.submit(measure, args.prior, args.batch).result()
    if not report(device, results, expected):
        sys.exit(1)


if __name__ == "__main__":
    main()
