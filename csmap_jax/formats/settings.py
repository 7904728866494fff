"""Resolves the readers' settings, and applies their choice of city."""

from collections.abc import Iterable

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.files import FileSettings
from csmap_jax.formats.parsing.values import key


def file_settings(config: ConfigSource) -> FileSettings:
    """The `files` section of any config. The section itself is accepted too."""
    if config is None or isinstance(config, FileSettings):
        return config or FileSettings()
    return FileSettings.of(resolve_config(config).files, "files.")


def in_chosen_city(city: str | None, settings: FileSettings) -> bool:
    return not settings.city or city is None or key(city) == key(settings.city)


def one_spelling(cities: Iterable[str | None]) -> dict[str | None, str | None]:
    """Maps city names that differ only in letter case to one spelling, as their folders would collide."""
    names = sorted(filter(None, set(cities)))
    chosen = {name.casefold(): name for name in names}
    return {None: None, **{name: chosen[name.casefold()] for name in names}}
