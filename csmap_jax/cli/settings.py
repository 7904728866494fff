"""`csmap settings`."""

import argparse

HELP = "list the main settings, or all of a group, with their defaults and meanings"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group()
    which.add_argument("prefix", nargs="?", default="", metavar="PREFIX", help="the start of their names")
    which.add_argument("--markdown", action="store_true", help="print the whole reference page")


def run(args: argparse.Namespace) -> None:
    from csmap_jax.config import reference

    print(reference.as_markdown().rstrip() if args.markdown else reference.as_text(args.prefix))
