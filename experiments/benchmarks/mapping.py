"""`csmap map` on real areas, one process each, and the demo's first run, in turns with another version."""

import shutil

import numpy as np

from csmap_jax.formats.drives.reader import read_drives
from experiments.benchmarks.figures import Figure
from experiments.benchmarks.processes import Cost, command_cost

# Times real time: what is wanted, the aim, and what version 0.1.0 did on the machine that set those two.
TARGETS = {"vector": (50, 100, 26), "generative": (8, 20, 3.7)}


def measure(method, split, work, baseline):
    """`baseline` is the folder of another version, or None. The maps are left in `work/<method>/<area>`."""
    areas = sorted((path.parent for path in split.glob("*/drives")), key=_bytes)
    if not areas:
        raise SystemExit(f"no <area>/drives under {split}: give --split, or leave out the part {method}")
    driven = sum(np.ptp(drive.times) for area in areas for drive in read_drives(area / "drives"))
    versions = {method: None} | ({f"{method}-baseline": baseline} if baseline else {})

    def cost(area, name):
        words = ["map", area / "drives", f"--method={method}", "--out", work / name / area.name]
        return command_cost(words, work / "cache", versions[name])

    for name in versions:
        cost(areas[0], name)  # Compiles.
    rows = [[cost(area, name) for name in versions] for area in areas]
    ours, *theirs = (
        Cost(sum(one.seconds for one in costs), max(one.gigabytes for one in costs))
        for costs in zip(*rows, strict=True)
    )
    must, aim, then = TARGETS[method]
    work_done = f"{method.capitalize()} mapping, real areas"
    yield Figure(work_done, f"{driven:.0f} s of driving", driven / ours.seconds, must, aim, str(ours))
    for old in theirs:
        yield Figure(
            work_done, f"The baseline: {old}", old.seconds / ours.seconds, must / then, aim / then, ""
        )


def first_run(work, baseline):
    def cost(code):
        shutil.rmtree(work / "empty", ignore_errors=True)
        return command_cost(["demo", "--out", work / "demo"], work / "empty", code)

    ours = cost(None)
    old = cost(baseline) if baseline else Cost(np.nan, np.nan)
    ratio = ours.seconds / old.seconds
    yield Figure(
        "The demo with no compile cache, time", f"The baseline: {old}", ratio, 2 / 3, 1 / 3, str(ours)
    )


def _bytes(area):
    return sum(path.stat().st_size for path in (area / "drives").iterdir())
