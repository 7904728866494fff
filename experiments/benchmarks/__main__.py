"""The speed benchmark. It prints a table of ratios, each of two things measured in this run.

    python -m experiments.benchmarks [PART ...] [--config.a.b=value ...]

PART is one of vector, generative, growth, training and latent; the default is all of them.
The settings are those of `csmap train`, for the part `training`. `latent` needs the `peers` extra.
Run nothing else meanwhile.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from absl import flags

from csmap_jax.process import keep_freed_memory
from csmap_jax.config.training import resolve_training_config
from experiments.benchmarks import growth, mapping
from experiments.benchmarks.figures import HEADER
from experiments.benchmarks.processes import command_cost
from experiments.launch import define_flags, parse_flags
from experiments.shared_tools import SHARED

# Parts that time subprocesses come first, since a child's peak memory starts from its parent's.
PARTS = ("vector", "generative", "growth", "training", "latent")


def warm_up(work, parts):
    """Fills an empty compile cache, and prints the time that it took."""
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


def figures(part, args, work):
    if part in mapping.TARGETS:
        return mapping.measure(part, Path(args.split), work)
    if part == "growth":
        return growth.measure(work, args.frames)
    from experiments.benchmarks import latent_step, training

    keep_freed_memory()
    if part == "latent":
        return latent_step.measure()
    return training.measure(resolve_training_config(args.config))


def main(argv):
    args = define_flags(argv, str(Path(__file__).parents[2] / "configs/prior_shipped.py"))
    flags.DEFINE_string("split", str(SHARED / "data/nuscenes/val"), "Holds <area>/drives.", args)
    flags.DEFINE_integer("frames", 100_000, "Frames in the large simulated cases.", flag_values=args)
    chosen = parse_flags(args, argv, __doc__)
    if unknown := set(chosen) - set(PARTS):
        sys.exit(f"error: unknown part {min(unknown)}: choose from {', '.join(PARTS)}")
    parts = [part for part in PARTS if part in (chosen or PARTS)]
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(args.workdir or scratch)
        if parts[0] in PARTS[:3]:
            warm_up(work, parts)
        print(HEADER, flush=True)
        for part in parts:
            for figure in figures(part, args, work):
                print(figure, flush=True)


if __name__ == "__main__":
    main(sys.argv)
