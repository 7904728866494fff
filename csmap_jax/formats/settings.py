"""Resolves the readers' settings."""

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.files import FileSettings


def file_settings(config: ConfigSource) -> FileSettings:
    """The `files` section of any config. The section itself is accepted too."""
    if config is None or isinstance(config, FileSettings):
        return config or FileSettings()
    return FileSettings.of(resolve_config(config).files, "files.")
