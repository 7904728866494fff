"""The former way into mapping, until `experiments/studies/methods.py` calls `csmap_jax.map`."""

import importlib


def map_drives(drives, recipe):  # type: ignore[no-untyped-def]
    return importlib.import_module("csmap_jax").map(drives, **recipe)
