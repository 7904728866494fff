"""`csmap map` on real areas, one process each, in turns with another version."""

import shutil

import numpy as np

from csmap_jax.formats.drives.reader import read_drives
from experiments.benchmarks.figures import Figure
from experiments.benchmarks.processes import ROOT, Cost, command_cost

TARGETS = {"vector": (1.4, 2.6), "generative": (1.25, 2.0)}  # times the baseline's speed: wanted, and the aim
REAL_TIME = {"vector": 38, "generative": 16}  # times the driving, at which the baseline ran on two cores


def measure(method, split, work, baseline, rounds):
    """`baseline` is the folder of another version, or None. Each area's best of `rounds` runs counts.

    An untimed round comes first, which fills the compile cache.
    """
    areas = sorted(path.parent for path in split.glob("*/drives"))
    if not areas:
        raise SystemExit(f"no <area>/drives under {split}")
    driven = sum(np.ptp(drive.times) for area in areas for drive in read_drives(area / "drives"))
    versions = [ROOT, baseline] if baseline else [ROOT]

    def cost(area, code):
        shutil.rmtree(work / "out", ignore_errors=True)
        return command_cost(
            ["map", area / "drives", f"--method={method}", "--out", work / "out"], work / "cache", code
        )

    costs = np.array([[[cost(area, code) for code in versions] for area in areas] for _ in range(1 + rounds)])
    ours, *theirs = (
        Cost(best[:, 0].sum(), best[:, 1].max()) for best in costs[1:].min(axis=0).swapaxes(0, 1)
    )
    name = f"{method.capitalize()} mapping, real areas"
    yield Figure(name, f"{driven:.0f} s of driving", driven / ours.seconds, REAL_TIME[method], 100, str(ours))
    for old in theirs:
        yield Figure(name, f"The baseline: {old}", old.seconds / ours.seconds, *TARGETS[method], str(ours))
