"""How fast towns and fleets are made: python -m experiments.benchmarks.simulator [--frames N]"""

import argparse
import resource
import time

from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town

TARGET_FRAMES_A_SECOND = 100_000 / 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--town", type=int, default=1600, help="metres a side")
    args = parser.parse_args()
    for size in (500, args.town):
        start = time.process_time()
        town = generate_town(0, size)
        print(f"town of {size} m, {len(town.lines)} lines: {time.process_time() - start:.1f} CPU s")
    start = time.process_time()
    fleet = simulate_fleet(town, drives=max(1, args.frames // 38))
    seconds, frames = time.process_time() - start, sum(len(drive.times) for drive in fleet)
    print(f"fleet, {frames} frames: {seconds:.1f} CPU s (target {frames / TARGET_FRAMES_A_SECOND:.0f} s)")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
