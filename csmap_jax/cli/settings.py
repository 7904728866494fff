"""`csmap settings`."""

import argparse

HELP = "list the main settings, or all of a group, with their defaults and meanings"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("prefix", nargs="?", default="", metavar="PREFIX", help="the start of their names")


def run(args: argparse.Namespace) -> None:
    from csmap_jax.config import reference

    print(reference.as_text(args.prefix))
