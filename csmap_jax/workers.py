"""A pool of worker processes that share a run's work. This process works too.

The work is mostly Python and small NumPy calls, so threads would only take turns.
"""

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
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

from csmap_jax import runtime
from csmap_jax.errors import CsmapError, reissued, with_warnings

_MOST_PROCESSES = 8  # by default, since each holds a region and a copy of JAX
_IDLE_SECONDS = 120  # after which a worker that is not a fork ends
_READ_ON_IMPORT = {"OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_JAX_OPTIONS = ("jax_enable_x64", "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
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
            _pool.submit(int)
            _count = wanted


def stop() -> None:
    global _count
    running, _count = _count, 0
    if running:
        _pool.shutdown(kill_workers=True)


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
def submit(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Starts a call in a worker, and returns what waits for it. Without workers, the call is made then."""
    if not _count:
        return lambda: function(*arguments)
    options = {name: sys.modules["jax"].config.values[name] for name in _JAX_OPTIONS if "jax" in sys.modules}
    running = _pool.submit(_call, options, function, *arguments)
    return _stopped_by_failure()(lambda: reissued(running.result()))


def share_out(work: Callable[[int, bool], object], numbers: Sequence[int], *, alone: bool = False) -> None:
    """Calls `work(number, in_worker)` for each in order, here and, unless `alone`, in a thread per worker.

    A thread takes a number only once the pool answers, so this process never waits for it to start.
    """
    waiting, all_taken = iter(list(numbers)), Future[None]()

    def serve(in_worker: bool) -> None:
        try:
            if in_worker:
                wait([_pool.submit(int), all_taken], return_when=FIRST_COMPLETED)
            for number in waiting:
                work(number, in_worker)
        finally:
            deque(waiting, maxlen=0)  # After a failure, nobody starts another.

    with ThreadPoolExecutor(_count or 1) as threads, _stopped_by_failure():
        serving = [threads.submit(serve, True) for _ in range(0 if alone else min(_count, len(numbers) - 1))]
        serve(False)
        all_taken.set_result(None)
        for thread in serving:
            thread.result()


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


def _call(options: dict[str, Any], function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    runtime.set_jax_options(options)
    return with_warnings(function, *arguments)
