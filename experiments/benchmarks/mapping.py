"""`csmap map` on real areas, one process each, beside the time that they took to drive."""

import numpy as np

from csmap_jax.formats.drives.reader import read_drives
from experiments.benchmarks.figures import Figure
from experiments.benchmarks.processes import Cost, command_cost

TARGETS = {"vector": (20, 100), "generative": (1, 5)}


def measure(method, split, work):
    """The maps are left in `work/<method>/<area>`. `work/cache` must be warm."""
    areas = sorted(path.parent for path in split.glob("*/drives"))
    if not areas:
        raise SystemExit(f"no <area>/drives under {split}: give --split, or leave out the part {method}")
    driven = sum(np.ptp(drive.times) for area in areas for drive in read_drives(area / "drives"))
    costs = [
        command_cost(
            ["map", area / "drives", f"--method={method}", "--out", work / method / area.name], work / "cache"
        )
        for area in areas
    ]
    total = Cost(sum(cost.seconds for cost in costs), max(cost.gigabytes for cost in costs))
    beside = f"{driven:.0f} s of driving"
    yield Figure(
        f"{method.capitalize()} mapping, real areas",
        beside,
        driven / total.seconds,
        *TARGETS[method],
        str(total),
    )
