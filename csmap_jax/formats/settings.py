"""What every reader is handed: its settings, and a tally of what it skips."""

from collections import Counter
from collections.abc import Iterable

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.files import FileSettings
from csmap_jax.errors import warn
from csmap_jax.formats.values import key, some


def file_settings(config: ConfigSource) -> FileSettings:
    return FileSettings() if config is None else FileSettings(**resolve_config(config).files.to_dict())


def in_chosen_city(city: str | None, settings: FileSettings) -> bool:
    return not settings.city or city is None or key(city) == key(settings.city)


def one_spelling(cities: Iterable[str | None]) -> dict[str | None, str | None]:
    """One name for the cities that differ only in letter case, whose folders would collide too."""
    names = sorted(filter(None, set(cities)))
    chosen = {name.casefold(): name for name in names}
    return {None: None, **{name: chosen[name.casefold()] for name in names}}


class Skipped:
    """Counts by reason, so that a run gives one warning however much it skips."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._first: dict[str, object] = {}

    def add(self, what: str, where: object, count: int = 1) -> None:
        if count:
            self._counts[what] += int(count)
            self._first.setdefault(what, where)

    def __str__(self) -> str:
        parts = [f"{count} {what} (first: {self._first[what]})" for what, count in self._counts.most_common()]
        return f"skipped {some(parts, 12)}" if parts else ""

    def warn(self) -> None:
        if self._counts:
            warn(str(self))
