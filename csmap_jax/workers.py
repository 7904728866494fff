"""Worker processes that share a run's work. This process works too, and never waits for one to start.

The work is mostly Python and small NumPy calls, so threads would only take turns. It must be pure: whatever
fails in a worker is done again here, which also raises any error as a run without workers would.
"""

import atexit
import importlib
import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from csmap_jax.process import collect_garbage_rarely, importing, keep_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_PROCESSES = 8  # by default, since each holds a region and a copy of JAX
_IDLE_SECONDS = 120  # after which a worker ends
_ORPHAN_SECONDS = 0.5  # within which a worker notices that this process was killed
_POLL_SECONDS = 0.02
_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_MAPPING_MODULES = ("csmap_jax.pipelines.aligning", "csmap_jax.vector.mapping", "csmap_jax.pictures.maps")
_LOG = logging.getLogger("csmap")


class Worker:
    """One process, which imports `modules` as it starts."""

    def __init__(self, modules: Sequence[str]):
        import loky

        self._pool = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ENVIRONMENT)
        self.started: Future[None] = self._pool.submit(_prepare, modules, os.getpid())

    @property
    def ready(self) -> bool:
        return self.started.done() and self.started.exception() is None

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        try:
            return self._pool.submit(function, *arguments)
        except RuntimeError as error:  # It has died, perhaps for lack of memory.
            self.started = Future()
            self.started.set_exception(error)
            return self.started  # type: ignore[return-value]

    def stop(self) -> None:
        self._pool.shutdown(kill_workers=True)


_WORKERS: list[Worker] = []


def start(processes: int, modules: Sequence[str] = _MAPPING_MODULES) -> None:
    """Starts workers until there are `processes` with this one. 0 means one for each core."""
    import loky

    with suppress(OSError, AssertionError):  # Some sandboxes, and daemonic processes, can have none.
        while len(_WORKERS) + 1 < (processes or min(loky.cpu_count(), _MOST_PROCESSES)):
            _WORKERS.append(Worker(modules))


@atexit.register
def stop() -> None:
    while _WORKERS:
        _WORKERS.pop().stop()


def shared_out(
    work: Callable[[Item, Worker | None], Result], items: Sequence[Item], processes: int = 0
) -> list[Result]:
    """`work(item, worker)` for each item, taken in order by this thread and by a thread for each worker."""
    waiting, results = deque(enumerate(items)), {}

    def serve(worker: Worker | None) -> None:
        while worker and waiting and not worker.started.done():
            wait([worker.started], _POLL_SECONDS)
        while worker is None or worker.ready:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = work(item, worker)
            except Exception as error:
                if worker is None:
                    raise
                _LOG.debug("a worker failed, so its work is done again: %r", error)
                return

    helping = _WORKERS[: processes - 1 if processes else None]
    with ThreadPoolExecutor(len(helping) or 1) as threads:
        for worker in helping:
            threads.submit(serve, worker)
        try:
            serve(None)
        except BaseException:
            waiting.clear()
            stop()
            raise
    return [results[index] if index in results else work(item, None) for index, item in enumerate(items)]


@contextmanager
def meanwhile(module: str, function: str, *arguments: Any, **keywords: Any) -> Iterator[None]:
    """Calls a module's function by the end of the block. If a worker is ready, only it imports the module."""
    call = partial(_call, module, function, *arguments, **keywords)
    running = next((worker.submit(call) for worker in _WORKERS if worker.ready), None)
    try:
        yield
    finally:
        failed = running is None or running.exception() is not None
    if failed:
        call()


@contextmanager
def aside(call: Callable[[], Result], processes: int = 0) -> Iterator[Callable[[], Result]]:
    """Starts a long call in a process of its own, if `processes` allows two. Yields what waits for it."""
    import loky

    worker = None
    if (processes or loky.cpu_count()) > 1:
        with suppress(OSError, AssertionError):
            worker = Worker(())
    running = worker.submit(call) if worker else None
    try:
        yield lambda: call() if running is None or running.exception() else running.result()
    finally:
        if worker:
            worker.stop()


def _call(module: str, function: str, /, *arguments: Any, **keywords: Any) -> None:
    getattr(importlib.import_module(module), function)(*arguments, **keywords)


def _end_with(parent: int) -> None:
    """An orphan would keep its memory, and the run's output pipes open. Windows shows no change of parent."""
    while os.name != "posix" or os.getppid() == parent:
        time.sleep(_ORPHAN_SECONDS)
    os._exit(1)


def _prepare(modules: Sequence[str], parent: int) -> None:
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a stopped worker would leak.
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends its workers.
    keep_freed_memory()
    collect_garbage_rarely()
    with importing():  # loky collects garbage between tasks.
        for module in modules:
            importlib.import_module(module)
