"""`csmap lanes`."""

import argparse

from csmap_jax.cli.reader_flags import add_reader_arguments, reader_config
from csmap_jax.cli.scale_flags import add_scale_arguments

HELP = "find lane centerlines in vehicle tracks"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="a file of tracks, or a folder of them")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument(
        "--roi",
        metavar="X0,Y0,X1,Y1",
        help="one junction's rectangle, as in --roi=-20,-20,20,20, or LON0,LAT0,LON1,LAT1 for geographic "
        "input (default: every junction that the tracks pass)",
    )
    parser.add_argument("--origin", metavar="LAT,LON", help="where (0, 0) lies; also writes lanelet2.osm")
    parser.add_argument("--crs", help="the projected system of the metres, such as EPSG:32632")
    add_scale_arguments(parser, "tracks")
    add_reader_arguments(parser, detections=False)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.pipelines.lanes import lanes

    config = reader_config(args)
    result = lanes(
        args.inputs,
        args.out,
        roi=args.roi,
        origin=args.origin,
        crs=args.crs,
        state=args.state,
        beam=args.beam,
        config=config,
        progress=args.progress,
    )
    maps = result.values() if isinstance(result, dict) else [result]
    lines = [line for vector_map in maps for line in vector_map.lines]
    too_tight = sum(not line.properties["feasible"] for line in lines)
    note = f" ({too_tight} marked as too tight to drive)" if too_tight else ""
    print(f"Wrote {len(lines)} centerline(s){note} to {args.out}")
