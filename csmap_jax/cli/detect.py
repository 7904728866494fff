"""`csmap detect`."""

import argparse

HELP = "detect map lines in nuScenes' images with a camera model that you trained, and write them as drives"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="NUSCENES_DIR", help="the download, or one of its folders of tables"
    )
    parser.add_argument(
        "--model", required=True, metavar="DIR", help="a camera model: training's WORKDIR/prior"
    )
    parser.add_argument("--out", required=True, metavar="FILE", help="the .jsonl file of drives")
    parser.add_argument("--scenes", nargs="+", default=(), metavar="NAME", help="only these scenes")
    parser.add_argument("--sd-map", metavar="FILE", help="road centre lines, in the metres of the poses")


def run(args: argparse.Namespace) -> None:
    from csmap_jax.config import load_settings
    from csmap_jax.pipelines.detection import detect

    config = load_settings(args.config, args.overrides)
    drives = detect(
        args.folder, args.out, model=args.model, scenes=args.scenes, sd_map=args.sd_map, config=config
    )
    frames, lines = sum(len(drive.times) for drive in drives), sum(len(drive.scores) for drive in drives)
    print(f"Wrote {lines} detection(s) in {frames} frame(s) of {len(drives)} drive(s) to {args.out}")
