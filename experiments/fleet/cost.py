"""The CPU time of each further stage, beside that of vector mapping: alone, and as whole commands."""

import os
import subprocess
import sys
import time
from functools import partial

from csmap_jax.alignment.drives import align_drives
from csmap_jax.config import load_settings
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.pipelines.mapping import run_mapping
from experiments.fleet.poses import with_pose_error
from experiments.shared_tools import areas_of


def _seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def commands(setup):
    """Whole processes, with start-up, reading and writing. The variants are interleaved."""
    totals = {}
    for number, area in enumerate(areas_of(setup.split)):
        variants = {
            "vector": ["--pose-error=0"],
            "aligned, exact poses": [],
            "updated": [f"--base-map={area / 'truth.geojson'}"],
            "with lanes": ["--pose-error=0", "--lanes", "--tracks", area / "tracks.csv"],
        }
        for name, extra in variants.items():
            words = [sys.executable, "-m", "csmap_jax", "map", area / "drives", "--method=vector", *extra]
            for _ in range(1 if number else 2):  # The very first run compiles.
                before = sum(os.times()[2:4])
                subprocess.run([*words, f"--out={setup.work / name}"], check=True, capture_output=True)
            totals[name] = totals.get(name, 0) + sum(os.times()[2:4]) - before
    yield {name: round(seconds, 1) for name, seconds in totals.items()}


def measure(setup):
    inexact, totals = with_pose_error(setup, 2, 0), {}
    for number, area in enumerate(areas_of(setup.split)):
        drives, tracks = read_drives(area / "drives"), read_tracks(area / "tracks.csv")[0]
        run = partial(run_mapping, method="vector", config=setup.config)
        calls = {
            "vector": partial(run, drives, pose_error=0),
            "aligned, exact poses": partial(run, drives),
            "aligned, 2 m": partial(run, read_drives(inexact / area.name / "drives")),
            "updated": partial(run, drives, base_map=area / "truth.geojson"),
            "with lanes": partial(run, drives, pose_error=0, lanes=True, tracks=tracks),
        }
        for name, call in calls.items():
            if not number:
                call()  # Compiles.
            totals[name] = totals.get(name, 0) + _seconds(call)
    yield {name: round(seconds, 1) for name, seconds in totals.items()}

    settings = load_settings(setup.config, {"simulation.pose_error": 2.0, "simulation.heading_error": 0.01})
    fleet = simulate_fleet(generate_town(0, 200.0), drives=3000, config=settings)
    for count in (200, 2000, 3000):
        seconds = _seconds(partial(align_drives, fleet[:count], settings.alignment))
        yield {"drives in one town of 200 m": count, "alignment": round(seconds, 1)}
