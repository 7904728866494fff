"""Worker processes give the results of one process, whatever happens to them."""

import os
import subprocess
import sys
import time

import pytest

import csmap_jax
from csmap_jax import workers
from csmap_jax.errors import CsmapError
from csmap_jax.scale import city


@pytest.fixture
def worker():
    workers.stop()
    workers.start(2, ())
    (only,) = workers._WORKERS
    only.started.result()
    yield only
    workers.stop()


def pid_of(function):
    """This process's part lasts long enough for the worker to take some of the items."""

    def work(item, worker):
        if worker is None:
            time.sleep(0.2)
            return item, os.getpid()
        return item, worker.submit(function).result()

    return work


def test_items_are_shared_and_come_back_in_order(worker):
    items, pids = zip(*workers.shared_out(pid_of(os.getpid), range(8)), strict=True)
    assert items == tuple(range(8))
    assert set(pids) - {os.getpid()}
    assert {pid for _, pid in workers.shared_out(pid_of(os.getpid), range(2), processes=1)} == {os.getpid()}


def test_the_work_of_a_worker_that_dies_is_done_here(worker, tmp_path):
    assert workers.shared_out(pid_of(lambda: os._exit(1)), range(3)) == [(n, os.getpid()) for n in range(3)]
    with workers.meanwhile("os", "mkdir", tmp_path / "made"):
        pass
    assert (tmp_path / "made").is_dir()


def test_a_worker_does_not_outlive_a_killed_run():
    program = (
        "import os; from csmap_jax import workers; workers.start(2, ());"
        "print(workers._WORKERS[0].submit(os.getpid).result(), flush=True); os.kill(os.getpid(), 9)"
    )
    # The pipe closes only once the worker has ended. Its idle time is twice this limit.
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert done.returncode == -9 and int(done.stdout) > 0


def test_a_call_aside_runs_elsewhere_unless_that_is_forbidden_or_fails():
    here = os.getpid()
    with workers.aside(os.getpid, 2) as elsewhere, workers.aside(os.getpid, 1) as alone:
        assert elsewhere() != here == alone()
    with workers.aside(lambda: here if os.getpid() == here else os._exit(1), 2) as finished:
        assert finished() == here


def test_an_error_is_raised_here_and_ends_the_workers(worker):
    def work(item, worker):
        raise CsmapError("no good")

    with pytest.raises(CsmapError, match="no good"):
        workers.shared_out(work, range(5))
    assert not workers._WORKERS


def test_a_worker_makes_the_same_map_and_picture(worker, streets, assert_same, tmp_path, monkeypatch):
    options = {"method": "vector", "config": {"regions.size": 100, "regions.processes": 1}}
    expected = csmap_jax.map(streets, **options)
    run, sent = city.packed_outcome, []
    monkeypatch.setattr(city, "packed_outcome", lambda *given: sent.append(1) or run(*given[:4], worker))
    assert_same(csmap_jax.map(streets, tmp_path, **options), expected)
    assert len(sent) > 2 and (tmp_path / "map.png").stat().st_size > 10_000


def test_a_worker_that_showed_progress_ends_without_a_warning():
    program = """
from tqdm import tqdm
from csmap_jax import workers
with workers.aside(lambda: len(list(tqdm(range(3), disable=True))), processes=2) as result:
    print(result())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("3\n", "")
