"""How the cost of each further stage grows with the area."""

import multiprocessing
from dataclasses import replace

import numpy as np

from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.records import VectorMap
from experiments.benchmarks.figures import Figure
from experiments.benchmarks.processes import command_cost

TOWN, APART = 300.0, 800.0  # metres
DRIVES, VEHICLES = 16, 200  # in each town


def simulate(folder):
    """The folders `1` and `10` hold that many copies of a town, with drives that have 1 m of pose error."""
    town = generate_town(0, TOWN)
    fleet = simulate_fleet(town, drives=DRIVES, config={"simulation.pose_error": 1.0})
    tracks = simulate_tracks(town, 0, VEHICLES)
    for copies in (1, 10):
        home, lines = folder / str(copies), []
        (home / "tracks").mkdir(parents=True, exist_ok=True)
        for copy in range(copies):
            shift = APART * np.array(divmod(copy, 3))
            moved = (replace(d, name=f"{d.name}-{copy}", poses=d.poses + np.r_[shift, 0]) for d in fleet)
            write_drives(home / "drives" / f"{copy}.jsonl", moved)
            rows = (f"{t.name},{time},{x},{y}" for t in tracks for time, x, y in np.c_[t.times, t.xy + shift])
            (home / "tracks" / f"{copy}.csv").write_text("\n".join(["id,time,x,y", *rows]))
            lines += [replace(line, points=line.points + shift) for line in town.lines]
        write_map(home / "base.geojson", VectorMap(tuple(lines)))


def measure(work):
    # In a process of its own, since a child's peak memory starts from its parent's.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(simulate, (work / "stages",))
    vector = "map {0}/drives --method=vector"
    commands = {
        "Alignment": vector,
        "Updating": vector + " --base-map={0}/base.geojson",
        "The lane graph": vector + " --lanes --tracks {0}/tracks",
        "Centerlines": "lanes {0}/tracks",
    }
    for name, command in commands.items():
        _compiling, small, large = (
            command_cost(
                [
                    *(word.format(work / "stages" / copies) for word in command.split()),
                    "--out",
                    work / name / copies,
                ],
                work / "cache",
            )
            for copies in ("1", "1", "10")
        )
        beside = f"One town: {small}"
        yield Figure(f"{name}, 10x the area, time", beside, large.seconds / small.seconds, 12, 10, str(large))
        yield Figure(f"{name}, 10x the area, memory", beside, large.gigabytes / small.gigabytes, 1.5, 1.2, "")
