"""Writes result folders."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy.spatial import KDTree
from tqdm import tqdm

from csmap_jax import workers
from csmap_jax.config import Settings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.export.geotiff import write_geotiff
from csmap_jax.formats.export.hrmapnet import write_hrmapnet
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.export.pose_corrections import holds_corrections, write_corrections
from csmap_jax.formats.geojson import read_map, stored_georeference, write_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import safe_name, staged
from csmap_jax.geometry.polyline import length
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.pipelines.lane_mapping import write_lane_maps
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.updating import write_update
from csmap_jax.records import PoseCorrections, Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.report.page import write_report

SCORES_VERSION = 1
_OTHER_STEM = {"map": "centerlines", "centerlines": "map"}
_SHARED_FILES = ("lanelet2.osm", "map_projector_info.yaml", "report.html")
_OPTIONAL_FILES = {
    "map": (
        "map.wgs84.geojson",
        "map.tif",
        "lanes.geojson",
        "lanes.osm",
        "map.xodr",
        "changes.geojson",
        *_SHARED_FILES,
    ),
    "centerlines": ("centerlines.wgs84.geojson", *_SHARED_FILES),
}
_NEARBY = 200.0  # metres within which two results, or a line and a path, belong to one place


def write_run(
    out: Path,
    results: Mapping[str, Result],
    settings: Settings,
    georeference: Georeference | None,
    progress: bool = False,
) -> None:
    """Writes each result into the folder that its key names below `out`: all of them, or none."""
    if "" in results:
        write_results(out, results[""], settings, georeference=georeference)
        return
    with staged(out) as stage:
        for name in tqdm(results, desc="writing", unit="map", disable=not progress, leave=False):
            write_results(stage / name, results[name], settings, georeference=georeference, home=out / name)
    if (out / "map.geojson").exists():
        warn(f"{out / 'map.geojson'} is from an earlier run: this run's maps are in the folders beside it")


def write_results(
    out: PathLike,
    result: Result | VectorMap,
    config: Settings | ConfigDict,
    *,
    stem: str = "map",
    tracks: Sequence[Track] = (),
    truth: VectorMap | None = None,
    georeference: Georeference | None = None,
    home: Path | None = None,
) -> None:
    """Writes all the files of one result, or none.

    Args:
        out: The folder to write into.
        result: A run's result, or just its lines.
        config: The run's settings, which are recorded in `config.json`.
        stem: "map" or "centerlines", the command whose files these are. If the folder holds the other
            command's result for the same place, the report and `lanelet2.osm` show both.
        tracks: Tracks to draw, if `result` has none.
        truth: A surveyed map to draw beside the result.
        georeference: Places the metres on the Earth. If it is geographic, so are the files.
        home: The folder in which the files will end up, if `out` is only a staging folder.
    """
    home, settings = home or Path(out), Settings.of(config)
    result = result if isinstance(result, Result) else Result(result)
    result = replace(result, tracks=result.tracks or tracks)
    both = _with_neighbour(result.map, home / f"{_OTHER_STEM[stem]}.geojson", georeference)
    degrees = georeference if georeference and georeference.geographic else None
    with staged(out) as folder:
        with _drawing(folder, stem, result, truth):
            _write_config(folder, settings)
            _write_lines(folder, stem, result, both, georeference)
            if stem == "map":
                _write_poses(folder, home, result.corrections, degrees)
            if stem == "map" and settings.outputs.raster:
                write_geotiff(folder / "map.tif", result.map, settings.outputs.raster_cell, georeference)
            if settings.outputs.report:
                _write_report(folder, result, both, truth, georeference)
        optional = [*_OPTIONAL_FILES[stem], *([_poses_name(home)] if stem == "map" else [])]
        stale = [name for name in optional if (home / name).exists() and not (folder / name).exists()]
    if stale:
        warn(f"{home} still holds an earlier run's {', '.join(stale)}, which this run did not update")
    if stem == "map" and settings.outputs.hrmapnet:
        write_hrmapnet(settings.outputs.hrmapnet, result.map)


def _write_lines(
    folder: Path, stem: str, result: Result, both: VectorMap, georeference: Georeference | None
) -> None:
    """The files of lines and lanes. An updated base map is written in the format that it came in."""
    update, geographic = result.update, bool(georeference and georeference.geographic)
    patched_osm = update is not None and update.base.kind == "lanelet2"
    if update is None or update.base.kind != "geojson":
        write_map(folder / f"{stem}.geojson", result.map, georeference if geographic else None)
    if georeference and not geographic:
        write_map(folder / f"{stem}.wgs84.geojson", result.map, georeference)
    if result.lanes is not None:
        write_lane_maps(folder, result.lanes, result.map, georeference)
        if patched_osm:
            (folder / "lanelet2.osm").rename(folder / "lanes.osm")
            (folder / "map_projector_info.yaml").unlink(missing_ok=True)  # It need not fit the base map.
    elif georeference and not patched_osm:
        write_lanelet2(folder / "lanelet2.osm", both, georeference, from_centerlines(both))
    if update is not None:
        write_update(folder, update, georeference)


def _shown(result: Result, truth: VectorMap | None) -> dict[str, Any]:
    """What both the picture and the report show beside the lines."""
    return {
        "drives": result.drives,
        "truth": truth,
        "all_detections": result.detections,
        "lanes": result.lanes,
        "changes": result.update.changes if result.update else (),
    }


def _drawing(
    folder: Path, stem: str, result: Result, truth: VectorMap | None
) -> AbstractContextManager[None]:
    """Draws the picture while the block runs."""
    path = folder / f"{stem}.png"
    if stem == "centerlines":
        return workers.meanwhile(
            "csmap_jax.pictures.lanes", "save_lanes_picture", path, result.map, result.tracks
        )
    lines = _near_paths(result.map, result.paths)
    return workers.meanwhile(
        "csmap_jax.pictures.maps", "save_map_picture", path, lines, **_shown(result, truth)
    )


def _write_report(
    folder: Path, result: Result, both: VectorMap, truth: VectorMap | None, georeference: Georeference | None
) -> None:
    write_report(
        folder / "report.html",
        _near_paths(both, result.paths),
        given_drives=result.given_drives,
        paths=result.paths,
        corrections=result.corrections if result.given_drives else (),
        tracks=result.tracks,
        summary=[*_overview(result), *result.summary],
        warnings=result.warnings,
        georeference=georeference,
        **_shown(result, truth),
    )


def _near_paths(vector_map: VectorMap, paths: Sequence[Track]) -> VectorMap:
    """Leaves out the lines of a base map, which may be a whole city's, that lie far from every path."""
    base = [index for index, line in enumerate(vector_map.lines) if line.source == "base"]
    if not base or not paths:
        return vector_map
    tree = KDTree(np.concatenate([path.xy for path in paths]))
    curves = [vector_map.lines[index].points for index in base]
    distances = tree.query(np.concatenate(curves), distance_upper_bound=_NEARBY)[0]
    nearest = np.minimum.reduceat(distances, np.cumsum([0, *map(len, curves[:-1])]))
    far = set(np.compress(np.isinf(nearest), base).tolist())
    return replace(vector_map, lines=tuple(line for i, line in enumerate(vector_map.lines) if i not in far))


def _write_poses(
    folder: Path, home: Path, corrections: Sequence[PoseCorrections], degrees: Georeference | None
) -> None:
    if corrections:
        if (name := _poses_name(home)) != "poses.csv":
            warn(f"{home / 'poses.csv'} was not written by csmap, so the corrected poses are in {name}")
        write_corrections(folder / name, corrections, degrees)


def _poses_name(home: Path) -> str:
    """A user's table of poses is often called poses.csv too, and must not be replaced."""
    taken = (home / "poses.csv").is_file() and not holds_corrections(home / "poses.csv")
    return "poses.corrected.csv" if taken else "poses.csv"


def _overview(result: Result) -> list[str]:
    """The size of the input and of the result, for the report."""
    inputs = {
        "drive": result.drive_count,
        "frame": result.frames,
        "detection": result.detections,
        "track": len(result.tracks),
    }
    metres: defaultdict[str, float] = defaultdict(float)
    for line in result.map.lines:
        metres[line.source] += length(line.points)
    parts = {
        "Input": [f"{count:,} {name}{'s' * (count != 1)}" for name, count in inputs.items() if count],
        "Lines": [f"{total / 1000:.2f} km {source}" for source, total in metres.items()] or ["none"],
    }
    return [f"{title}: {', '.join(items)}" for title, items in parts.items() if items]


def shared_folder(out: PathLike | None) -> PathLike:
    if out is None:
        raise CsmapError("a run on Beam needs a folder for its results, which its workers can write to")
    return out


def by_city(cities: Sequence[str | None]) -> dict[str, str | None]:
    """The cities by the names of their folders. A single city is written into the result folder itself."""
    return {"": cities[0]} if len(cities) == 1 else dict(sorted((city_folder(c), c) for c in cities))


def city_folder(city: str | None) -> str:
    return safe_name(city or "unnamed")


def write_scores(out: PathLike, scores: dict[str, Any], config: Settings | ConfigDict) -> None:
    """Writes `scores.json`. It holds its own settings, since `config.json` may belong to the map scored."""
    settings = Settings.of(config)
    document = {"csmap_version": SCORES_VERSION, **scores, "evaluation": asdict(settings.evaluation)}
    with staged(out) as folder:
        (folder / "scores.json").write_text(json.dumps(document, indent=2) + "\n", "utf-8")
        if not any(Path(out, f"{stem}.geojson").exists() for stem in _OTHER_STEM):
            _write_config(folder, settings)


def _write_config(folder: Path, settings: Settings) -> None:
    (folder / "config.json").write_text(settings.to_config().to_json_best_effort(indent=2) + "\n", "utf-8")


def same_place(first: VectorMap, second: VectorMap) -> bool:
    """Whether two maps are of one city, and lie close together."""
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
