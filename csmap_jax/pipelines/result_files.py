"""The content of a result folder's files."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from csmap_jax import workers
from csmap_jax.config import Settings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.geojson import read_map, stored_georeference, write_map
from csmap_jax.pictures.maps import save_map_picture, save_routes_picture
from csmap_jax.pictures.style import Scene
from csmap_jax.pipelines.result import Result
from csmap_jax.records import Track, VectorMap
from csmap_jax.report.page import write_report
from csmap_jax.version import __version__

_NEARBY = 200.0  # metres within which two results, or a line and a path, belong to one place
Paths = Iterable[object]  # among other things


def write_config(path: Path, settings: Settings, record: Mapping[str, Any]) -> None:
    """The settings, and under `run` what was run with them."""
    document = {"csmap_version": 1, "run": {"csmap": __version__, **record}, **asdict(settings)}
    path.write_text(json.dumps(_without_folders(document), indent=2) + "\n", "utf-8")


def _without_folders(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _without_folders(item) for name, item in value.items()}
    return Path(value).name if isinstance(value, str | os.PathLike) and Path(value).is_absolute() else value


def write_lines(folder: Path, stem: str, result: Result) -> None:
    """The GeoJSON files. An updated base map is written in the format that it came in."""
    found, update, georeference = result.map, result.update, result.map.georeference
    degrees = georeference if georeference and georeference.geographic else None
    lines = replace(found, lanes=None) if stem == "centerlines" else found
    if update is None or update.base.kind != "geojson":
        write_map(folder / f"{stem}.geojson", lines, degrees)
    if georeference and not degrees:
        write_map(folder / f"{stem}.wgs84.geojson", lines, georeference)
    if result.lanes is not None:
        lanes = VectorMap(city=found.city, georeference=georeference, version=found.version)
        write_map(folder / "lanes.geojson", replace(lanes, lanes=result.lanes), degrees)
    if update is not None:
        from csmap_jax.pipelines.updating import write_update

        write_update(folder, update, georeference)


def write_exports(folder: Path, result: Result, both: VectorMap, with_guesses: bool, autoware: bool) -> None:
    """Lanelet2 and OpenDRIVE. `both` is the map with any centerlines that the folder holds."""
    patched = result.update is not None and result.update.base.kind == "lanelet2"
    if result.lanes is None and (patched or both.georeference is None):
        return
    from csmap_jax.formats.export.lanelet2 import write_lanelet2
    from csmap_jax.formats.export.opendrive import write_opendrive

    if result.lanes is not None:
        both = replace(result.map, lanes=result.lanes, rules=())  # A base map's rules name its own lanes.
        if not write_opendrive(folder / "map.xodr", both, with_guesses=with_guesses) and result.lanes.lanes:
            warn("every lane is a guess, so there is no map.xodr: add more drives, or pass --with-guesses")
    elif both.lanes is None and both.curves("centerline"):
        from csmap_jax.lane_graph.centerlines import from_centerlines

        both = replace(both, lanes=from_centerlines(both))
    name = "lanes.osm" if patched else "lanelet2.osm"
    write_lanelet2(folder / name, both, with_guesses=with_guesses, autoware=autoware)
    if patched:  # The projector file must describe the base map.
        (folder / "map_projector_info.yaml").unlink(missing_ok=True)


def start_picture(path: Path, result: Result, truth: VectorMap | None) -> Callable[[], None]:
    """Starts drawing in a worker, if there is one, and returns what waits for it."""
    if path.stem == "centerlines":
        return workers.submit(save_routes_picture, path, Scene(result.map, tracks=list(result.tracks)))
    shown = _shown(result, result.map, truth)  # Only what is drawn is sent to the worker.
    drawn = ("map", "drives", "truth", "lanes", "changes", "counts")
    scene = Scene(**{name: getattr(shown, name) for name in drawn})
    return workers.submit(save_map_picture, path, scene)


def write_page(path: Path, result: Result, both: VectorMap, truth: VectorMap | None, private: Paths) -> None:
    """Writes the report. Its text does not say where the `private` paths are."""
    folders = _folders_of(private)
    summary = [folders.sub("", line) for line in (*_overview(result), *result.summary)]
    warnings = [folders.sub("", line) for line in result.warnings]
    write_report(path, replace(_shown(result, both, truth), summary=summary, warnings=warnings))


def _folders_of(paths: Paths) -> re.Pattern[str]:
    """Matches the folders that lead to these paths, or to a temporary one, where a path in a text starts."""
    given = [Path(tempfile.gettempdir(), "x"), *(Path(x) for x in paths if isinstance(x, str | os.PathLike))]
    forms = {form for path in given for form in (path, path.absolute(), path.resolve())}
    folders = {str(up) + os.sep for form in forms for up in form.parents if up.name}
    return re.compile(rf"(?<![\w./\\])({'|'.join(map(re.escape, sorted(folders, key=len, reverse=True)))})")


def _shown(result: Result, lines: VectorMap, truth: VectorMap | None) -> Result:
    """What the picture and the report show."""
    changes = result.update.changes if result.update else ()
    return replace(result, map=_near_paths(lines, result.paths), truth=truth, changes=changes, update=None)


def _overview(result: Result) -> list[str]:
    """The size of the input and of the result."""
    counts = {**result.counts, "track": len(result.tracks)}
    parts = {
        "Input": [f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items() if count],
        "Lines": [f"{total:.2f} km {source}" for source, total in result.kilometres().items()] or ["none"],
    }
    return [f"{title}: {', '.join(items)}" for title, items in parts.items() if items]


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


def same_place(first: VectorMap, second: VectorMap) -> bool:
    """Whether two maps are of one city, and lie close together."""
    if len({first.city, second.city} - {None}) > 1:
        return False
    if not first.lines or not second.lines:
        return True
    ours, theirs = (np.concatenate([line.points for line in one.lines]) for one in (first, second))
    gap = np.max([ours.min(axis=0) - theirs.max(axis=0), theirs.min(axis=0) - ours.max(axis=0)])
    return bool(gap <= _NEARBY)


def with_neighbour(own: VectorMap, path: Path) -> VectorMap:
    """The map with the lines of the result at `path`, if there is one and it shows the same place."""
    if not path.is_file():
        return own
    try:
        neighbour = read_map(path, own.georeference)
        if own.georeference is None and stored_georeference(path) is not None:
            raise CsmapError(f"{path} is in longitude and latitude, and this run has no --origin or --crs")
        if not same_place(own, neighbour):
            raise CsmapError(f"{path} shows another place")
    except CsmapError as error:
        warn(f"{error}, so it is left out of the report and lanelet2.osm")
        return own
    return replace(own, lines=own.lines + neighbour.lines, city=own.city or neighbour.city)
