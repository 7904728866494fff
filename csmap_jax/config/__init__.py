"""Defaults and named presets. Each module gives its sections' `defaults()` and the `paper()` changes."""

from ml_collections import ConfigDict

from csmap_jax.config import evaluation, files, generative, lanes, regions, simulation, vector
from csmap_jax.config.resolve import ConfigSource, merge, resolve

_MODULES = (files, vector, generative, regions, lanes, evaluation, simulation)


def default_config() -> ConfigDict:
    """The settings of every command but `train`."""
    return ConfigDict({name: part for module in _MODULES for name, part in module.defaults().items()}).lock()


def paper_config() -> ConfigDict:
    """The paper's settings, wherever it states them."""
    config = default_config()
    for module in (vector, generative, lanes):
        merge(config, module.paper())
    return config


def demo_config() -> ConfigDict:
    """The defaults, with fewer starts and no joint step, so that a first run is short."""
    config = default_config()
    config.generative.starts.count = 4
    config.generative.graph.joint_iterations = 0
    return config


def resolve_config(source: ConfigSource = None, overrides: dict[str, object] | None = None) -> ConfigDict:
    """A fresh config from a preset's name, a file or a mapping, then dotted `overrides`."""
    return resolve(source, overrides, {"default": default_config, "demo": demo_config, "paper": paper_config})
