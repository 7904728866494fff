"""The flags for large inputs, which `map` and `lanes` share."""

import argparse


def add_scale_arguments(parser: argparse.ArgumentParser, inputs: str) -> None:
    group = parser.add_argument_group("at scale")
    group.add_argument(
        "--state",
        metavar="DIR",
        help=f"keep the {inputs} here: the result is of all so far, and only what new ones touch is redone",
    )
    group.add_argument(
        "--beam",
        action="store_const",
        const=(),
        help="run on Apache Beam, and hand it every flag that is not csmap's, such as --runner=NAME",
    )
