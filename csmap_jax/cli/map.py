"""`csmap map`."""

import argparse
import dataclasses
import posixpath

from csmap_jax import workers
from csmap_jax.cli.reader_flags import add_place_arguments, add_reader_arguments, reader_config
from csmap_jax.cli.scale_flags import add_scale_arguments

HELP = "make one vector map from many drives' detections"
_METHODS = (
    "generative (the default) completes the vector map with the prior; latent is the paper's optimisation; "
    "vector uses no prior; grid is the voting baseline"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="*", metavar="INPUT", help="a file of detections, or a folder of them")
    add("--out", required=True, metavar="DIR", help="the folder for map.geojson and map.png")
    add("--method", choices=("generative", "latent", "vector", "grid"), default="generative", help=_METHODS)
    add("--pose-error", metavar="auto|METRES", help="auto (the default) estimates it; 0 turns alignment off")
    add("--base-map", metavar="FILE", help="update this HD map, and write changes.geojson")
    add("--decisions", metavar="FILE|all", help="a reviewer's decisions on the changes, or all safe ones")
    add("--lanes", action="store_true", help="also write lanes.geojson, lanelet2.osm and map.xodr")
    add("--with-guesses", action="store_true", help="make guessed lanes routable too, for simulation")
    add("--tracks", nargs="+", action="extend", metavar="INPUT", help="other vehicles' tracks, for --lanes")
    add("--sd-map", metavar="FILE", help="roads as GeoJSON lines, or an OpenStreetMap extract")
    add("--prior", metavar="NAME|DIR", help="open (the default), nuscenes (non-commercial), or a folder")
    add("--observed-only", action="store_true", help="leave out the lines that are guesses")
    add("--per-drive", action="store_true", help="map each drive alone, into DIR/<drive>/")
    add_place_arguments(parser)
    add = add_scale_arguments(parser, "drives").add_argument
    add("--forget", nargs="+", action="extend", metavar="DRIVE", help="remove these drives from the state")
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
