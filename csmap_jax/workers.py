"""A pool of worker processes that share a run's work. This process works too.

The work is mostly Python and small NumPy calls, so threads would only take turns.
"""

import atexit
import gc
import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from tqdm import tqdm

from csmap_jax import runtime
from csmap_jax.errors import CsmapError, reissued, with_warnings

_MOST_PROCESSES = 8  # by default, since each holds a region and a copy of JAX
_IDLE_SECONDS = 120  # after which a worker that is not a fork ends
_READ_ON_IMPORT = {"OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_JAX_OPTIONS = ("jax_enable_x64", "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
Call = Callable[[], Any]
_pool: Any = None
_count = 0  # of workers


def start(processes: int, modules: Sequence[str] = (), *, fork: bool = False) -> None:
    """Starts or stops workers until there are `processes` with this one. 0 means one for each core.

    New ones import `modules` at once. A program that has no threads yet may `fork` them, which spares them
    all that it has imported.
    """
    global _pool, _count
    how: dict[str, Any] = {"timeout": _IDLE_SECONDS, "env": _READ_ON_IMPORT}
    if fork and sys.platform == "linux" and "jax" not in sys.modules:
        how = {"context": multiprocessing.get_context("fork")}
        os.environ.update(_READ_ON_IMPORT)
        gc.freeze()  # Searching what was imported would copy its pages.
    import loky

    if (wanted := (processes or min(loky.cpu_count(), _MOST_PROCESSES)) - 1) != _count:
        stop()
    if wanted > _count and not multiprocessing.current_process().daemon:  # A daemon can have no children.
        with suppress(OSError):  # Some sandboxes allow no semaphores.
            _pool = loky.ProcessPoolExecutor(
                wanted, initializer=_begin, initargs=(os.getpid(), modules), **how
            )
            _pool.submit(int)  # The first call starts them.
            _count = wanted


@atexit.register  # loky cannot release a pool once Python has begun to unload modules.
def stop() -> None:
    global _pool, _count
    pool, _pool, _count = _pool, None, 0
    if pool is not None:
        pool.shutdown(kill_workers=True)


@contextmanager
def _stopped_by_failure() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        stop()
        if isinstance(error, BrokenExecutor):
            advice = "if memory ran out, use fewer with --config.regions.processes=1"
            raise CsmapError(f"a worker process died: {advice}") from error
        raise


@_stopped_by_failure()
def submit(function: Callable[..., Any], *arguments: Any) -> Call:
    """Starts a call in a worker, and returns what waits for it. Without workers, the call is made then."""
    if not _count:
        return partial(function, *arguments)
    running = _send(partial(function, *arguments))
    return _stopped_by_failure()(lambda: reissued(running.result()))


@_stopped_by_failure()
def share_out(items: Sequence[Any], call: Callable[[Any, bool], Call], done: Callable[..., None]) -> None:
    """Makes each item's `call(item, in_worker)` here or in a worker, and then calls `done(item, result)`."""
    waiting, running = deque(items), dict[Future, Any]()
    while waiting:
        own = waiting.popleft()
        # Until near the end each worker has a second call queued, so it stays busy while this one is.
        while waiting and len(running) < _count * (2 if len(waiting) > _count else 1):
            item = waiting.popleft()
            running[_send(call(item, True))] = item
        done(own, call(own, False)())
        for future in list(filter(Future.done, running)) if waiting else as_completed(running):
            done(running.pop(future), reissued(future.result()))


def _send(call: Call) -> Future:
    options = {name: sys.modules["jax"].config.values[name] for name in _JAX_OPTIONS if "jax" in sys.modules}
    return _pool.submit(_receive, options, call)


def _receive(options: dict[str, Any], call: Call) -> tuple[Any, list[str]]:
    runtime.set_jax_options(options)
    return with_warnings(call)


def _begin(parent: int, modules: Sequence[str]) -> None:
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a stopped worker would leak.
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends its workers.
    runtime.set_jax_options({"jax_platforms": "cpu"})  # Any accelerator is left to the parent.
    runtime.keep_freed_memory()
    for module in modules:
        importlib.import_module(module)
    gc.freeze()  # loky collects garbage between tasks.


def _end_with(parent: int) -> None:
    """An orphan would keep its memory, and the run's output pipes open. Windows shows no change of parent."""
    while os.name != "posix" or os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
