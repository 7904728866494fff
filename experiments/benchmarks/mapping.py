"""Speed and memory of `csmap map`: `python -m experiments.benchmarks.mapping [SPLIT]`.

SPLIT holds a folder for each area, with its `drives/`. Without one, only the simulated part runs.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from csmap_jax.config import default_config
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.formats.drives import read_drives
from csmap_jax.runtime import enable_compile_cache
from csmap_jax.vector.mapping import vector_map
from experiments.benchmarks.processes import VAL, command_seconds, peak_gigabytes


def area_seconds(area, scratch):
    return command_seconds(
        ["map", area / "drives", "--method=vector", "--out", Path(scratch, area.name)], scratch
    )


def real_areas(areas):
    driven = sum(np.ptp(drive.times) for area in areas for drive in read_drives(area / "drives"))
    with tempfile.TemporaryDirectory() as scratch:
        cold = area_seconds(areas[0], scratch)
        warm = [area_seconds(area, scratch) for area in areas]
    clock, cpu = sum(warm)
    print(
        f"{len(areas)} areas, one process each: {clock:.1f} s ({cpu:.1f} s of CPU) for {driven:.0f} s driven"
    )
    print(f"  {driven / clock:.1f} times faster than driven (target: at least 10)")
    print(f"  peak memory {peak_gigabytes():.2f} GB (target: under 2)")
    print(f"  compiling, once: {cold[0] - warm[0][0]:.1f} s")


def mapping_seconds(drives):
    start = np.array([time.perf_counter(), time.process_time()])
    vector_map(drives, default_config())
    return np.array([time.perf_counter(), time.process_time()]) - start


def growth():
    enable_compile_cache()
    town = simulate_fleet(generate_town(0, 240.0), drives=10)
    towns = [
        replace(drive, name=f"{copy}-{drive.name}", poses=drive.poses + np.array([400.1 * copy, 0, 0]))
        for copy in range(10)
        for drive in town
    ]
    mapping_seconds(town)
    small, large = np.median([mapping_seconds(town) for _ in range(3)], axis=0), mapping_seconds(towns)
    clock, cpu = large / small
    print(f"One simulated town {small[0]:.1f} s, ten side by side {large[0]:.1f} s")
    print(f"  {clock:.1f} times as long, {cpu:.1f} times the CPU (target: at most 12)")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("split", type=Path, nargs="?", default=VAL)
    split = parser.parse_args().split
    if areas := sorted(path.parent for path in split.glob("*/drives")):
        real_areas(areas)
    else:
        print(f"No <area>/drives under {split}: skipping the real areas")
    growth()


if __name__ == "__main__":
    main()
