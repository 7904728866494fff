"""What csmap raises and warns with. The command line prints both without a traceback."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class CsmapError(Exception):
    """A fault that the user can put right. The message names the cause."""


class CsmapWarning(UserWarning):
    """Something was skipped or looks wrong, and the run went on."""


def warn(message: str) -> None:
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, CsmapWarning, stacklevel=3)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Holds back what this thread warns of within the block, for the caller to pass on."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
