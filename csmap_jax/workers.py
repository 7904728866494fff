"""A pool of worker processes that share a run's work. This process works too.

The work is mostly Python and small NumPy calls, so threads would only take turns.
"""

import multiprocessing
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

import loky

from csmap_jax import process
from csmap_jax.errors import CsmapError, collected_warnings, warn

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_PROCESSES = 8  # by default, since each holds a region and a copy of JAX
_IDLE_SECONDS = 120  # after which a worker ends
# Any accelerator is left to this process.
_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_JAX_OPTIONS = ("jax_enable_x64", "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
_count = 0  # of workers


def start(processes: int, modules: Sequence[str] = ()) -> None:
    """Starts or stops workers until there are `processes` with this one. 0 means one for each core.

    New ones import `modules` at once, while this process does the same.
    """
    global _count
    wanted = (processes or min(loky.cpu_count(), _MOST_PROCESSES)) - 1
    if wanted != _count and not multiprocessing.current_process().daemon:  # A daemon can have no children.
        stop()
        _count = wanted
        try:
            for _ in range(wanted):
                _pool().submit(process.preload, modules)
        except OSError:  # Some sandboxes allow no semaphores.
            _count = 0


def stop() -> None:
    global _count
    if _count:
        _pool().shutdown(kill_workers=True)
    _count = 0


def submit(function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
    """Starts a call in a worker, and returns what waits for it. Without workers, the call is made then."""
    if not _count:
        return lambda: function(*arguments)
    options = {name: sys.modules["jax"].config.values[name] for name in _JAX_OPTIONS if "jax" in sys.modules}
    running = _pool().submit(_call, options, function, *arguments)

    def finish() -> Result:
        try:
            result, messages = running.result()
        except BrokenExecutor as error:
            advice = "if memory ran out, use fewer with --config.regions.processes=1"
            raise CsmapError(f"a worker process died: {advice}") from error
        for message in messages:
            warn(message)
        return result

    return finish


def share_out(work: Callable[[Item, bool], object], items: Iterable[Item], *, alone: bool = False) -> None:
    """Calls `work(item, in_worker)` for each item in order, here and, unless `alone`, in a thread per worker.

    A thread takes an item only once the pool answers, so this process never waits for it to start.
    """
    waiting, all_taken = deque(items), Future[None]()

    def serve(in_worker: bool) -> None:
        try:
            if in_worker:
                wait([_pool().submit(int), all_taken], return_when=FIRST_COMPLETED)
            for item in iter(lambda: _next(waiting), None):
                work(item, in_worker)
        finally:
            waiting.clear()

    with ThreadPoolExecutor(_count or 1) as threads:
        serving = [threads.submit(serve, True) for _ in range(0 if alone else min(_count, len(waiting) - 1))]
        try:
            serve(False)
            all_taken.set_result(None)
            for thread in serving:
                thread.result()
        except BaseException:
            stop()
            raise


def _next(waiting: deque[Item]) -> Item | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _pool() -> loky.ProcessPoolExecutor:
    return loky.get_reusable_executor(
        _count,
        timeout=_IDLE_SECONDS,
        env=_ENVIRONMENT,
        initializer=process.become_worker,
        initargs=(os.getpid(),),
    )


def _call(options: dict[str, Any], function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    process.set_jax_options(options)
    with collected_warnings() as messages:
        return function(*arguments), messages
