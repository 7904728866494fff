"""Measures updates of outdated maps, and prints one JSON row for each case. The changes are simulated.

    python -m experiments.updates PART... [--split=FOLDER] [--seeds=0,1,2] [--passes=12] [--towns=18]
        [--copies=100]

areas: the real drives of a split. town: simulated towns with `passes` drives a road. cost: a Lanelet2 base
map of one town and of `copies` towns. fit: the weights of the confidence, from a split and simulated towns,
and its calibration on each of those when that one is left out of the fit.
"""

import json
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import shapely
from absl import flags

from csmap_jax.errors import CsmapWarning
from csmap_jax.evaluation.map_scores import Case, score_maps
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.pipelines.mapping import aligned_drives, run_mapping
from csmap_jax.pipelines.run import Request
from csmap_jax.update.applying import apply_changes, without_steps
from csmap_jax.update.decisions import decided
from experiments.datasets import areas_of
from experiments.launch import define_flags, parse_flags
from experiments.updates import calibration, cost
from experiments.updates.outdating import EXACT, outdated, town_and_fleet

_FLEETS = ((12, None), (4, None), (3, EXACT), (12, None), (2, None), (6, None))  # passes and detector


def real_areas(split):
    return [(read_map(area / "truth.geojson"), read_drives(area / "drives")) for area in areas_of(split)]


def updated(old, drives, work, config):
    """The changes to a map, and that map by what is applied: none of them, the default ones, and all."""
    write_map(work / "old.geojson", old)
    update = run_mapping(drives, base_map=work / "old.geojson", config=config)[""].update
    lines, accepted = dict(enumerate(update.base.map.lines)), [decided(c, "accepted") for c in update.changes]
    every = tuple(piece.line for piece in apply_changes(lines, without_steps(lines, accepted)))
    return update.changes, {"old": old, "default": update.map, "all": replace(old, lines=every)}


def measure(worlds, work, config):
    """`worlds` holds a truth, its drives and a seed. Scores are visible mIoU, in the sites and outside."""
    cases, found, labelled = {}, Counter(), []
    for truth, drives, seed in worlds:
        old, sites = outdated(truth, drives, seed)
        changes, maps = updated(old, drives, work, config)
        labelled += [(c.confidence, c.applied, any(site.holds(c) for site in sites)) for c in changes]
        for site in sites:
            own = [change for change in changes if site.holds(change)]
            found.update(sites=1, reported=bool(own), applied=any(change.applied for change in own))
        discs = shapely.union_all([site.disc for site in sites])
        known = shapely.union_all(
            shapely.make_valid(list(truth.areas.get("known", ())) or [discs.buffer(1e3)])
        )
        for region, ground in (("changed", known & discs), ("kept", known - discs)):
            within = replace(truth, areas={"known": tuple(shapely.get_parts(ground))})
            for name, one in maps.items():
                cases.setdefault((name, region), []).append(Case(one, within, drives))
    yield {
        f"{name} {region}": round(score_maps(own, chamfer=False)["regions"]["visible"]["miou"], 1)
        for (name, region), own in cases.items()
    }
    yield dict(found)
    yield from calibration.bands(labelled)


def areas(args, work):
    real = real_areas(args.split)
    yield from measure([(*area, seed) for seed in map(int, args.seeds) for area in real], work, args.config)
    changes = [change for area in real for change in updated(*area, work, args.config)[0]]
    yield {"base map": "correct"} | Counter(change.status for change in changes)


def town(args, work):
    worlds = [(*town_and_fleet(seed, args.passes), seed) for seed in map(int, args.seeds)]
    yield from measure(worlds, work, args.config)


def fit(args, work):
    """Half of an area's drives make errors that all of them outvote. The towns are not those of `town`."""
    seeds, worlds = [*map(int, args.seeds)], []
    for truth, drives in real_areas(args.split):
        write_map(base := work / "old.geojson", outdated(truth, drives, 100)[0])
        drives = aligned_drives(Request(drives, base_map=base, config=args.config))[1]
        parts = (drives, seeds), (drives[::2], [101]), (drives[1::2], [102])
        worlds.append([run for part in parts for run in calibration.examples(truth, *part, 70.0)])
    real = len(worlds)
    for number in range(args.towns):
        world = town_and_fleet(100 + number, *_FLEETS[number % len(_FLEETS)])
        worlds.append(list(calibration.examples(*world, [number], 50.0)))
    yield calibration.fitted_weights([row for world in worlds for run in world for row in run])
    scored = list(calibration.held_out(worlds))
    for name, own in (("areas", scored[:real]), ("towns", scored[real:])):
        yield from (
            {"held out": name} | row for row in calibration.bands([row for rows in own for row in rows])
        )


PARTS = {"areas": areas, "town": town, "fit": fit, "cost": lambda args, work: cost.measure(work, args.copies)}


def main(argv):
    args = define_flags(argv)
    flags.DEFINE_string("split", None, "A folder of areas.", args)
    flags.DEFINE_list("seeds", "0,1,2", "Of the simulated changes and towns.", args)
    flags.DEFINE_integer("passes", 12, "Drives a road in a simulated town.", flag_values=args)
    flags.DEFINE_integer("towns", 18, "Simulated towns that the confidence is fitted to.", flag_values=args)
    flags.DEFINE_integer("copies", 100, "Of the town, in the larger base map.", flag_values=args)
    chosen = parse_flags(args, argv, __doc__)
    if not chosen or not set(chosen) <= set(PARTS):
        sys.exit(f"error: choose parts from {', '.join(PARTS)}")
    with (
        tempfile.TemporaryDirectory() as scratch,
        warnings.catch_warnings(action="ignore", category=CsmapWarning),
    ):
        (work := Path(args.workdir or scratch)).mkdir(parents=True, exist_ok=True)
        for part in chosen:
            for row in PARTS[part](args, work):
                print(json.dumps({"part": part} | row), flush=True)


if __name__ == "__main__":
    main(sys.argv)
