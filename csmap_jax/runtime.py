"""Settings of a whole process. Only a program that owns its process, or a worker, changes them."""

import ctypes
import functools
import gc
import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

_CACHE_BYTES = 2**30
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from malloc.h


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
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**30), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)


@functools.cache
def source_digest() -> str:
    """A hash of the package's source, which keeps results of other versions from being reused."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, jitted, for calls from the host: arrays by position, and static settings by keyword.

    JAX's cache saves compilation but not tracing, which takes longer than mapping a small area. So the
    traced program is exported to the same folder.
    """
    import jax.export

    @functools.cache
    def program(shapes: tuple[Any, ...], **static: Hashable) -> Callable[..., Any]:
        bound, folder = functools.partial(function, **static), _cache_folder()
        if folder is None or not Path(folder).is_dir():
            return jax.jit(bound, compiler_options=_quick_compilation())
        context = (
            source_digest(),
            jax.__version__,
            jax.default_backend(),
            jax.config.values["jax_enable_x64"],
        )
        key = repr((function.__qualname__, shapes, static, context))
        path = Path(folder, "traced", hashlib.sha256(key.encode()).hexdigest())
        data = _read_checked(path)
        if data is None:
            data = bytes(jax.export.export(jax.jit(bound))(*shapes).serialize())
            _write_checked(path, data)
        return jax.jit(jax.export.deserialize(bytearray(data)).call, compiler_options=_quick_compilation())

    @functools.wraps(function)
    def call(*arrays: Any, **static: Hashable) -> Any:
        shapes = tuple(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in map(jax.typeof, arrays))
        return program(shapes, **static)(*arrays)

    return call


@functools.cache
def _quick_compilation() -> dict[str, Any] | None:
    """XLA's older code generator for CPUs compiles many small loops in half the time. JAX 0.12 lacks it."""
    import jax

    if jax.default_backend() != "cpu":
        return None
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options


def _cache_folder() -> str | None:
    return sys.modules["jax"].config.values["jax_compilation_cache_dir"]


def _read_checked(path: Path) -> bytes | None:
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return data[32:]
    return None


def _write_checked(path: Path, data: bytes) -> None:
    with suppress(OSError):  # With a full disk, the next run traces again.
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_bytes(hashlib.sha256(data).digest() + data)
            Path(scratch, path.name).replace(path)
