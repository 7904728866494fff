"""Crowdsourced HD mapping in JAX. A function for each command, and the paper's method as a library."""

import importlib
from typing import Any

# Imported on first use, so that `csmap --help` does not pay for JAX.
_HOME_OF = {
    "CsmapError": "errors",
    "CsmapWarning": "errors",
    "Drive": "records",
    "LatentOptimiser": "generative.latent",
    "MapLine": "records",
    "Tile": "generative.tile",
    "Track": "records",
    "VectorMap": "records",
    "default_config": "config",
    "convert": "pipelines.conversion",
    "demo": "pipelines.demo",
    "detect": "pipelines.detection",
    "eval": "pipelines.scoring",
    "inspect": "pipelines.inspection",
    "lanes": "pipelines.lanes",
    "map": "pipelines.mapping",
    "train": "pipelines.training",
    "benchmark": "pipelines.benchmarking",
    "observe": "pipelines.observing",
    "plot_tile": "evaluation.tile_scores",
    "posterior_mean": "generative.expectation",
    "score_tile": "evaluation.tile_scores",
    "soft_raster": "geometry.soft_raster",
}
# A star import must not shadow Python's own `map` and `eval`.
__all__ = sorted(set(_HOME_OF) - {"map", "eval"})


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOME_OF)
