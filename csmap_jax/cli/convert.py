"""`csmap convert`."""

import argparse

from csmap_jax.cli.reader_flags import add_place_arguments, add_reader_arguments, reader_config

HELP = "write any detector's results as csmap drives"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a file of detections, or a folder of them"
    )
    parser.add_argument("--out", required=True, help="a .jsonl file, or a folder for one file a drive")
    add_place_arguments(parser)
    add_reader_arguments(parser, tracks=False)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.pipelines.conversion import convert

    config = reader_config(args)
    drives = convert(args.inputs, args.out, poses=args.poses, origin=args.origin, crs=args.crs, config=config)
    print(
        f"Wrote {sum(len(drive.times) for drive in drives)} frame(s) of {len(drives)} drive(s) to {args.out}"
    )
