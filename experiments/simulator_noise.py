"""Compares the simulated detector with a real one, on the same maps and from the same poses.

python -m experiments.simulator_noise SPLIT    # SPLIT/<area>/drives/ and SPLIT/<area>/truth.geojson
"""

import sys
from pathlib import Path

from csmap_jax.data.fleet import redetect
from csmap_jax.evaluation.map_noise import measure_noise
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map
from experiments.launch import define_flags, parse_flags


def main() -> None:
    args = define_flags(sys.argv)
    if len(splits := parse_flags(args, sys.argv, __doc__)) != 1:
        sys.exit(__doc__)
    truths = sorted(Path(splits[0]).glob("*/truth.geojson"))
    cases = [(read_drives([path.with_name("drives")]), read_map(path)) for path in truths]
    real = measure_noise(cases)
    simulated = measure_noise(
        [(redetect(truth, drives, config=args.config), truth) for drives, truth in cases]
    )
    print(f"{'':34}{'real':>6}{'simulated':>11}")
    for name, value in real.items():
        print(f"{name:34}{value:6.2f}{simulated[name]:11.2f}")


if __name__ == "__main__":
    main()
