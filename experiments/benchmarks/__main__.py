"""The speed benchmark. It prints a table of ratios, each of two things measured in this run.

    python -m experiments.benchmarks PART... [--split=FOLDER] [--workdir=FOLDER] [--config.a.b=value ...]

PART is one of vector, generative, growth, crowd, stages, training and latent. The first two need --split.
The settings are those of `csmap train`, for the part `training`. `latent` needs the `peers` extra.
Run nothing else meanwhile.
"""

import sys
import tempfile
from pathlib import Path

from absl import flags

from csmap_jax.config.training import resolve_training_config
from csmap_jax.runtime import keep_freed_memory
from experiments.benchmarks import growth, mapping, stages
from experiments.benchmarks.figures import HEADER
from experiments.benchmarks.processes import ROOT, checked_out
from experiments.launch import define_flags, parse_flags

# Parts that time subprocesses come first, since a child's peak memory starts from its parent's.
PARTS = ("vector", "generative", "growth", "crowd", "stages", "training", "latent")


def figures(part, args, work):
    if part in mapping.TARGETS:
        baseline = args.baseline and checked_out(args.baseline, work / "baseline")
        return mapping.measure(part, Path(args.split), work, baseline, args.rounds)
    if part in ("growth", "crowd"):
        return growth.measure(work, args.frames, fleets=part == "crowd")
    if part == "stages":
        return stages.measure(work)
    from experiments.benchmarks import latent_step, training

    keep_freed_memory()
    if part == "latent":
        return latent_step.measure()
    return training.measure(resolve_training_config(args.config))


def main(argv):
    args = define_flags(argv, str(ROOT / "configs/prior_open.py"))
    flags.DEFINE_string("split", None, "A folder that holds <area>/drives.", args)
    flags.DEFINE_string("baseline", "171c958", "The commit, or checkout, that runs alternate with.", args)
    flags.DEFINE_integer("rounds", 1, "Timed runs of each real area.", flag_values=args)
    flags.DEFINE_integer("frames", 100_000, "Frames in the large simulated cases.", flag_values=args)
    chosen = parse_flags(args, argv, __doc__)
    if not chosen or set(chosen) - set(PARTS):
        sys.exit(f"error: choose parts from {', '.join(PARTS)}")
    if set(chosen) & set(mapping.TARGETS) and not args.split:
        sys.exit("error: the parts vector and generative need --split")
    with tempfile.TemporaryDirectory() as scratch:
        print(HEADER, flush=True)
        for part in (part for part in PARTS if part in chosen):
            for figure in figures(part, args, Path(args.workdir or scratch).absolute()):
                print(figure, flush=True)


if __name__ == "__main__":
    main(sys.argv)
