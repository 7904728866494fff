"""The flags for large inputs, which `map` and `lanes` share."""

import argparse
import sys


def add_scale_arguments(parser: argparse.ArgumentParser, inputs: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("at scale")
    group.add_argument(
        "--state", metavar="DIR", help=f"keep the {inputs}, and redo only what new ones affect"
    )
    group.add_argument("--beam", action="store_const", const=(), help="run on Beam, with all unknown flags")
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=sys.stderr.isatty(),
        help="show bars (default: on a terminal)",
    )
    return group
