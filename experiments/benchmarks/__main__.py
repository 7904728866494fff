"""The speed benchmark. It prints a table of ratios, each of two things measured in this run.

    python -m experiments.benchmarks [PART ...] [--config.a.b=value ...]

PART is one of vector, generative, demo, growth, stages, tracks, training and latent. The default is all.
The settings are those of `csmap train`, for the part `training`. `latent` needs the `peers` extra.
Run nothing else meanwhile.
"""

import sys
import tempfile
from pathlib import Path

from absl import flags

from csmap_jax.config.training import resolve_training_config
from csmap_jax.process import keep_freed_memory
from experiments.benchmarks import growth, mapping, stages
from experiments.benchmarks.figures import HEADER
from experiments.benchmarks.processes import checked_out
from experiments.launch import define_flags, parse_flags
from experiments.shared_tools import SHARED

# Parts that time subprocesses come first, since a child's peak memory starts from its parent's.
PARTS = ("vector", "generative", "demo", "growth", "stages", "tracks", "training", "latent")


def figures(part, args, work, baseline):
    if part in mapping.TARGETS:
        return mapping.measure(part, Path(args.split), work, baseline)
    if part == "demo":
        return mapping.first_run(work, baseline)
    if part == "growth":
        return growth.measure(work, args.frames)
    if part in ("stages", "tracks"):
        return stages.by_area(work) if part == "stages" else stages.by_tracks()
    from experiments.benchmarks import latent_step, training

    keep_freed_memory()
    if part == "latent":
        return latent_step.measure()
    return training.measure(resolve_training_config(args.config))


def main(argv):
    args = define_flags(argv, str(Path(__file__).parents[2] / "configs/prior_open.py"))
    flags.DEFINE_string("split", str(SHARED / "data/nuscenes/val"), "Holds <area>/drives.", args)
    flags.DEFINE_string("baseline", "791dcd9", "The commit that runs alternate with: version 0.1.0.", args)
    flags.DEFINE_integer("frames", 100_000, "Frames in the large simulated cases.", flag_values=args)
    chosen = parse_flags(args, argv, __doc__)
    if unknown := set(chosen) - set(PARTS):
        sys.exit(f"error: unknown part {min(unknown)}: choose from {', '.join(PARTS)}")
    parts = [part for part in PARTS if part in (chosen or PARTS)]
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(args.workdir or scratch).absolute()
        compared = args.baseline and parts[0] in PARTS[:3]
        baseline = checked_out(args.baseline, work / "baseline") if compared else None
        print(HEADER, flush=True)
        for part in parts:
            for figure in figures(part, args, work, baseline):
                print(figure, flush=True)


if __name__ == "__main__":
    main(sys.argv)
