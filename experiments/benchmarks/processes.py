"""Times whole csmap processes."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # of memory, at the peak of the largest process

    def __str__(self):
        return f"{self.seconds:.1f} s in {self.gigabytes:.2f} GB"


def checked_out(commit, folder):
    """`folder`, with the package as it was at this commit. A folder given as `commit` is used as it is."""
    if Path(commit, "csmap_jax").is_dir():
        return Path(commit).absolute()
    if (
        done := subprocess.run(["git", "-C", ROOT, "archive", commit, "csmap_jax"], capture_output=True)
    ).returncode:
        raise SystemExit(f"cannot check out {commit}: {done.stderr.decode().strip()}. Give --baseline=")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def command_cost(arguments, cache, code=ROOT):
    """With the compile cache in the folder `cache`, and csmap from the folder `code`."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(code)}
    for name in (
        "JAX_COMPILATION_CACHE_DIR",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS",
        "PYTHONDONTWRITEBYTECODE",
    ):
        environment.pop(name, None)
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "csmap_jax", *arguments], env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(
        time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )
