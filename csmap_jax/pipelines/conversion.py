"""`csmap convert`: a detector's results as drive files, or an HD map in another format."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import shapely

from csmap_jax.config import ConfigSource, Settings, resolve_config
from csmap_jax.errors import CsmapError, warn
from csmap_jax.evaluation.map_frames import cut_to_corridor
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.drives.reader import read_located_drives, write_drives
from csmap_jax.formats.export.lanelet2 import PROJECTOR_FILE, write_lanelet2
from csmap_jax.formats.export.opendrive import write_opendrive
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.hd.layers import DERIVED, with_ground
from csmap_jax.formats.hd_maps import find_hd_maps, hd_map_kind, read_hd_map, read_survey
from csmap_jax.formats.parsing.folders import Inputs
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import safe_name
from csmap_jax.formats.unlisted_results import CONVERTED, MAP_SUFFIXES
from csmap_jax.geometry.lanes import joined_up
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.records import Drive, VectorMap
from csmap_jax.records.georeference import Georeference


def convert(
    inputs: Inputs,
    out: PathLike,
    *,
    poses: PathLike | None = None,
    near: Inputs = (),
    origin: Origin = None,
    crs: str | None = None,
    config: ConfigSource = None,
) -> list[Drive] | VectorMap:
    """Converts detections or one HD map, as the suffix of `out` says, and returns what it read.

    Args:
        inputs: Files or folders of detections, or one HD map.
        out: For a map, a .geojson, .osm (Lanelet2) or .xodr (OpenDRIVE) file. For detections, a .jsonl file,
            or else a folder that gets a file for each drive.
        poses: The vehicle's poses, for detections that have none.
        near: Drives. Only the part of the map along their way is written, as the truth to score them by.
        origin: Latitude and longitude of the metres' (0, 0).
        crs: The projected system of the metres. Without this or `origin`, input in latitude and longitude
            stays so in .jsonl and .geojson files.
        config: Settings, of which `files` and `outputs.autoware` are used.
    """
    resolved, out = resolve_config(config), Path(out)
    listed = (some if isinstance(some, list | tuple) else [some] for some in (inputs, near, poses, config))
    given = list(itertools.chain.from_iterable(listed))
    if out.suffix.lower() in MAP_SUFFIXES:
        if poses is not None and not near:
            raise CsmapError(f"--poses goes with detections, but {out.name} is a map: write a .jsonl file")
        path, *others = find_hd_maps(inputs)
        if others:
            raise CsmapError(f"{out.name} holds one map, but the input has {1 + len(others)}: name one file")
        destination = Destination(out.parent, [out.name], inputs=[path, *given], made_from=CONVERTED)
        place = from_options(origin, crs)
        # A truth for scoring has whole lines, as a detector reports them.
        found = (read_hd_map if near and out.suffix.lower() == ".geojson" else read_survey)(path, place)
        if near:
            system = found.georeference.crs if found.georeference else None
            found = _along(found, read_located_drives(near, poses=poses, crs=system, config=resolved)[0])
        with destination.writing() as stage:
            _write(stage / out.name, found, path, place, Settings.of(resolved).outputs.autoware)
            if (stage / PROJECTOR_FILE).exists():
                _choose_projector(stage / out.name, None if place else path, destination)
        return found
    if near:
        raise CsmapError(f"--near cuts a map, but {out.name} is not one: write a .geojson file")
    one_file = out.suffix.lower() == ".jsonl"
    folder, config_name = (out.parent, f"{out.stem}.config.json") if one_file else (out, "config.json")
    destination = Destination(folder, [config_name, out.name] if one_file else [config_name], inputs=given)
    drives, georeference = read_located_drives(inputs, poses=poses, origin=origin, crs=crs, config=resolved)
    with destination.writing() as stage:
        for name, members in ({out.name: drives} if one_file else _by_file(drives)).items():
            write_drives(stage / name, members, georeference if origin is None and crs is None else None)
        (stage / config_name).write_text(resolved.to_json_best_effort(indent=2) + "\n", "utf-8")
    return drives


def _by_file(drives: list[Drive]) -> dict[str, list[Drive]]:
    """Names that differ only in letter case share a file, as they would on Windows and macOS."""
    first_spelling = {drive.name.casefold(): drive.name for drive in reversed(drives)}
    files: dict[str, list[Drive]] = {}
    for drive in drives:
        files.setdefault(f"{safe_name(first_spelling[drive.name.casefold()])}.jsonl", []).append(drive)
    return files


def _along(found: VectorMap, drives: list[Drive]) -> VectorMap:
    found = cut_to_corridor(found, drives)
    known = shapely.MultiPolygon(found.areas["known"])
    shapely.prepare(known)
    return found.keeping_lanes(lambda lane: known.intersects(shapely.linestrings(lane.centerline)))


def _write(out: Path, found: VectorMap, source: Path, given: Georeference | None, autoware: bool) -> None:
    """Guesses stay guesses: nothing is left out, and no lane is opened."""
    if out.suffix.lower() == ".geojson":
        degrees = given is None and found.georeference and found.georeference.geographic
        write_map(out, with_ground(found), found.georeference if degrees else None)
        return
    graph = found.lanes or from_centerlines(found)
    if any(bound.id < 0 for lane in graph.lanes for bound in lane.bounds):  # The file gave none.
        graph = replace(graph, lanes=joined_up(graph.lanes))
    drawn = replace(found, lanes=graph, lines=tuple(x for x in found.lines if DERIVED not in x.properties))
    if out.suffix.lower() == ".osm":
        write_lanelet2(out, drawn, with_guesses=None, autoware=autoware)
    elif not write_opendrive(out, drawn, with_guesses=None, counting_losses=True):
        raise CsmapError(f"no {out.name}: OpenDRIVE needs at least one lane, and {source} has none")


def _choose_projector(written: Path, source: Path | None, destination: Destination) -> None:
    """A Lanelet2 map keeps its own projector. One that other maps in the folder may use is not replaced."""
    staged, present = written.with_name(PROJECTOR_FILE), destination.folder / PROJECTOR_FILE
    if source and (own := source.with_name(PROJECTOR_FILE)).is_file() and hd_map_kind(source) == "lanelet2":
        shutil.copyfile(own, staged)
    shared = present.exists() and any(path.name != written.name for path in present.parent.glob("*.osm"))
    if shared or destination.obstacle(PROJECTOR_FILE):
        if not present.is_file() or present.read_bytes() != staged.read_bytes():
            warn(f"{present} is kept, but Autoware needs another for this map: give it a folder of its own")
        staged.unlink()
