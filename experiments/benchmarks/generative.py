"""Speed and memory of `csmap map` with its defaults: `python -m experiments.benchmarks.generative [SPLIT]`.

SPLIT holds a folder for each area, with its `drives/`. The demo runs first with an empty compile cache,
as it does after installation, and leaves the cache warm for the areas. `--out` keeps the maps.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from csmap_jax.formats.drives import read_drives
from experiments.benchmarks.processes import VAL, command_seconds, peak_gigabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("split", type=Path, nargs="?", default=VAL)
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        out = args.out or Path(scratch)
        cold, _ = command_seconds(["demo", "--out", Path(scratch, "demo")], scratch)
        print(f"The demo, compiling everything: {cold:.0f} s (target: about 60)", flush=True)
        if areas := sorted(path.parent for path in args.split.glob("*/drives")):
            driven = sum(np.ptp(drive.times) for area in areas for drive in read_drives(area / "drives"))
            clock, _ = sum(
                command_seconds(["map", a / "drives", "--out", out / a.name], scratch) for a in areas
            )
            print(f"{len(areas)} areas, one process each: {clock:.0f} s for {driven:.0f} s driven")
            print(f"  {driven / clock:.1f} times faster than driven (target: at least 1)")
    print(f"Peak memory {peak_gigabytes():.2f} GB (target: under 4)")


if __name__ == "__main__":
    main()
