"""`csmap demo`."""

import argparse
import sys

from csmap_jax.config import resolve_config

HELP = "make the lane-level map of a simulated town, and score it (needs no data)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="csmap-demo", metavar="DIR", help="default: %(default)s")
    parser.add_argument("--seed", type=int, help="another town and fleet")


def run(args: argparse.Namespace) -> None:
    from csmap_jax.evaluation.tables import score_tables
    from csmap_jax.pipelines.demo import demo

    seed = {} if args.seed is None else {"simulation.seed": args.seed}
    print("Mapping a simulated town. Some of its drives and tracks have faults.", file=sys.stderr)
    config = resolve_config(args.config or "demo", seed | args.overrides)
    scores = demo(out=args.out, config=config, progress=sys.stderr.isatty())
    print(*scores["summary"], "", score_tables(scores), sep="\n")
    print(f"\nThe report and pictures are in {args.out}")
