"""`csmap train`."""

import argparse

HELP = (
    "Train or fine-tune a map prior on HD maps. "
    "Presets: finetune, paper, paper_large, tiny, camera, camera_paper, camera_tiny."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "maps", nargs="*", metavar="MAPS", help="HD map files, folders or URLs, for data.sources"
    )
    parser.add_argument(
        "--workdir", required=True, metavar="DIR", help="a folder or URL for checkpoints, logs and the prior"
    )


def run(args: argparse.Namespace) -> None:
    from csmap_jax.config.training import resolve_training_config
    from csmap_jax.pipelines.training import train

    sources = {"data.sources": args.maps, "data.weights": ()} if args.maps else {}
    train(args.workdir, config=resolve_training_config(args.config, sources | args.overrides))
