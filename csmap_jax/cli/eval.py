"""`csmap eval`."""

import argparse
import inspect
import json

from csmap_jax.cli.reader_flags import add_place_arguments, add_reader_arguments, reader_config

HELP = "score a map, centerlines or a lane graph against the truth"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a GeoJSON file, or a folder that csmap wrote")
    parser.add_argument(
        "--truth", required=True, metavar="PATH", help="an HD map, an area's folder, or a folder of areas"
    )
    parser.add_argument("--drives", nargs="+", default=(), metavar="INPUT", help="what the map was made from")
    parser.add_argument(
        "--tracks", nargs="+", default=(), metavar="INPUT", help="tracks to compare centerlines with"
    )
    parser.add_argument(
        "--protocol", choices=("crowd", "single"), default="crowd", help="single scores in each keyframe"
    )
    parser.add_argument(
        "--world-aligned", action="store_true", help="draw the single protocol in the world's axes"
    )
    parser.add_argument(
        "--no-chamfer", dest="chamfer", action="store_false", help="skip Chamfer AP, the slow part"
    )
    parser.add_argument("--out", metavar="DIR", help="write scores.json here")
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    add_place_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.evaluation.tables import score_tables
    from csmap_jax.pipelines import scoring

    options = {name: getattr(args, name) for name in inspect.signature(scoring.eval).parameters}
    scores = scoring.eval(**options | {"config": reader_config(args)})
    print(json.dumps(scores) if args.json else score_tables(scores))
