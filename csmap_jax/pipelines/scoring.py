"""`csmap eval`: scores maps, centerlines and lane graphs against the truth."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from csmap_jax.config import ConfigSource, Settings, load_settings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.evaluation.lane_graph_metrics import Counts, lane_graph_counts, lane_graph_scores
from csmap_jax.evaluation.lane_metrics import pooled, route_counts
from csmap_jax.evaluation.map_frames import known_extent, seen_ground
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

_KINDS = ("map", "centerlines", "lanes")  # the files of a result folder, by their stems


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
    parts = defaultdict[str, list](list)
    for paths in _areas(Path(result), Path(truth), as_paths(drives), as_paths(tracks)):
        for name, part in _Area(paths, poses, given, config).parts(per_drive=protocol == "single").items():
            parts[name] += part
    if not all(same_place(case.found, case.truth) for case in parts["map"]):
        warn("a map and its truth lie far apart: are they in the same coordinates?")
    options: dict[str, Any] = {"protocol": protocol, "world_aligned": world_aligned, "chamfer": chamfer}
    scorers: dict[str, Callable] = {
        "map": lambda cases: score_maps(cases, config, **options),
        "centerlines": pooled,
        "lane_graph": lambda counts: lane_graph_scores(np.sum(counts, axis=0)),
    }
    scores = {name: score(parts[name]) for name, score in scorers.items() if parts[name]}
    if destination:
        with destination.writing() as folder:
            write_scores(folder, scores, config)
    return scores


def write_scores(folder: Path, scores: dict[str, Any], settings: Settings) -> None:
    document = {"csmap_version": 1, **scores, "evaluation": vars(settings.evaluation)}
    (folder / "scores.json").write_text(json.dumps(document, indent=2) + "\n", "utf-8")


def _areas(result: Path, truth: Path, drives: list[Path], tracks: list[Path]) -> Iterator[tuple]:
    """The result, truth, drives and tracks of each area."""
    if not truth.is_dir():
        yield result, truth, drives, tracks
    elif (path := truth / "truth.geojson").exists():
        yield result, path, drives or [*truth.glob("drives/")], tracks or [*truth.glob("tracks/")]
    elif areas := [path.parent for path in sorted(truth.glob("*/truth.geojson"))]:
        for one in areas:
            yield from _areas(result / one.name, one, [one / x for x in drives], [one / x for x in tracks])
    else:
        raise CsmapError(f"{truth} holds neither truth.geojson nor <area>/truth.geojson")


class _Area:
    """One place's results, truth and drives, all in the metres that the result was made in."""

    def __init__(self, paths: tuple, poses: PathLike | None, place: Georeference | None, config: Settings):
        self.result, self.truth, drives, self.tracks = paths
        if not self.result.exists():
            raise CsmapError(f"{self.result}: no such file or folder")
        files = list(filter(Path.is_file, [self.result, *(self.result / f"{x}.geojson" for x in _KINDS)]))
        place = place or (read_hd_map(files[0]).georeference if files else None)
        place = place or stored_georeference(self.truth)
        if drives:
            crs = place.crs if place else None
            drives, place = read_located_drives(drives, poses=poses, crs=crs, config=config)
        self.place, self.crs, self.config = place, place.crs if place else None, config
        self.true, self.found = self._read(self.truth), {path: self._read(path) for path in files}
        self.drives = _in_one_city(drives, [self.true, *self.found.values()])

    def parts(self, per_drive: bool) -> dict[str, list]:
        """What is pooled over areas, for each kind of score."""
        maps, parts = self._per_drive() if per_drive else [], dict[str, list]()
        if not maps and not self.found:
            advice = "to score maps made with --per-drive, give --drives and --protocol single"
            raise CsmapError(f"{self.result} holds no map.geojson or centerlines.geojson; {advice}")
        for path, one in self.found.items():
            # The routes of `csmap lanes` are linked too, but they overlap, so they are no lane graph.
            are_routes = path.stem == "centerlines" or any("manoeuvre" in x.properties for x in one.lines)
            if one.lanes is not None and not are_routes:
                parts["lane_graph"] = self._lane_graph_counts(one.lanes, path)
            elif (are_routes or one.curves("centerline")) and self.true.curves("centerline"):
                tracks = read_tracks(self.tracks, crs=self.crs, config=self.config)[0] if self.tracks else []
                parts["centerlines"] = [route_counts(one, self.true, tracks)]
            if _has_lines(one) or (not one.lines and path.stem not in _KINDS[1:]):
                maps = maps or [Case(one, self.true, self.drives)]
        parts["map"] = maps if _has_lines(self.true) else []
        if not any(parts.values()):
            wanted = "crossings, dividers or boundaries" if maps else "centerlines"
            raise CsmapError(f"{self.truth} has no {wanted} to score against")
        return parts

    def _per_drive(self) -> list[Case]:
        """Empty unless the result has a folder for each drive, perhaps within its city's."""
        paths = {}
        for drive in self.drives:
            city = self.result / safe_name(drive.city or "")
            paths[drive] = (city if city.is_dir() else self.result) / safe_name(drive.name) / "map.geojson"
        if not any(map(Path.is_file, paths.values())):
            return []
        return [Case(self._read(path), self.true, [drive]) for drive, path in paths.items()]

    def _lane_graph_counts(self, found: LaneGraph, source: Path) -> list[Counts]:
        """Empty unless the truth has lanes. Only seen, known ground counts."""
        beside = self.truth.with_name("lanes.geojson")
        has_own = self.truth.name == "truth.geojson" and beside.is_file() and not beside.samefile(source)
        if not (survey := self._read(beside) if has_own else self.true).curves("centerline"):
            return []
        limits = list(filter(None, (known_extent(survey), seen_ground(self.drives))))
        region = shapely.intersection_all(limits) if limits else None
        lines = self.true.curves("divider") + self.true.curves("boundary")
        return [lane_graph_counts(found, survey.lanes or from_centerlines(survey), region, lines)]

    def _read(self, path: Path) -> VectorMap:
        found = read_hd_map(path, self.place)
        if self.place is None and found.georeference and found.georeference.geographic:
            raise CsmapError(f"{path} is in longitude and latitude: give --origin or --crs")
        return found


def _has_lines(found: VectorMap) -> bool:
    return any(found.curves(name) or name in found.areas for name in found.schema.names)


def _in_one_city(drives: list[Drive], maps: list[VectorMap]) -> list[Drive]:
    named = {one.city for one in maps if one.city} or {drive.city for drive in drives if drive.city}
    if len(named) > 1:
        raise CsmapError(f"cannot score across cities ({some(sorted(named))}): their axes are unrelated")
    kept = [drive for drive in drives if drive.city is None or drive.city in named]
    if drives and not kept:
        raise CsmapError(f"none of the drives is in {named.pop()}, where the map is")
    return kept
