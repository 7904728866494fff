"""`csmap map`."""

import argparse
import dataclasses
import posixpath

from csmap_jax import workers
from csmap_jax.cli.reader_flags import add_place_arguments, add_reader_arguments, reader_config
from csmap_jax.cli.scale_flags import add_scale_arguments

HELP = "make one vector map from many drives' detections"
_METHODS = ("generative", "latent", "vector", "grid")
_METHODS_HELP = (
    "generative (the default) completes the vector map with the prior; latent is the paper's optimisation; "
    "vector uses no prior; grid is the voting baseline"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="files of detections, or folders of them")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for map.geojson and map.png")
    parser.add_argument("--method", choices=_METHODS, default="generative", help=_METHODS_HELP)
    parser.add_argument("--pose-error", metavar="auto|METRES", help="default: auto; 0 turns alignment off")
    parser.add_argument("--base-map", metavar="FILE", help="update this HD map, and write changes.geojson")
    parser.add_argument("--decisions", metavar="FILE|all", help="the changes to accept, or all safe ones")
    parser.add_argument("--lanes", action="store_true", help="add lanes.geojson, lanelet2.osm and map.xodr")
    parser.add_argument("--with-guesses", action="store_true", help="make guessed lanes routable too")
    parser.add_argument("--tracks", nargs="+", action="extend", metavar="INPUT", help="traffic, for --lanes")
    parser.add_argument("--sd-map", metavar="FILE", help="roads as GeoJSON, or an OpenStreetMap extract")
    parser.add_argument("--prior", metavar="NAME|DIR", help="open (default), or nuscenes (non-commercial)")
    parser.add_argument("--observed-only", action="store_true", help="leave out the lines that are guesses")
    parser.add_argument("--per-drive", action="store_true", help="map each drive alone, into DIR/<drive>/")
    add_place_arguments(parser)
    group = add_scale_arguments(parser, "drives")
    group.add_argument("--forget", nargs="+", action="extend", metavar="DRIVE", help="remove from the state")
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.pipelines import mapping

    args.config = reader_config(args)
    flags = {field.name: vars(args)[field.name] for field in dataclasses.fields(mapping.Request)}
    request = mapping.Request(**flags)
    if args.own_process and args.beam is None:
        modules = ["csmap_jax.generative.mapping"] * (request.mapping_method in ("generative", "latent"))
        workers.start(request.settings.regions.processes, modules, fork=True)
    for name, result in mapping.carry_out(request).items():
        for line in result.summary:
            print(f"{name}: {line}" if name else line)
        path, kilometres = posixpath.join(args.out, name, "map.geojson"), result.kilometres()
        note = f", of which {kilometres['generated']:.2f} km generated" if "generated" in kilometres else ""
        print(f"{path}: {len(result.map.lines)} lines, {sum(kilometres.values()):.2f} km{note}")
