"""Settings of how a city is cut into regions. Lengths are in metres."""

from typing import Any

from ml_collections import ConfigDict

from csmap_jax.config.limits import check_ranges


def defaults() -> dict[str, Any]:
    return {
        "regions": {
            "size": 400.0,  # a square's side: smaller ones make a new drive cheaper, and a whole city dearer
            "halo": 32.0,  # what a region also sees on each side; generative mapping adds half a tile
        }
    }


def check(config: ConfigDict) -> None:
    check_ranges(config, {"regions.size": (50, 1e9), "regions.halo": (10, 1000)})
