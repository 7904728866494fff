"""What the studies run on: a user's areas, or simulated ones.

An area is a folder with `truth.geojson`, and `drives/` or `tracks/`. It may also have `sparse.jsonl`.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.errors import CsmapError
from csmap_jax.formats.geojson import read_map
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.poses import rotate, to_local
from csmap_jax.pipelines.benchmarking import read_areas, thinned
from csmap_jax.records import VectorMap
from csmap_jax.training.tiles.skeleton import road_skeleton

EXACT_SPACING = 90.0
JUNCTIONS = {"crossroads": 100, "second-crossroads": 101, "tee": 102, "roundabout": 103}
SITES = JUNCTIONS | {"two-lane-roundabout": 104, "merge": 105, "lane-drop": 106}
SD_MAPS = ("none", "good", "shifted", "wrong")


class Junction(NamedTuple):
    name: str
    truth: VectorMap
    tracks: list


def map_areas(config):
    if not config.data:
        settings = config.csmap.simulation
        town = generate_town(settings.seed, settings.town_size)
        fleet = simulate_fleet(town, settings.seed, config=config.csmap)
        places = read_areas({"town": (fleet, town)})
    else:
        places = read_areas(_folders(config, "drives"), config.csmap)
    if "exact" not in config.protocols:
        return places
    return [
        one._replace(drives={**one.drives, "exact": surveyed(one.drives["crowd"], one.truth)})
        for one in places
    ]


def junctions(config, usual=JUNCTIONS):
    if config.data:
        return [
            Junction(
                folder.name,
                read_map(folder / "truth.geojson"),
                read_tracks(folder / "tracks", config=config.csmap)[0],
            )
            for folder in _folders(config, "tracks")
        ]
    seeds = {name: seed for name, seed in SITES.items() if name in (config.areas or usual)}
    made = {name: generate_junction(seed, name.removeprefix("second-")) for name, seed in seeds.items()}
    faults = {"turn_spread": 1.5, "lane_change_share": 0.2}
    return [
        Junction(name, truth, simulate_tracks(truth, seeds[name], config.vehicles, **faults))
        for name, truth in made.items()
    ]


def surveyed(drives, truth):
    """Exact detections, the truth cut to each frame's range, from frames whose views leave gaps of 30 m."""
    schema = drives[0].schema
    lines = [line for line in truth.lines if line.class_name in schema.names]
    exact = []
    for drive in thinned(drives, EXACT_SPACING):
        found = [
            (frame, schema.index(line.class_name), points)
            for frame, (pose, edges) in enumerate(zip(drive.poses, drive.ranges, strict=True))
            for line in lines
            for points in _within(line, pose, shapely.box(*edges[[0, 2, 1, 3]]))
        ]
        frames, classes, curves = zip(*found, strict=True) if found else ((), (), ())
        exact.append(
            replace(
                drive,
                frame_of=np.array(frames, int),
                classes=np.array(classes, int),
                scores=np.ones(len(found)),
                offsets=np.cumsum([0, *map(len, curves)]),
                points=np.concatenate([np.zeros((0, 2)), *curves]),
                schema=schema,
                **dict.fromkeys(["point_heights", "markings", "colours"]),
            )
        )
    return exact


def _within(line, pose, view):
    """As detectors do, a crossing is closed along the edge of the view."""
    local = to_local(line.points, pose)
    if line.class_name == "ped_crossing" and is_ring(local):
        areas = shapely.get_parts(shapely.Polygon(local).buffer(0) & view)
        parts = [area.exterior for area in areas if area.area > 0]
    else:
        parts = shapely.get_parts(shapely.line_merge(shapely.LineString(local) & view))
    return [shapely.get_coordinates(part) for part in parts if part.length > 0]


def sd_map(kind, truth):
    """An SD map from the truth. To limit leakage, even `good` is coarsened by 2 m and moved by 1.4 m."""
    if kind == "none":
        return []
    roads = [shapely.get_coordinates(shapely.LineString(road).simplify(2.0)) for road in road_skeleton(truth)]
    if not roads:
        raise CsmapError(
            "an SD map is made from the truth's centerlines or `road` polygons, and it has neither"
        )
    if kind == "wrong":
        return [rotate(road - road.mean(axis=0), 0.7) + road.mean(axis=0) for road in roads]
    return [road + (np.array([6.0, -6.0]) if kind == "shifted" else 1.0) for road in roads]


def _folders(config, holding):
    root = Path(config.data).absolute()
    found = (
        [root]
        if (root / "truth.geojson").exists()
        else sorted(p.parent for p in root.glob("*/truth.geojson"))
    )
    found = [
        path for path in found if (path / holding).is_dir() and path.name in (config.areas or [path.name])
    ]
    if not found:
        raise CsmapError(f"{config.data}: found no area with truth.geojson and {holding}/")
    return found
