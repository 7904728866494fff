"""Worker processes give the results of one process, and do not outlive it."""

import os
import subprocess
import sys

import jax
import pytest

import csmap_jax
from csmap_jax import workers
from csmap_jax.errors import CsmapError, CsmapWarning, warn
from csmap_jax.formats.drives import write_drives
from csmap_jax.formats.geojson import read_map


@pytest.fixture(scope="module", autouse=True)
def stopped_afterwards():
    yield
    workers.stop()


def test_items_are_shared_with_a_worker_whose_warnings_come_back():
    workers.start(2)
    pids = {}
    workers.share_out(range(8), lambda item, in_worker: os.getpid, pids.__setitem__)
    assert sorted(pids) == list(range(8)) and os.getpid() in pids.values() and len(set(pids.values())) == 2
    with pytest.warns(CsmapWarning, match="from afar"):
        workers.submit(warn, "from afar")()


def test_a_worker_makes_the_same_map_and_picture_beside_an_accelerator(
    streets, assert_same, tmp_path, monkeypatch
):
    options = {"method": "grid", "pose_error": 0, "config": {"regions.size": 100}}
    workers.start(2)
    found_by_workers, send = [], workers._send
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(workers, "_send", lambda call: found_by_workers.append(call) or send(call))
    found = csmap_jax.map(streets, tmp_path, **options)
    monkeypatch.undo()
    assert len(found_by_workers) > 3 and (tmp_path / "map.png").stat().st_size > 10_000
    assert_same(
        found, csmap_jax.map(streets, **options | {"config": {"regions.size": 100, "regions.processes": 1}})
    )


def test_a_worker_that_dies_gives_advice():
    workers.start(2)
    with pytest.raises(CsmapError, match=r"worker process died.*regions\.processes=1"):
        workers.submit(os._exit, 1)()


def test_an_error_is_raised_here_and_ends_the_workers():
    def work(item, in_worker):
        raise CsmapError("no good")

    workers.start(2)
    with pytest.raises(CsmapError, match="no good"):
        workers.share_out(range(5), work, print)
    assert workers.submit(os.getpid)() == os.getpid()


@pytest.mark.slow
@pytest.mark.parametrize("fork", [False, True])
@pytest.mark.parametrize(("end", "status"), [("os.kill(os.getpid(), 9)", -9), ("workers.stop()", 0), ("", 0)])
def test_a_worker_that_showed_progress_ends_with_its_run(end, status, fork):
    program = f"""
import os
from tqdm import tqdm
from csmap_jax import workers
workers.start(2, fork={fork})
print(workers.submit(lambda: len(list(tqdm(range(3), disable=True))))(), flush=True)
{end}
"""
    # The pipe closes only once the worker has ended. Its idle time is twice this limit.
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (status, "3\n") and (status or not done.stderr)


@pytest.mark.slow
def test_the_command_lines_forked_worker_makes_the_map_of_one_process(streets, assert_same, tmp_path):
    write_drives(drives := tmp_path / "drives.jsonl", streets)
    flags = ["--method=vector", "--config.regions.size=100", "--config.regions.processes=2"]
    words = [sys.executable, "-m", "csmap_jax", "map", drives, "--out", tmp_path, *flags]
    assert not subprocess.run(words, capture_output=True, check=True).stderr
    alone = csmap_jax.map(drives, method="vector", config={"regions.size": 100, "regions.processes": 1})
    assert_same(read_map(tmp_path / "map.geojson"), alone, 1e-3)
