"""The speed benchmark. It prints a table of ratios, each of two things measured in this run.

    python -m experiments.benchmarks [PART ...] [--config.a.b=value ...]

The settings are those of `csmap train`, for the part `training`. `latent` needs the `peers` extra.
Run nothing else meanwhile.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from csmap_jax.cli.main import keep_freed_memory, split_overrides
from csmap_jax.config.training import resolve_training_config
from experiments.benchmarks import growth, mapping
from experiments.benchmarks.figures import HEADER, SHARED
from experiments.benchmarks.processes import command_cost

# Whole processes come first, while this one is still small.
PARTS = ("vector", "generative", "growth", "training", "latent")


def warm_up(work, parts):
    """Fills an empty compile cache, and says what that cost."""
    shutil.rmtree(work / "cache", ignore_errors=True)
    demo = ["demo", "--out", work / "demo"]
    if "generative" in parts:
        print(f"The demo, with an empty compile cache: {command_cost(demo, work / 'cache')}", flush=True)
    small = ["map", growth.prepared(work, 4000) / "new.jsonl", "--out", work / "small"]
    if "generative" in parts:
        command_cost(small, work / "cache")
    command_cost(
        ["map", growth.prepared(work, 4000) / "fleets", "--method=vector", *small[2:]], work / "cache"
    )


def figures(part, args, work, overrides):
    if part in mapping.TARGETS:
        return mapping.measure(part, args.split, work)
    if part == "growth":
        return growth.measure(work, args.frames)
    from experiments.benchmarks import latent_step, training

    keep_freed_memory()
    if part == "latent":
        return latent_step.measure()
    return training.measure(resolve_training_config(args.config, overrides))


def main():
    words, overrides = split_overrides(sys.argv[1:])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)} (default: all)")
    parser.add_argument(
        "--split", type=Path, default=SHARED / "data/nuscenes/val", help="holds <area>/drives"
    )
    parser.add_argument("--frames", type=int, default=100_000, help="in the large simulated cases")
    parser.add_argument("--workdir", type=Path, help="keeps the simulated drives and the maps")
    parser.add_argument("--config", default=str(Path(__file__).parents[2] / "configs/prior_shipped.py"))
    args = parser.parse_args(words)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}")
    parts = [part for part in PARTS if part in (args.parts or PARTS)]
    with tempfile.TemporaryDirectory() as scratch:
        work = args.workdir or Path(scratch)
        if parts[0] in PARTS[:3]:
            warm_up(work, parts)
        print(HEADER, flush=True)
        for part in parts:
            for figure in figures(part, args, work, overrides):
                print(figure, flush=True)


if __name__ == "__main__":
    main()
