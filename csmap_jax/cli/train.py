"""`csmap train`."""

import argparse
from pathlib import Path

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
    parser.add_argument(
        "--minutes",
        type=float,
        metavar="N",
        help="stop at a checkpoint after N minutes; with 0, only prepare the tiles, as DIR/tiles.npz",
    )


def run(args: argparse.Namespace) -> None:
    import jax

    from csmap_jax.config.training import load_training_settings
    from csmap_jax.pipelines.training import train

    sources = {"data.sources": args.maps, "data.weights": ()} if args.maps else {}
    settings = load_training_settings(args.config, sources | args.overrides)
    # Only the first host writes JAX's compile cache, which must be in a mounted folder or at gs://.
    shareable = args.workdir.startswith("gs://") or "://" not in args.workdir
    several_hosts = settings.hosts.automatic or settings.hosts.count > 1
    cache = jax.config.values["jax_compilation_cache_dir"]
    users_own = cache and Path(cache).parts[-2:] != ("csmap", "xla")
    if several_hosts and shareable and not users_own:
        jax.config.update("jax_compilation_cache_dir", f"{args.workdir}/compile-cache")
    train(args.workdir, config=settings, minutes=args.minutes)
