"""`csmap map`."""

import argparse
import dataclasses
import posixpath
from contextlib import nullcontext

from csmap_jax.cli.reader_flags import add_place_arguments, add_reader_arguments, reader_config
from csmap_jax.cli.scale_flags import add_scale_arguments
from csmap_jax.config import load_settings
from csmap_jax.process import importing

HELP = "make one vector map from many drives' detections"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="*", metavar="INPUT", help="a file of detections, or a folder of them"
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for map.geojson and map.png")
    parser.add_argument(
        "--method",
        choices=("generative", "latent", "vector", "grid"),
        default="generative",
        help="generative (the default) completes the vector map with the prior; latent is the paper's "
        "optimisation; vector uses no prior; grid is the voting baseline",
    )
    parser.add_argument(
        "--pose-error",
        metavar="auto|METRES",
        help="the poses' error: auto (the default) estimates it, and 0 turns alignment off",
    )
    parser.add_argument("--base-map", metavar="FILE", help="update this HD map, and write changes.geojson")
    parser.add_argument(
        "--decisions",
        metavar="FILE|all",
        help="the changes that a reviewer accepted or rejected, or all safe ones",
    )
    parser.add_argument(
        "--lanes",
        action="store_true",
        help="also write the lane graph: lanes.geojson, lanelet2.osm and map.xodr",
    )
    parser.add_argument(
        "--with-guesses", action="store_true", help="make guessed lanes routable too, for simulation"
    )
    parser.add_argument(
        "--tracks",
        nargs="+",
        action="extend",
        default=[],
        metavar="INPUT",
        help="other vehicles' tracks, for --lanes",
    )
    parser.add_argument(
        "--sd-map", metavar="FILE", help="roads as GeoJSON lines, or an OpenStreetMap extract"
    )
    parser.add_argument(
        "--prior",
        metavar="NAME|DIR",
        help="open (the default), nuscenes (non-commercial), or a folder",
    )
    parser.add_argument("--observed-only", action="store_true", help="leave out the lines that are guesses")
    parser.add_argument("--per-drive", action="store_true", help="map each drive alone, into DIR/<drive>/")
    add_place_arguments(parser)
    add_scale_arguments(parser, "drives").add_argument(
        "--forget",
        nargs="+",
        action="extend",
        default=[],
        metavar="DRIVE",
        help="remove these drives from the state",
    )
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from csmap_jax import workers

    config = reader_config(args)
    if args.own_process and args.beam is None:
        modules = ["pipelines.mapping", "pictures.maps"]
        if args.method == "latent" or (args.method == "generative" and not args.base_map):
            modules += ["generative.mapping", "generative.method"]
        workers.start(load_settings(config).regions.processes, [f"csmap_jax.{name}" for name in modules])

    with importing() if args.own_process else nullcontext():
        from csmap_jax.geometry import polyline
        from csmap_jax.pipelines import mapping

    flags = {field.name: vars(args)[field.name] for field in dataclasses.fields(mapping.Request)}
    results = mapping.run_mapping(**flags | {"config": config})
    for name, result in results.items():
        found = result.map
        for line in result.summary:
            print(f"{name}: {line}" if name else line)
        kilometres = sum(polyline.length(line.points) for line in found.lines) / 1000
        guessed = sum(polyline.length(line.points) for line in found.lines if line.source == "generated")
        note = f", of which {guessed / 1000:.2f} km generated" if guessed else ""
        path = posixpath.join(args.out, name, "map.geojson")  # `out` may be a URL.
        print(f"{path}: {len(found.lines)} lines, {kilometres:.2f} km{note}")
