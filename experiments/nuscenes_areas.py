"""Builds a split of evaluation areas from the nuScenes download and a detector's results.

    python -m experiments.nuscenes_areas RESULTS NUSCENES SPLIT [--scenes scene-0103 ...]

Scenes whose views touch form one area. SPLIT/<area>/ gets `drives/` and `truth.geojson`.
"""

import argparse
from pathlib import Path

import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.map_frames import cut_to_corridor
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.drives.reader import read_drives, write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.formats.staging import safe_name
from csmap_jax.geometry.poses import footprints


def neighbourhoods(drives):
    """The groups of drives whose views touch, the largest first."""
    views = [shapely.union_all(shapely.polygons(footprints(one.poses, one.ranges))) for one in drives]
    views = [view.buffer(10) for view in views]  # so that no ground is scored in two areas
    parts = shapely.get_parts(shapely.union_all(views))
    owners = [shapely.area(shapely.intersection(parts, view)).argmax() for view in views]
    groups = [[d for d, owner in zip(drives, owners, strict=True) if owner == n] for n in sorted(set(owners))]
    return sorted(groups, key=len, reverse=True)


def build(results, nuscenes, split, scenes=(), least=1):
    destination = Destination(split, inputs=[results, nuscenes])
    drives = [drive for drive in read_drives(results, poses=nuscenes) if not scenes or drive.name in scenes]
    if missing := sorted(set(scenes) - {drive.name for drive in drives}):
        raise CsmapError(f"{results} has no frame of {', '.join(missing)}")
    with destination.writing(outdated=destination.listed()) as stage:
        for city in sorted({drive.city for drive in drives}):
            survey = read_hd_map(Path(nuscenes, "maps", "expansion", f"{city}.json"))
            groups = neighbourhoods([drive for drive in drives if drive.city == city])
            for number, group in enumerate((group for group in groups if len(group) >= least), 1):
                area = stage / f"{safe_name(city)}-{number}"
                write_map(area / "truth.geojson", cut_to_corridor(survey, group))
                for drive in group:
                    write_drives(area / "drives" / f"{safe_name(drive.name)}.jsonl", [drive])
                print(f"{area.name}: {len(group)} drives, {sum(len(one.times) for one in group)} frames")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("results", "nuscenes", "split"):
        parser.add_argument(name)
    parser.add_argument("--scenes", nargs="+", default=(), help="use only these")
    parser.add_argument("--least", type=int, default=1, help="leave out areas with fewer drives")
    try:
        build(**vars(parser.parse_args()))
    except CsmapError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
