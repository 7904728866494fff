"""csmap's errors and warnings. The command line prints both without a traceback."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class CsmapError(Exception):
    """A problem that the user can fix. The message names the cause."""


class CsmapWarning(UserWarning):
    """Something was skipped or looks wrong, and the run continued."""


def _issue(message: str) -> None:
    warnings.warn(message, CsmapWarning, stacklevel=4)


_HANDLER: ContextVar[Callable[[str], None]] = ContextVar("handler", default=_issue)


def warn(message: str) -> None:
    _HANDLER.get()(message)


def warn_by_kind(notes: Iterable[tuple[str, Sequence[float] | None]]) -> None:
    """Merges messages that differ only in their numbers. Each may come with the middle of its region."""
    kinds: dict[str, list[tuple[str, Sequence[float] | None]]] = {}
    for note in notes:
        kinds.setdefault(re.sub(r"\d+|s\b", "", note[0]), []).append(note)
    for (message, place), *others in kinds.values():
        more = f", and likewise in {len(others)} more" if others else ""
        warn(
            message
            if place is None
            else f"{message} (in the region around {place[0]:.0f}, {place[1]:.0f}{more})"
        )


@contextmanager
def collected_warnings(*, pass_on: bool = False, prefix: str = "") -> Iterator[list[str]]:
    """Lists this thread's warnings within the block. They are also issued, after `prefix`, if `pass_on`."""
    messages: list[str] = []
    outer = _HANDLER.get()

    def collect(message: str) -> None:
        messages.append(message)
        if pass_on:
            outer(prefix + message)

    token = _HANDLER.set(collect)
    try:
        yield messages
    finally:
        _HANDLER.reset(token)
