"""`csmap map`: reads drives, maps each city or each drive, and writes the results."""

import os
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax import runtime
from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.vector import check
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives import read_located_drives
from csmap_jax.formats.folders import safe_name, staged
from csmap_jax.formats.georeference import Georeference, Origin, from_options
from csmap_jax.formats.sd_map import read_sd_map
from csmap_jax.formats.text import PathLike
from csmap_jax.pipelines.outputs import write_results
from csmap_jax.records import Drive, VectorMap
from csmap_jax.vector.mapping import grid_map, vector_map

METHODS = ("generative", "vector", "grid")
_NO_CITY = "unnamed"


def map(
    inputs: PathLike | Drive | Iterable[PathLike] | Iterable[Drive],
    out: PathLike | None = None,
    *,
    method: str = "generative",
    per_drive: bool = False,
    poses: PathLike | None = None,
    sd_map: PathLike | None = None,
    prior: PathLike | None = None,
    observed_only: bool = False,
    origin: Origin = None,
    crs: str | None = None,
    config: ConfigSource = None,
    progress: bool = False,
) -> VectorMap | dict[str, VectorMap]:
    """Maps drives, given as files, folders or `Drive`s, and writes the results to `out` if there is one.

    `prior` is a trained prior's folder, in place of the shipped one. `observed_only` leaves its guesses out.
    Returns the map. With `per_drive` or several cities, returns the maps by their folders within `out`.
    """
    settings = resolve_config(config, {"generative.tracing.observed_only": True} if observed_only else None)
    check(settings)
    if method not in METHODS:
        raise CsmapError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    if method != "generative" and (sd_map is not None or prior is not None):
        raise CsmapError(f"--sd-map and --prior go with --method generative, not {method}")
    if per_drive and settings.outputs.hrmapnet:
        raise CsmapError("HRMapNet's file holds one map for each city, so it cannot go with --per-drive")
    if out is not None and Path(out).exists() and not Path(out).is_dir():
        raise CsmapError(f"{out} is a file, and the results need a folder")
    runtime.enable_compile_cache()
    drives, georeference = _read(inputs, poses, origin, crs, settings)
    groups = _by_drive(drives) if per_drive else _by_city(drives)
    if sd_map is not None and len({drive.city for drive in drives}) > 1:
        raise CsmapError("an SD map belongs to one city, and the input has several: choose one with --city")
    map_one = _mapper(method, settings, prior, sd_map, georeference, progress and not per_drive)

    maps = {}
    for name in tqdm(groups, desc="maps", unit="map", disable=not progress or len(groups) == 1, leave=False):
        with warnings.catch_warnings(record=True) as caught:
            maps[name] = map_one(groups[name])
            if not maps[name].lines:
                warn(_why_empty(groups[name]))
        for warning in caught:
            warnings.warn(f"{name}: {warning.message}" if name else warning.message, warning.category, 2)
    if out is not None:
        _write(Path(out), maps, groups, settings, georeference, progress)
    return maps.get("", maps)


def _mapper(
    method: str,
    config: ConfigDict,
    prior: PathLike | None,
    sd_map: PathLike | None,
    georeference: Georeference | None,
    progress: bool,
) -> Callable[[Sequence[Drive]], VectorMap]:
    if method == "grid":
        return partial(grid_map, config=config)
    if method == "vector":
        return partial(vector_map, config=config, progress=progress)
    # Only this method pays for importing Flax.
    from csmap_jax.generative.mapping import generative_map
    from csmap_jax.prior.store import load_prior

    loaded = load_prior(prior, mixed=config.generative.mixed_precision)
    roads = () if sd_map is None else read_sd_map(sd_map, georeference)
    return partial(generative_map, prior=loaded, config=config, sd_map=roads, progress=progress)


def _read(
    inputs: PathLike | Drive | Iterable[PathLike] | Iterable[Drive],
    poses: PathLike | None,
    origin: Origin,
    crs: str | None,
    config: ConfigDict,
) -> tuple[list[Drive], Georeference | None]:
    items = [inputs] if isinstance(inputs, str | os.PathLike | Drive) else list(inputs)
    drives = [item for item in items if isinstance(item, Drive)]
    if not drives:
        paths = [item for item in items if not isinstance(item, Drive)]
        return read_located_drives(paths, poses=poses, origin=origin, crs=crs, config=config)
    if len(drives) < len(items) or poses is not None:
        raise CsmapError("Drive objects carry their own poses, and cannot be mixed with files")
    return drives, from_options(origin, crs)


def _city_folder(drive: Drive) -> str:
    return safe_name(drive.city or _NO_CITY)


def _by_city(drives: Sequence[Drive]) -> dict[str, list[Drive]]:
    if len({drive.city for drive in drives}) <= 1:
        return {"": list(drives)}
    return _group(drives, [_city_folder(drive) for drive in drives])


def _by_drive(drives: Sequence[Drive]) -> dict[str, list[Drive]]:
    """A drive's folder is its name, below its city's only if another city has a drive of that name."""
    cities = Counter(name for name, _ in {(drive.name, drive.city) for drive in drives})
    prefixes = [f"{_city_folder(drive)}/" * (cities[drive.name] > 1) for drive in drives]
    return _group(drives, [p + safe_name(drive.name) for p, drive in zip(prefixes, drives, strict=True)])


def _group(drives: Sequence[Drive], folders: Sequence[str]) -> dict[str, list[Drive]]:
    groups: dict[str, list[Drive]] = {folder: [] for folder in sorted(folders)}
    for drive, folder in zip(drives, folders, strict=True):
        groups[folder].append(drive)
    return groups


def _why_empty(drives: Sequence[Drive]) -> str:
    count = sum(len(drive.classes) for drive in drives)
    cause = f"no line has enough support among {count} detection(s)" if count else "there are no detections"
    return f"the map is empty: {cause}"


def _write(
    out: Path,
    maps: dict[str, VectorMap],
    groups: dict[str, list[Drive]],
    config: ConfigDict,
    georeference: Georeference | None,
    progress: bool,
) -> None:
    if "" in maps:
        write_results(out, maps[""], config, drives=groups[""], georeference=georeference)
        return
    # One stage for all folders, so that a failure in the last leaves the first as it was.
    with staged(out) as stage:
        for name in tqdm(maps, desc="writing", unit="map", disable=not progress, leave=False):
            (stage / name).mkdir(parents=True, exist_ok=True)
            # The report and the Lanelet2 file also show the lanes that the folder holds.
            if (lanes := out / name / "centerlines.geojson").is_file():
                shutil.copy2(lanes, stage / name)
            write_results(stage / name, maps[name], config, drives=groups[name], georeference=georeference)
    if (out / "map.geojson").exists():
        warn(f"{out / 'map.geojson'} is from an earlier run: this run's maps are in the folders beside it")
