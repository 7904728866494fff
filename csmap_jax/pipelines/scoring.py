"""`csmap eval`: scores maps, centerlines and lane graphs against the truth."""

import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from csmap_jax.config import ConfigSource, Settings, load_settings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.evaluation.corridor import seen_ground
from csmap_jax.evaluation.lane_graph_metrics import Counts, lane_graph_counts, lane_graph_scores
from csmap_jax.evaluation.lane_metrics import lane_metrics, pooled
from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.evaluation.map_scores import Case, score_maps
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.drives.reader import read_located_drives
from csmap_jax.formats.geojson import stored_georeference
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.formats.parsing.folders import Inputs, as_paths
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.values import some
from csmap_jax.formats.staging import safe_name
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.pipelines.result_files import same_place
from csmap_jax.records import Drive, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph

Parts = dict[str, list[Any]]  # what is pooled over areas, for each kind of score


class _Area(NamedTuple):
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
    config, given = load_settings(config), from_options(origin, crs)
    destination = None if out is None else Destination(out, ["scores.json"])
    parts: Parts = defaultdict(list)
    for area in _areas(Path(result), Path(truth), as_paths(drives), as_paths(tracks)):
        for name, part in _parts(area, protocol == "single", poses, given, config).items():
            parts[name] += part
    scores: dict[str, Any] = {}
    if cases := parts["map"]:
        if not all(same_place(case.found, case.truth) for case in cases):
            warn("a map and its truth lie far apart: are they in the same coordinates?")
        scores["map"] = score_maps(
            cases, config, protocol=protocol, world_aligned=world_aligned, chamfer=chamfer
        )
    if parts["centerlines"]:
        scores["centerlines"] = pooled(parts["centerlines"])
    if parts["lane_graph"]:
        scores["lane_graph"] = lane_graph_scores(np.sum(parts["lane_graph"], axis=0))
    if destination:
        with destination.writing() as folder:
            write_scores(folder, scores, config)
    return scores


def write_scores(folder: Path, scores: dict[str, Any], settings: Settings) -> None:
    document = {"csmap_version": 1, **scores, "evaluation": vars(settings.evaluation)}
    (folder / "scores.json").write_text(json.dumps(document, indent=2) + "\n", "utf-8")


def _areas(result: Path, truth: Path, drives: list[Path], tracks: list[Path]) -> Iterator[_Area]:
    if not truth.is_dir():
        yield _Area(result, truth, drives, tracks)
        return
    alone = list(truth.glob("truth.geojson"))
    if not (paths := alone or sorted(truth.glob("*/truth.geojson"))):
        raise CsmapError(f"{truth} holds neither truth.geojson nor <area>/truth.geojson")
    for path in paths:
        inputs = (
            [one if alone else path.parent / one for one in given] or list(path.parent.glob(usual))
            for given, usual in ((drives, "drives/"), (tracks, "tracks/"))
        )
        yield _Area(result if alone else result / path.parent.name, path, *inputs)


def _parts(
    area: _Area, per_drive: bool, poses: PathLike | None, place: Georeference | None, config: Settings
) -> Parts:
    if not area.result.exists():
        raise CsmapError(f"{area.result}: no such file or folder")
    named = [area.result / f"{name}.geojson" for name in ("map", "centerlines", "lanes")]
    files = list(filter(Path.is_file, [area.result, *named]))
    # Everything is scored in the metres that the result was made in.
    place = (
        place or (read_hd_map(files[0]).georeference if files else None) or stored_georeference(area.truth)
    )
    drives: list[Drive] = []
    if area.drives:
        drives, place = read_located_drives(
            area.drives, poses=poses, crs=place.crs if place else None, config=config
        )
    true, found = _read(area.truth, place), {path: _read(path, place) for path in files}
    drives = _in_one_city(drives, [true, *found.values()])
    maps = _per_drive(area.result, true, drives, place) if per_drive else []
    if not maps and not found:
        advice = "to score maps made with --per-drive, give --drives and --protocol single"
        raise CsmapError(f"{area.result} holds no map.geojson or centerlines.geojson; {advice}")
    parts: Parts = defaultdict(list)
    for path, one in found.items():
        # The routes of `csmap lanes` are linked too, but they overlap, so they are no lane graph.
        are_routes = path.stem == "centerlines" or any("manoeuvre" in line.properties for line in one.lines)
        if one.lanes is not None and not are_routes:
            parts["lane_graph"] = _lane_graph_counts(one.lanes, path, area.truth, true, drives, place)
        elif (are_routes or one.curves("centerline")) and true.curves("centerline"):
            crs = place.crs if place else None
            tracks = read_tracks(area.tracks, crs=crs, config=config)[0] if area.tracks else []
            parts["centerlines"] = [lane_metrics(one, true, tracks)]
        if _has_lines(one) or (not one.lines and path.stem not in ("centerlines", "lanes")):
            maps = maps or [Case(one, true, drives)]
    parts["map"] = maps if _has_lines(true) else []
    if not any(parts.values()):
        wanted = "crossings, dividers or boundaries" if maps else "centerlines"
        raise CsmapError(f"{area.truth} has no {wanted} to score against")
    return parts


def _read(path: Path, place: Georeference | None) -> VectorMap:
    """A result or a truth in any HD map format, in the metres of `place`."""
    found = read_hd_map(path, place)
    if place is None and found.georeference and found.georeference.geographic:
        raise CsmapError(f"{path} is in longitude and latitude: give --origin or --crs")
    return found


def _has_lines(found: VectorMap) -> bool:
    return any(found.curves(name) or name in found.areas for name in found.schema.names)


def _lane_graph_counts(
    found: LaneGraph,
    source: Path,
    truth: Path,
    true: VectorMap,
    drives: list[Drive],
    place: Georeference | None,
) -> list[Counts]:
    """Empty unless the truth has lanes. Only seen, known ground counts."""
    beside = truth.with_name("lanes.geojson")
    has_own = truth.name == "truth.geojson" and beside.is_file() and not beside.samefile(source)
    if not (survey := _read(beside, place) if has_own else true).curves("centerline"):
        return []
    limits = [
        one for one in (known_extent(survey), seen_ground(drives) if drives else None) if one is not None
    ]
    region = shapely.intersection_all(limits) if limits else None
    lines = true.curves("divider") + true.curves("boundary")
    return [lane_graph_counts(found, survey.lanes or from_centerlines(survey), region, lines)]


def _in_one_city(drives: list[Drive], maps: list[VectorMap]) -> list[Drive]:
    named = {one.city for one in maps if one.city} or {drive.city for drive in drives if drive.city}
    if len(named) > 1:
        raise CsmapError(f"cannot score across cities ({some(sorted(named))}): their axes are unrelated")
    kept = [drive for drive in drives if drive.city is None or drive.city in named]
    if drives and not kept:
        raise CsmapError(f"none of the drives is in {named.pop()}, where the map is")
    return kept


def _per_drive(result: Path, true: VectorMap, drives: list[Drive], place: Georeference | None) -> list[Case]:
    """Empty unless `result` has a folder for each drive, perhaps within its city's."""
    paths = []
    for drive in drives:
        city = result / safe_name(drive.city or "")
        paths.append((city if city.is_dir() else result) / safe_name(drive.name) / "map.geojson")
    if not any(map(Path.is_file, paths)):
        return []
    return [Case(_read(path, place), true, [drive]) for drive, path in zip(drives, paths, strict=True)]
