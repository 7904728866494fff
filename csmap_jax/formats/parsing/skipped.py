"""A tally of what readers skip or assume."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from csmap_jax.errors import warn
from csmap_jax.formats.parsing.values import some


class Skipped:
    """Counts by reason, so that a run gives one warning however much it skips."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._first: dict[str, object] = {}
        self._notes: dict[str, list[str]] = {}

    def add(self, what: str, where: object, count: int = 1) -> None:
        if count:
            self._counts[what] += int(count)
            self._first.setdefault(what, where)

    def rows(self, what: str, where: Callable[[int], object], chosen: np.ndarray) -> None:
        """Counts the rows of a mask. `where` names the place of one."""
        if chosen.any():
            self.add(what, where(int(chosen.argmax())), chosen.sum())

    def note(self, message: str, where: object) -> None:
        """A warning that is given once, however many files it holds for."""
        self._notes.setdefault(message, []).append(str(where))

    def __str__(self) -> str:
        parts = [f"{count} {what} (first: {self._first[what]})" for what, count in self._counts.most_common()]
        return f"skipped {some(parts, 12)}" if parts else ""

    def warn(self) -> None:
        for message, places in self._notes.items():
            warn(f"{some(places, 1)}: {message}")
        if self._counts:
            warn(str(self))
