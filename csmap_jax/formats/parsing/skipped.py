"""A tally of what readers skip."""

from collections import Counter

from csmap_jax.errors import warn
from csmap_jax.formats.parsing.values import some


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
