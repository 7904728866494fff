"""`csmap eval`: scores maps, centerlines and lane graphs against the truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from ml_collections import ConfigDict

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.errors import CsmapError, warn
from csmap_jax.evaluation.lane_graph_metrics import Counts, lane_graph_counts, lane_graph_scores
from csmap_jax.evaluation.lane_metrics import lane_metrics, pooled
from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.evaluation.map_scores import Case, score_maps
from csmap_jax.formats.drives.reader import read_located_drives
from csmap_jax.formats.export.lanes_geojson import stored_lanes
from csmap_jax.formats.geojson import stored_georeference
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.hd_maps import read_located_hd_map
from csmap_jax.formats.parsing.folders import Inputs, as_paths
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.values import some
from csmap_jax.formats.staging import safe_name
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.geometry.poses import footprints
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.pipelines.outputs import same_place, write_scores
from csmap_jax.records import CLASSES, Drive, Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.runtime import enable_compile_cache


@dataclass(frozen=True)
class _Area:
    """The paths of one place's results, truth and inputs."""

    result: Path
    truth: Path
    drives: list[Path]
    tracks: list[Path]


def eval(
    result: PathLike,
    *,
    truth: PathLike,
    drives: Inputs = (),
    tracks: Inputs = (),
    protocol: str = "crowd",
    world_aligned: bool = False,
    chamfer: bool = True,
    poses: PathLike | None = None,
    origin: Origin = None,
    crs: str | None = None,
    out: PathLike | None = None,
    config: ConfigSource = None,
) -> dict[str, Any]:
    """The scores of a GeoJSON file or a result folder, under "map", "centerlines" and "lane_graph".

    `truth` is an HD map in any format that csmap reads, an area (a folder with `truth.geojson`, and `drives/`
    or `tracks/`), or a folder of areas, whose counts are pooled. Then `result` has a folder for each area,
    and `drives` and `tracks` name paths inside each area. A result's `lanes.geojson` is scored against the
    area's `lanes.geojson` if there is one, and otherwise against the truth's centerlines.
    """
    config, given = resolve_config(config), from_options(origin, crs)
    enable_compile_cache()
    cases, lane_scores, graph_counts = [], [], []
    for area in _areas(Path(result), Path(truth), as_paths(drives), as_paths(tracks)):
        files = _result_files(area.result)
        place = given or next(filter(None, map(stored_georeference, [*files, area.truth])), None)
        area_drives: list[Drive] = []
        if area.drives:
            area_drives, place = read_located_drives(
                area.drives, poses=poses, crs=place.crs if place else None, config=config
            )
        true = _read(area.truth, place)
        found = {path: _read(path, place) for path in files}
        maps = [one for path, one in found.items() if _is_semantic(path, one)]
        lanes = [one for one in found.values() if one.curves("centerline") or one not in maps]
        area_drives = _in_one_city(area_drives, [true, *found.values()])
        counts = _lane_graph_counts(area, true, area_drives, place)
        if counts is not None:
            graph_counts.append(counts)
            if area.result.is_file() or not any(true.curves(name) for name in CLASSES):
                continue
        area_cases = list(_per_drive(area.result, true, area_drives, place)) if protocol == "single" else []
        area_cases = area_cases or [Case(one, true, area_drives) for one in maps]
        if not area_cases and not lanes:
            raise CsmapError(
                f"{area.result} holds no map.geojson or centerlines.geojson; "
                "to score maps made with --per-drive, give --drives and --protocol single"
            )
        has_map = any(true.curves(name) or name in true.areas for name in CLASSES)
        if not (area_cases and has_map) and not (lanes and true.curves("centerline")):
            wanted = "crossings, dividers or boundaries" if area_cases else "centerlines"
            raise CsmapError(f"{area.truth} has no {wanted} to score against")
        cases += area_cases if has_map else []
        if lanes and true.curves("centerline"):
            lane_scores.append(lane_metrics(lanes[-1], true, _read_tracks(area.tracks, place, config)))
    scores: dict[str, Any] = {}
    if cases:
        if not all(same_place(case.found, case.truth) for case in cases):
            warn("a map and its truth lie far apart: are they in the same coordinates?")
        scores["map"] = score_maps(
            cases, config, protocol=protocol, world_aligned=world_aligned, chamfer=chamfer
        )
    if lane_scores:
        scores["centerlines"] = pooled(lane_scores)
    if graph_counts:
        scores["lane_graph"] = lane_graph_scores(np.sum(graph_counts, axis=0))
    if out is not None:
        write_scores(out, scores, config)
    return scores


def _areas(result: Path, truth: Path, drives: list[Path], tracks: list[Path]) -> list[_Area]:
    def usual(folder: Path) -> list[Path]:
        return [folder] if folder.is_dir() else []

    if not truth.is_dir():
        return [_Area(result, truth, drives, tracks)]
    if (truth / "truth.geojson").is_file():
        return [
            _Area(
                result,
                truth / "truth.geojson",
                drives or usual(truth / "drives"),
                tracks or usual(truth / "tracks"),
            )
        ]
    folders = sorted(path.parent for path in truth.glob("*/truth.geojson"))
    if not folders:
        raise CsmapError(f"{truth} holds neither truth.geojson nor <area>/truth.geojson")
    return [
        _Area(
            result / folder.name,
            folder / "truth.geojson",
            [folder / path for path in drives] or usual(folder / "drives"),
            [folder / path for path in tracks] or usual(folder / "tracks"),
        )
        for folder in folders
    ]


def _result_files(result: Path) -> list[Path]:
    if not result.exists():
        raise CsmapError(f"{result}: no such file or folder")
    if not result.is_dir():
        return [result]
    return [path for name in ("map", "centerlines") if (path := result / f"{name}.geojson").is_file()]


def _read(path: Path, place: Georeference | None) -> VectorMap:
    """A result or a truth in any HD map format, in the metres of `place`."""
    found, located = read_located_hd_map(path, place)
    if place is None and located is not None and located.geographic:
        raise CsmapError(f"{path} is in longitude and latitude: give --origin or --crs")
    return found


def _lane_graph_counts(
    area: _Area, true: VectorMap, drives: list[Drive], place: Georeference | None
) -> Counts | None:
    """None unless the result has a lane graph and the truth has lanes. Only seen, known ground counts."""
    path = area.result / "lanes.geojson" if area.result.is_dir() else area.result
    if not path.is_file() or not (found := _read(path, place)).curves("bound"):
        return None
    source = area.truth.with_name("lanes.geojson")
    if area.truth.name != "truth.geojson" or not source.is_file() or source.samefile(path):
        source = area.truth
    survey = true if source == area.truth else _read(source, place)
    if not (lanes := [line for line in survey.lines if line.class_name == "centerline"]):
        return None
    linked = all({"id", "successors"} <= set(line.properties) for line in lanes)
    limits = [] if (known := known_extent(survey)) is None else [known]
    if drives:
        views = np.concatenate([footprints(drive.poses, drive.ranges) for drive in drives])
        limits.append(shapely.union_all(shapely.polygons(views)))
    return lane_graph_counts(
        stored_lanes(found, path),
        stored_lanes(survey, source) if linked else from_centerlines(survey),
        shapely.intersection_all(limits) if limits else None,
        true.curves("divider") + true.curves("boundary"),
    )


def _read_tracks(paths: list[Path], place: Georeference | None, config: ConfigDict) -> list[Track]:
    return read_tracks(paths, crs=place.crs if place else None, config=config)[0] if paths else []


def _is_semantic(path: Path, found: VectorMap) -> bool:
    return any(found.curves(name) for name in CLASSES) or (not found.lines and path.stem != "centerlines")


def _in_one_city(drives: list[Drive], maps: list[VectorMap]) -> list[Drive]:
    named = {one.city for one in maps if one.city} or {drive.city for drive in drives if drive.city}
    if len(named) > 1:
        raise CsmapError(
            f"cannot score across cities ({some(sorted(named))}): their coordinates are unrelated"
        )
    kept = [drive for drive in drives if drive.city is None or drive.city in named]
    if drives and not kept:
        raise CsmapError(f"none of the drives is in {named.pop()}, where the map is")
    return kept


def _per_drive(
    result: Path, true: VectorMap, drives: list[Drive], place: Georeference | None
) -> Iterator[Case]:
    def map_of(drive: Drive) -> Path:
        plain = Path(safe_name(drive.name), "map.geojson")
        in_city = result / safe_name(drive.city or "") / plain
        return in_city if in_city.is_file() else result / plain

    paths = [map_of(drive) for drive in drives]
    if any(path.is_file() for path in paths):
        if missing := [drive.name for drive, path in zip(drives, paths, strict=True) if not path.is_file()]:
            raise CsmapError(f"{result} has no map for {len(missing)} of the drives: {some(missing)}")
        yield from (
            Case(_read(path, place), true, [drive]) for drive, path in zip(drives, paths, strict=True)
        )
