"""Settings of a whole process. Only a program that owns its process, or a worker, changes them."""

import ctypes
import functools
import gc
import hashlib
import os
import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

_CACHE_BYTES = 2**30
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from malloc.h
_GLIBC = platform.libc_ver()[0] == "glibc"


def enable_compile_cache(shared: str | None = None) -> None:
    """Keeps compiled programs between runs, unless the user has chosen a JAX cache already.

    They go into the `shared` folder of several hosts, or else into the user's cache, which keeps up to 1 GB.
    """
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    with suppress(OSError, RuntimeError):  # With no home to write in, each run compiles again.
        folder = shared or _trimmed_cache()
        set_jax_options(
            {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0}
        )


def _trimmed_cache() -> str:
    folder, room = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "csmap/xla"), _CACHE_BYTES
    folder.mkdir(parents=True, exist_ok=True)
    for entry in sorted(os.scandir(folder), key=lambda one: -max(one.stat().st_atime, one.stat().st_mtime)):
        room -= entry.stat().st_size
        if room < 0 and entry.is_file():
            Path(entry).unlink()
    return str(folder)


def set_jax_options(options: Mapping[str, Any]) -> None:
    """Sets them whether or not JAX has been imported, and for the processes that this one starts."""
    for name, value in options.items():
        if value is not None:
            os.environ[name.upper()] = str(value)
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)


def keep_freed_memory() -> None:
    """Stops glibc from unmapping scratch memory only to fault it in again, and collects garbage rarely."""
    gc.set_threshold(200_000)  # Searching for cycles would take a tenth of a short run.
    if _GLIBC:
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**30), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def release_freed_memory() -> None:
    """Returns what glibc has kept, since Python's own objects cannot reuse it."""
    if _GLIBC:
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def source_digest() -> str:
    """A hash of the package's source, which keeps results of other versions from being reused."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
