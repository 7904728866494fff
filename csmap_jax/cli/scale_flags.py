"""The flags for large inputs, which `map` and `lanes` share."""

import argparse
import sys


def add_scale_arguments(parser: argparse.ArgumentParser, inputs: str) -> argparse._ArgumentGroup:
    group, switch = parser.add_argument_group("at scale"), argparse.BooleanOptionalAction
    add = group.add_argument
    add("--state", metavar="DIR", help=f"keep the {inputs} here, and recompute only what new ones affect")
    add("--beam", action="store_const", const=(), help="run on Apache Beam, with all flags that csmap lacks")
    add("--progress", action=switch, default=sys.stderr.isatty(), help="show bars (default: on a terminal)")
    return group
