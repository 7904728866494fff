"""The settings that every reader is handed, and which cities they keep."""

from collections.abc import Iterable

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.files import FileSettings
from csmap_jax.formats.parsing.values import key


def file_settings(config: ConfigSource) -> FileSettings:
    return FileSettings() if config is None else FileSettings.of(resolve_config(config).files, "files.")


def in_chosen_city(city: str | None, settings: FileSettings) -> bool:
    return not settings.city or city is None or key(city) == key(settings.city)


def one_spelling(cities: Iterable[str | None]) -> dict[str | None, str | None]:
    """One name for the cities that differ only in letter case, whose folders would collide too."""
    names = sorted(filter(None, set(cities)))
    chosen = {name.casefold(): name for name in names}
    return {None: None, **{name: chosen[name.casefold()] for name in names}}
