"""Settings of a process that belongs to csmap: the command line's, or a worker's."""

import ctypes
import gc
import importlib
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from malloc.h
_YOUNG_OBJECTS = 200_000  # new objects between garbage collections
_ORPHAN_SECONDS = 0.5  # within which a worker notices that its parent was killed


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


def set_jax_options(options: Mapping[str, Any]) -> None:
    """Sets them whether or not JAX has been imported, and for the processes that this one starts."""
    for name, value in options.items():
        if value is not None:
            os.environ[name.upper()] = str(value)
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)


def share_accelerators() -> None:
    """Keeps a worker on the CPU, unless JAX_PLATFORMS names a GPU. It then takes only what it needs."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    set_jax_options({"jax_platforms": os.environ.get("JAX_PLATFORMS") or "cpu"})


def become_worker(parent: int) -> None:
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a stopped worker would leak.
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends its workers.
    keep_freed_memory()
    collect_garbage_rarely()


def preload(modules: Sequence[str]) -> None:
    with importing():  # loky collects garbage between tasks.
        for module in modules:
            importlib.import_module(module)


def _end_with(parent: int) -> None:
    """An orphan would keep its memory, and the run's output pipes open. Windows shows no change of parent."""
    while os.name != "posix" or os.getppid() == parent:
        time.sleep(_ORPHAN_SECONDS)
    os._exit(1)
