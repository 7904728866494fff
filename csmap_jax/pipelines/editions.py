"""Gives a map its ids and its version, which follow on from those of the last run.

An edition holds what that needs. The state keeps one for each city, and a result folder has a hidden copy.
"""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.identity import Curve, lasting_ids
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Run
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Lane, LaneGraph
from csmap_jax.scale.city import City
from csmap_jax.scale.serialisation import pack, unpack
from csmap_jax.scale.state import State, city_key

VERSION = 1
_LANE = " lane"  # the kind of a lane's curve, which is no class's name


@dataclass(frozen=True)
class Edition:
    csmap_version: int = VERSION
    map_version: int = 0
    digest: bytes = b""  # of the map's content
    curves: list[Curve] = field(default_factory=list)


def add_ids(run: Run, city: City, result: Result) -> Result:
    placed = replace(result, map=replace(result.map, georeference=run.georeference))
    return numbered(placed, city.state, run.folder)


def numbered(result: Result, state: State, folder: Path | None, stem: str = "map") -> Result:
    """The result with an id on every line and lane, and a version that has risen if the map has changed."""
    key = (city_key(result.map.city), stem)
    stored = state.sql("SELECT data FROM editions WHERE city = ? AND command = ?", key)
    editions = [*(_unpacked(data, "the state") for (data,) in stored), _in_folder(folder, stem)]
    earlier = next((edition.curves for edition in editions if edition.curves), [])
    graph = (result.lanes if stem == "map" else result.map.lanes) or LaneGraph()
    own = [index for index, line in enumerate(result.map.lines) if line.source != "base"]
    lines = list(result.map.lines)
    curves = [
        *(
            Curve(x.class_name, x.xyz, x.class_name == "centerline", x.id)
            for x in map(lines.__getitem__, own)
        ),
        *(
            Curve(_LANE, MapLine(_LANE, lane.centerline, heights=lane.heights).xyz, True)
            for lane in graph.lanes
        ),
    ]
    ids = lasting_ids(curves, earlier)
    for index, name in zip(own, ids, strict=False):
        lines[index] = replace(lines[index], id=name)
    graph = replace(
        graph, lanes=tuple(replace(x, id=n) for x, n in zip(graph.lanes, ids[len(own) :], strict=True))
    )
    found = replace(
        result.map,
        lines=tuple(lines),
        lanes=result.map.lanes if stem == "map" else graph,
    )

    last, digest = max(editions, key=lambda edition: edition.map_version), _digest(found, graph)
    version, update = last.map_version + (digest != last.digest), result.update
    if update is not None:
        version = max(version, update.base.map.version + any(change.applied for change in update.changes))
        update = replace(update, map=replace(update.map, version=version))
    curves = [curve._replace(id=name) for curve, name in zip(curves, ids, strict=True)]
    if not graph.lanes and state.cache.keep_other_kinds:  # Their ids wait for the next run with --lanes.
        curves += [curve for curve in earlier if curve.kind == _LANE]
    edition = pack(Edition(VERSION, version, digest, curves))
    state.sql("REPLACE INTO editions VALUES (?,?,?)", (*key, edition))
    return replace(
        result,
        map=replace(found, version=version),
        lanes=result.lanes and graph,
        update=update,
        edition=edition,
    )


def _in_folder(folder: Path | None, stem: str) -> Edition:
    """Where only the map is left of an earlier run, its version is all that is known."""
    if folder is None or not (folder / f"{stem}.geojson").is_file():
        return Edition()
    if (path := folder / f".{stem}-edition").is_file():
        return _unpacked(path.read_bytes(), str(path))
    with (folder / f"{stem}.geojson").open("rb") as file:
        stated = re.search(rb'"map_version": ?(\d+)', file.readline(2**16))
    return Edition(map_version=int(stated[1]) if stated else 1)


def _unpacked(data: bytes, where: str) -> Edition:
    try:
        edition = Edition(**unpack(data))
    except (msgspec.DecodeError, TypeError, ValueError):
        raise CsmapError(f"{where} is damaged, so the map's ids cannot be kept: delete it") from None
    if edition.csmap_version > VERSION:
        raise CsmapError(f"{where} is from a newer csmap: upgrade it")
    return replace(edition, curves=[Curve(*curve) for curve in edition.curves])


def _digest(vector_map: VectorMap, graph: LaneGraph) -> bytes:
    """Of all that a vehicle would drive by. Confidences and counts of drives are not part of that."""
    lines = (
        (x.id, x.class_name, x.source, x.points, x.heights, x.marking, x.colour) for x in vector_map.lines
    )
    areas = ((name, polygon.wkb) for name, polygons in vector_map.areas.items() for polygon in polygons)
    digest = hashlib.sha256(pack(vector_map.georeference and vector_map.georeference.crs))
    for part in (*lines, *areas, *(part for lane in graph.lanes for part in _parts(lane))):
        digest.update(pack(part))
    return digest.digest()


def _parts(lane: Lane) -> Iterator[tuple[object, ...]]:
    yield lane.id, lane.centerline, lane.heights, lane.routable, lane.use, lane.speed_limit
    yield lane.successors, lane.left_neighbour, lane.right_neighbour
    yield from ((bound.points, bound.marking, bound.colour) for bound in (lane.left, lane.right))
