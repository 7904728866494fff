"""Settings of a process that belongs to csmap: the command line's, or a worker's."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from malloc.h
_YOUNG_OBJECTS = 200_000  # new objects between garbage collections


def keep_freed_memory() -> None:
    """Stops glibc from unmapping XLA's scratch memory after each call, only to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**30), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def collect_garbage_rarely() -> None:
    """Searching the libraries' objects for cycles would take a tenth of a short run."""
    gc.set_threshold(_YOUNG_OBJECTS)


@contextmanager
def importing() -> Iterator[None]:
    """Exempts what the block makes from garbage collection, since modules live as long as the process."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
