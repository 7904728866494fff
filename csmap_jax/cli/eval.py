"""`csmap eval`."""

import argparse
import json

from csmap_jax.cli.reader_flags import add_reader_arguments, reader_config

HELP = "score a map, centerlines or a lane graph against the truth"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a GeoJSON file, or a folder that csmap wrote")
    parser.add_argument(
        "--truth",
        required=True,
        metavar="PATH",
        help="an HD map in any format that csmap reads, a folder with truth.geojson, or a folder of those",
    )
    parser.add_argument("--drives", nargs="+", default=(), metavar="INPUT", help="what the map was made from")
    parser.add_argument(
        "--tracks", nargs="+", default=(), metavar="INPUT", help="tracks to compare centerlines with"
    )
    parser.add_argument(
        "--protocol",
        choices=("crowd", "single"),
        default="crowd",
        help="crowd: visible, hidden and full area (default); single: in each keyframe",
    )
    parser.add_argument(
        "--world-aligned", action="store_true", help="draw the single protocol in the world's axes"
    )
    parser.add_argument(
        "--no-chamfer", dest="chamfer", action="store_false", help="skip Chamfer AP, the slow part"
    )
    parser.add_argument("--poses", metavar="PATH", help="the poses, for detections that come without")
    parser.add_argument("--origin", metavar="LAT,LON", help="where (0, 0) lies, if some files are in degrees")
    parser.add_argument("--crs", metavar="CRS", help="the projection of the metres, instead of --origin")
    parser.add_argument("--out", metavar="DIR", help="write scores.json here")
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.evaluation.tables import score_tables
    from csmap_jax.pipelines import scoring

    names = (
        "truth",
        "drives",
        "tracks",
        "protocol",
        "world_aligned",
        "chamfer",
        "poses",
        "origin",
        "crs",
        "out",
    )
    scores = scoring.eval(
        args.result, config=reader_config(args), **{name: getattr(args, name) for name in names}
    )
    print(json.dumps(scores) if args.json else score_tables(scores))
