"""How the cost of vector mapping grows with a simulated city and its fleet, and what one more drive costs."""

import multiprocessing
import shutil
from dataclasses import replace

import numpy as np

from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.formats.drives.reader import write_drives
from experiments.benchmarks.figures import Figure
from experiments.benchmarks.processes import command_cost

TOWN = 600.0  # metres a side
FRAMES_A_DRIVE, SECONDS_A_FRAME = 38, 0.5


def simulate(folder, frames):
    """`town` has a tenth of the frames. `towns` adds nine copies beside it, and `fleets` nine more fleets."""
    count = max(1, frames // FRAMES_A_DRIVE // 10)
    *fleet, last = simulate_fleet(generate_town(0, TOWN), drives=10 * count + 1)
    for number, drive in enumerate(fleet):
        write_drives(folder / ("town" if number < count else "fleets") / f"{drive.name}.jsonl", [drive])
    for copy in range(1, 10):
        shift = np.array([*divmod(copy, 3), 0]) * (TOWN + 0.1)
        moved = (
            replace(d, name=f"{d.name}-{copy}", poses=d.poses + shift, times=d.times + 1)
            for d in fleet[:count]
        )
        write_drives(folder / "towns" / f"{copy}.jsonl", moved)
    write_drives(folder / "new.jsonl", [replace(last, times=last.times - 86_400)])
    counts = [sum(len(drive.times) for drive in some) for some in (fleet[:count], fleet)]
    (folder / "frames.txt").write_text(" ".join(map(str, counts)))


def prepared(work, frames):
    folder = work / f"city-{frames}"
    if not (folder / "frames.txt").exists():
        # In a process of its own, since a child's peak memory starts from its parent's.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(simulate, (folder, frames))
    return folder


def measure(work, frames):
    folder = prepared(work, frames)
    few, many = map(int, (folder / "frames.txt").read_text().split())

    def cost(*inputs, fresh=True):
        if fresh:
            shutil.rmtree(work / "state", ignore_errors=True)
        flags = ["--method=vector", "--state", work / "state", "--out", work / "city"]
        return command_cost(["map", *(folder / name for name in inputs), *flags], work / "cache")

    cost("new.jsonl")  # Compiles.
    base, city = cost("town"), cost("town", "towns")
    added = cost("new.jsonl", fresh=False)
    crowd = cost("town", "fleets")
    for work_done, count, large in (("10x the area", 10 * few, city), ("10x the drives", many, crowd)):
        beside, detail = f"{few:,} frames: {base}", f"{count:,} frames: {large}"
        yield Figure(f"{work_done}, time", beside, large.seconds / base.seconds, 12, 10, detail)
        yield Figure(f"{work_done}, memory", beside, large.gigabytes / base.gigabytes, 1.5, 1.2, detail)
    driven = 10 * few * SECONDS_A_FRAME
    yield Figure(
        "Vector mapping, simulated city",
        f"{driven:.0f} s of driving",
        driven / city.seconds,
        50,
        100,
        str(city),
    )
    yield Figure(
        "Adding one older drive, speed",
        f"The whole city: {city}",
        city.seconds / added.seconds,
        30,
        100,
        str(added),
    )
