"""`csmap train`."""

import argparse

from csmap_jax.runtime import enable_compile_cache

HELP = (
    "Train or fine-tune a map prior on HD maps. "
    "Presets: finetune, paper, paper_large, tiny, camera, camera_paper, camera_tiny."
)
_MINUTES = "stop at a checkpoint after N minutes; with 0, only prepare the tiles, as DIR/tiles.npz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("maps", nargs="*", metavar="MAPS", help="HD map files, folders or URLs to train on")
    parser.add_argument("--workdir", required=True, metavar="DIR", help="a folder or URL for all results")
    parser.add_argument("--minutes", type=float, metavar="N", help=_MINUTES)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.config.training import load_training_settings

    sources = {"data.sources": args.maps, "data.weights": ()} if args.maps else {}
    settings = load_training_settings(args.config, sources | args.overrides)
    # Only the first host writes JAX's compile cache, which must be in a mounted folder or at gs://.
    shareable = args.workdir.startswith("gs://") or "://" not in args.workdir
    shared = shareable and (settings.hosts.automatic or settings.hosts.count > 1)
    if args.own_process:
        enable_compile_cache(f"{args.workdir}/compile-cache" if shared else None)
    from csmap_jax.pipelines.training import train

    train(args.workdir, config=settings, minutes=args.minutes)
