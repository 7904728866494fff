"""Crowdsourced HD mapping in JAX. Each command has a function of the same name here."""

import importlib
from typing import Any

# Imported on first use, so that `csmap --help` does not pay for JAX.
_HOME_OF = {
    "CsmapError": "errors",
    "CsmapWarning": "errors",
    "Drive": "records",
    "MapLine": "records",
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
}
# A star import must not shadow Python's own `map` and `eval`.
__all__ = sorted(set(_HOME_OF) - {"map", "eval"})


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOME_OF)
