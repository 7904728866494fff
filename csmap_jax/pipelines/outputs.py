"""The one place that writes a result folder."""

import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.export.geotiff import write_geotiff
from csmap_jax.formats.export.hrmapnet import write_hrmapnet
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.geojson import read_map, stored_georeference, write_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.staging import safe_name, staged
from csmap_jax.pictures.lanes import save_lanes_picture
from csmap_jax.pictures.maps import save_map_picture
from csmap_jax.records import Drive, Track, VectorMap
from csmap_jax.report.page import write_report

Shown = Callable[[str], tuple[Sequence[Drive], int]]  # by folder: drives to picture, and all detections
SCORES_VERSION = 1
_OTHER_STEM = {"map": "centerlines", "centerlines": "map"}
_NEARBY = 200.0  # Metres between two results' bounding boxes, within which they show one place.


def write_results(
    out: str | os.PathLike[str],
    vector_map: VectorMap,
    config: ConfigDict,
    *,
    stem: str = "map",
    drives: Sequence[Drive] = (),
    all_detections: int = 0,
    tracks: Sequence[Track] = (),
    truth: VectorMap | None = None,
    georeference: Georeference | None = None,
    geographic: bool = False,
) -> None:
    """Writes all of a command's files, or none. `stem` is "map" or "centerlines".

    If the folder holds the other command's result for the same place, the report and `lanelet2.osm`
    show both. With `geographic`, `<stem>.geojson` itself is in longitude and latitude.
    `all_detections` is their number when `drives` is only a sample.
    """
    out, settings = Path(out), config.outputs
    geographic = georeference is not None and (geographic or georeference.geographic)
    both = _with_neighbour(vector_map, out / f"{_OTHER_STEM[stem]}.geojson", georeference)
    with staged(out) as folder:
        write_map(folder / f"{stem}.geojson", vector_map, georeference if geographic else None)
        _write_config(folder, config)
        if georeference is not None:
            write_lanelet2(folder / "lanelet2.osm", both, georeference)
            if not geographic:
                write_map(folder / f"{stem}.wgs84.geojson", vector_map, georeference)
        if stem == "map":
            save_map_picture(
                folder / "map.png", vector_map, drives=drives, truth=truth, all_detections=all_detections
            )
            if settings.raster:
                write_geotiff(folder / "map.tif", vector_map, settings.raster_cell, georeference)
        else:
            save_lanes_picture(folder / "centerlines.png", vector_map, tracks)
        if settings.report:
            write_report(
                folder / "report.html",
                both,
                drives=drives,
                all_detections=all_detections,
                tracks=tracks,
                truth=truth,
            )
        optional = [f"{stem}.wgs84.geojson", f"{stem}.tif", "lanelet2.osm", "report.html"]
        stale = [name for name in optional if (out / name).exists() and not (folder / name).exists()]
    if stale:
        warn(f"{out} still holds an earlier run's {', '.join(stale)}, which this run did not update")
    if stem == "map" and settings.hrmapnet:
        write_hrmapnet(settings.hrmapnet, vector_map)


def write_maps(
    out: Path,
    maps: Mapping[str, VectorMap],
    config: ConfigDict,
    georeference: Georeference | None,
    shown: Shown = lambda folder: ((), 0),
    progress: bool = False,
) -> None:
    def write(folder: Path, name: str) -> None:
        drives, total = shown(name)
        write_results(
            folder, maps[name], config, drives=drives, all_detections=total, georeference=georeference
        )

    if "" in maps:
        write(out, "")
        return
    # One stage for all folders, so that a failure in the last leaves the first as it was.
    with staged(out) as stage:
        for name in tqdm(maps, desc="writing", unit="map", disable=not progress, leave=False):
            (stage / name).mkdir(parents=True, exist_ok=True)
            # The report and the Lanelet2 file also show the lanes that the folder holds.
            if (lanes := out / name / "centerlines.geojson").is_file():
                shutil.copy2(lanes, stage / name)
            write(stage / name, name)
    if (out / "map.geojson").exists():
        warn(f"{out / 'map.geojson'} is from an earlier run: this run's maps are in the folders beside it")


def shared_folder(out: str | os.PathLike[str] | None) -> str | os.PathLike[str]:
    if out is None:
        raise CsmapError("a run on Beam needs a folder for its results, which its workers can write to")
    return out


def by_city(cities: Sequence[str | None]) -> dict[str, str | None]:
    """The cities by their folders. A single one needs none."""
    return {"": cities[0]} if len(cities) == 1 else dict(sorted((city_folder(c), c) for c in cities))


def city_folder(city: str | None) -> str:
    return safe_name(city or "unnamed")


def write_scores(out: str | os.PathLike[str], scores: dict[str, Any], config: ConfigDict) -> None:
    """Writes `scores.json`. The settings go inside it too, as `config.json` may belong to the map scored."""
    document = {"csmap_version": SCORES_VERSION, **scores, "evaluation": config.evaluation.to_dict()}
    with staged(out) as folder:
        (folder / "scores.json").write_text(json.dumps(document, indent=2) + "\n", "utf-8")
        if not any(Path(out, f"{stem}.geojson").exists() for stem in _OTHER_STEM):
            _write_config(folder, config)


def _write_config(folder: Path, config: ConfigDict) -> None:
    (folder / "config.json").write_text(config.to_json_best_effort(indent=2) + "\n", "utf-8")


def same_place(first: VectorMap, second: VectorMap) -> bool:
    if len({first.city, second.city} - {None}) > 1:
        return False
    if not first.lines or not second.lines:
        return True
    ours, theirs = (np.concatenate([line.points for line in one.lines]) for one in (first, second))
    return bool(
        np.max([ours.min(axis=0) - theirs.max(axis=0), theirs.min(axis=0) - ours.max(axis=0)]) <= _NEARBY
    )


def _with_neighbour(vector_map: VectorMap, path: Path, georeference: Georeference | None) -> VectorMap:
    """The map with the lines of the result at `path`, if there is one and it shows the same place."""
    if not path.is_file():
        return vector_map
    try:
        neighbour = read_map(path, georeference)
        if georeference is None and stored_georeference(path) is not None:
            raise CsmapError(f"{path} is in longitude and latitude, and this run has no --origin or --crs")
        if not same_place(vector_map, neighbour):
            raise CsmapError(f"{path} shows another place")
    except CsmapError as error:
        warn(f"{error}, so it is left out of the report and lanelet2.osm")
        return vector_map
    return replace(
        vector_map, lines=vector_map.lines + neighbour.lines, city=vector_map.city or neighbour.city
    )
