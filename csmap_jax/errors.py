"""csmap's errors and warnings. The command line prints both without a traceback."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class CsmapError(Exception):
    """A problem that the user can fix. The message names the cause."""


class CsmapWarning(UserWarning):
    """Something was skipped or looks wrong, and the run continued."""


_HANDLER: ContextVar[Callable[[str], None]] = ContextVar(
    "handler", default=lambda message: warnings.warn(message, CsmapWarning, stacklevel=4)
)


def warn(message: str) -> None:
    _HANDLER.get()(message)


@contextmanager
def collected_warnings(*, pass_on: bool = False, prefix: str = "") -> Iterator[list[str]]:
    """Lists this thread's warnings within the block. They are also issued, after `prefix`, if `pass_on`."""
    messages, outer = list[str](), _HANDLER.get()

    def collect(message: str) -> None:
        messages.append(message)
        if pass_on:
            outer(prefix + message)

    token = _HANDLER.set(collect)
    try:
        yield messages
    finally:
        _HANDLER.reset(token)


def with_warnings(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """A call's result and its warnings, which `reissued` takes apart in another process."""
    with collected_warnings() as messages:
        return function(*arguments), messages


def reissued(outcome: tuple[Any, list[str]]) -> Any:
    for message in outcome[1]:
        warn(message)
    return outcome[0]
