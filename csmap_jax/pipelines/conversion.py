"""`csmap convert`: a detector's results as drive files, or an HD map in another format."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.corridor import cut_to_corridor
from csmap_jax.formats.drives.reader import read_located_drives, write_drives
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.export.lanes_geojson import stored_lanes
from csmap_jax.formats.export.opendrive import write_opendrive
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.hd_maps import find_hd_maps, read_located_hd_map
from csmap_jax.formats.parsing.folders import Inputs
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import safe_name, staged
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.records import Drive, VectorMap
from csmap_jax.records.georeference import Georeference

_MAP_SUFFIXES = (".geojson", ".osm", ".xodr")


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
        config: Settings, of which `files` is used.
    """
    resolved, out = resolve_config(config), Path(out)
    if out.suffix.lower() in _MAP_SUFFIXES:
        if poses is not None and not near:
            raise CsmapError(f"--poses goes with detections, but {out.name} is a map: write a .jsonl file")
        along = partial(read_located_drives, near, poses=poses, config=resolved) if near else None
        return _convert_map(inputs, out, from_options(origin, crs), along)
    if near:
        raise CsmapError(f"--near cuts a map, but {out.name} is not one: write a .geojson file")
    drives, georeference = read_located_drives(inputs, poses=poses, origin=origin, crs=crs, config=resolved)
    degrees = georeference if origin is None and crs is None else None
    if out.suffix.lower() == ".jsonl":
        folder, files, config_name = out.parent, {out.name: drives}, f"{out.stem}.config.json"
    else:
        folder, files, config_name = out, {}, "config.json"
        # Names that differ only in letter case share a file, as they would on Windows and macOS.
        first_spelling = {drive.name.casefold(): drive.name for drive in reversed(drives)}
        for drive in drives:
            files.setdefault(f"{safe_name(first_spelling[drive.name.casefold()])}.jsonl", []).append(drive)
    with staged(folder) as stage:
        for name, members in files.items():
            write_drives(stage / name, members, degrees)
        (stage / config_name).write_text(resolved.to_json_best_effort(indent=2) + "\n", "utf-8")
    return drives


def _convert_map(
    inputs: Inputs, out: Path, given: Georeference | None, read_drives: Callable[..., Any] | None
) -> VectorMap:
    path, *others = find_hd_maps(inputs)
    if others:
        raise CsmapError(f"{out.name} can hold one map, but the input has {1 + len(others)}: name one file")
    if out.exists() and out.samefile(path):
        raise CsmapError(
            f"{out} is the input: choose another name, since converting does not keep everything"
        )
    found, georeference = read_located_hd_map(path, given)
    if read_drives is not None:
        found = cut_to_corridor(found, read_drives(crs=georeference.crs if georeference else None)[0])
    if out.suffix.lower() == ".geojson":
        write_map(
            out, found, georeference if given is None and georeference and georeference.geographic else None
        )
        return found
    lanes = stored_lanes(found, path) if found.curves("bound") else from_centerlines(found)
    if out.suffix.lower() == ".osm":
        write_lanelet2(out, found, georeference, lanes)
    else:
        write_opendrive(out, lanes, georeference, found.curves("ped_crossing"))
    return found
