"""Times whole csmap processes."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

VAL = Path(
    os.environ.get("CSMAP_SHARED", Path(__file__).resolve().parents[3] / "shared"), "data/nuscenes/val"
)


def command_seconds(arguments, scratch):
    """By the clock and of CPU, with the compile cache in `scratch`."""
    environment = os.environ | {"XDG_CACHE_HOME": scratch}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = np.array([time.perf_counter(), sum(os.times()[2:4])])
    subprocess.run(
        [sys.executable, "-m", "csmap_jax", *arguments],
        env=environment,
        check=True,
        stdout=subprocess.DEVNULL,
    )
    return np.array([time.perf_counter(), sum(os.times()[2:4])]) - start


def peak_gigabytes():
    """Of the largest process so far."""
    return (
        resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )
