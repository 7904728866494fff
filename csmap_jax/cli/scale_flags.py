"""The flags for large inputs, which `map` and `lanes` share."""

import argparse


def add_scale_arguments(parser: argparse.ArgumentParser, inputs: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("at scale")
    group.add_argument(
        "--state",
        metavar="DIR",
        help=f"keep the {inputs} here between runs, and recompute only what new ones affect",
    )
    group.add_argument(
        "--beam",
        action="store_const",
        const=(),
        help="run on Apache Beam, which gets every flag that is not csmap's, such as --runner=NAME",
    )
    return group
