"""How the cost of vector mapping grows with a simulated city and its fleet, and what one more drive costs."""

import multiprocessing
import shutil
from dataclasses import replace

import numpy as np

from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.formats.drives.reader import write_drives
from experiments.benchmarks.figures import Figure
from experiments.benchmarks.processes import Cost, command_cost

TOWN = 600.0  # metres a side
FRAMES_A_DRIVE, NEW_DRIVES = 38, 3


def simulate(folder, frames, fleets):
    """`town` has a tenth of the frames. `more` adds nine copies beside it, or nine more `fleets`."""
    count = max(1, frames // FRAMES_A_DRIVE // 10)
    drives = simulate_fleet(generate_town(0, TOWN), drives=count * (10 if fleets else 1) + NEW_DRIVES)
    for number, new in enumerate(drives[-NEW_DRIVES:]):
        write_drives(folder / f"new-{number}.jsonl", [replace(new, times=new.times - 86_400)])
    for copy in range(1, 10):
        shift = np.array([*divmod(copy, 3), 0]) * (TOWN + 0.1)
        moved = (
            replace(d, name=f"{d.name}-{copy}", poses=d.poses + shift, times=d.times + 1)
            for d in drives[:count]
        )
        write_drives(folder / "more" / f"{copy}.jsonl", drives[copy * count :][:count] if fleets else moved)
    write_drives(folder / "town.jsonl", drives[:count])


def measure(work, frames, fleets=False):
    folder, what = work / f"{'crowd' if fleets else 'city'}-{frames}", "drives" if fleets else "area"
    if not (folder / "town.jsonl").exists():
        # In a process of its own, since a child's peak memory starts from its parent's.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(simulate, (folder, frames, fleets))

    def cost(*inputs, fresh=True):
        if fresh:
            shutil.rmtree(work / "run", ignore_errors=True)
        flags = ["--method=vector", "--state", work / "run/state", "--out", work / "run/out"]
        return command_cost(["map", *(folder / name for name in inputs), *flags], work / "cache")

    cost(*(f"new-{number}.jsonl" for number in range(NEW_DRIVES)))  # Compiles.
    town, city = cost("town.jsonl"), cost("town.jsonl", "more")
    beside, detail = f"A tenth: {town}", f"About {frames:,} frames: {city}"
    yield Figure(f"10x the {what}, time", beside, city.seconds / town.seconds, 12, 10, detail)
    yield Figure(f"10x the {what}, memory", beside, city.gigabytes / town.gigabytes, 1.5, 1.2, detail)
    if not fleets:
        added = Cost(*np.mean([cost(f"new-{n}.jsonl", fresh=False) for n in range(NEW_DRIVES)], axis=0))
        detail = f"The mean of {NEW_DRIVES}: {added}"
        yield Figure(
            "Adding one older drive", f"The city: {city}", city.seconds / added.seconds, 20, 100, detail
        )
