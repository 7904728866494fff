"""`csmap convert`."""

import argparse

from csmap_jax.cli.reader_flags import add_place_arguments, add_reader_arguments, reader_config

HELP = "write a detector's results as csmap drives, or an HD map as GeoJSON, Lanelet2 or OpenDRIVE"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files or folders of detections, or one HD map"
    )
    parser.add_argument(
        "--out",
        required=True,
        help="for drives, a .jsonl file or a folder; for a map, a .geojson, .osm or .xodr file",
    )
    parser.add_argument(
        "--near",
        nargs="+",
        default=(),
        metavar="INPUT",
        help="cut the map to the way of these drives, as their truth",
    )
    add_place_arguments(parser)
    add_reader_arguments(parser, tracks=False)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.pipelines.conversion import convert

    options = {name: getattr(args, name) for name in ("poses", "near", "origin", "crs")}
    found = convert(args.inputs, args.out, config=reader_config(args), **options)
    if isinstance(found, list):
        frames = sum(len(drive.times) for drive in found)
        print(f"Wrote {frames} frame(s) of {len(found)} drive(s) to {args.out}")
    else:
        print(f"Wrote a map of {len(found.lines)} line(s) and {len(found.all_lanes)} lane(s) to {args.out}")
