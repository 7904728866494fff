"""Compares the simulated detector with a real one, on the same maps and from the same poses.

python -m experiments.simulator_noise SPLIT    # SPLIT/<area>/drives/ and SPLIT/<area>/truth.geojson
"""

import argparse
from pathlib import Path

from csmap_jax.data.fleet import redetect
from csmap_jax.evaluation.map_noise import measure_noise
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("split", type=Path)
    truths = sorted(parser.parse_args().split.glob("*/truth.geojson"))
    cases = [(read_drives([path.with_name("drives")]), read_map(path)) for path in truths]
    real = measure_noise(cases)
    simulated = measure_noise([(redetect(truth, drives), truth) for drives, truth in cases])
    print(f"{'':34}{'real':>6}{'simulated':>11}")
    for name, value in real.items():
        print(f"{name:34}{value:6.2f}{simulated[name]:11.2f}")


if __name__ == "__main__":
    main()
