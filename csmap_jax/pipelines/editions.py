"""Gives a map its ids and its version, which follow on from those of the last run.

An edition holds what that needs. The state keeps one for each city, and a result folder has a hidden copy.
"""

import hashlib
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.identity import Curve, lasting_ids
from csmap_jax.pipelines.result import Result
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import Lane, LaneGraph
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


def numbered(result: Result, state: State, folder: Path | None, stem: str = "map") -> Result:
    """The result with an id on every line and lane, and a version that has risen if the map has changed."""
    key = (city_key(result.map.city), stem)
    stored = state.sql("SELECT data FROM editions WHERE city = ? AND command = ?", key)
    editions = [*(_unpacked(data, "the state") for (data,) in stored), _in_folder(folder, stem)]
    earlier = next((edition.curves for edition in editions if edition.curves), [])
    result, curves = _with_ids(result, earlier, stem)
    if result.lanes is None and stem == "map" and not state.forgetting:  # These wait for the next --lanes.
        curves += [curve for curve in earlier if curve.kind == _LANE]

    last, digest = max(editions, key=lambda edition: edition.map_version), _digest(result)
    version, update = last.map_version + (digest != last.digest), result.update
    if update is not None:
        version = max(version, update.base.map.version + any(change.applied for change in update.changes))
        update = replace(update, map=replace(update.map, version=version))
    edition = pack(Edition(VERSION, version, digest, curves))
    if state.persistent:  # A temporary one may serve several maps of one city.
        state.sql("REPLACE INTO editions VALUES (?,?,?)", (*key, edition))
    return replace(result, map=replace(result.map, version=version), update=update, edition=edition)


def _with_ids(result: Result, earlier: list[Curve], stem: str) -> tuple[Result, list[Curve]]:
    """Also returns what now has each id. A base map's lines and lanes keep their own."""
    found, graph = result.map, result.lanes if stem == "map" else result.map.lanes
    curves = [Curve(x.class_name, x.xyz, stem != "map", x.id) for x in found.lines if x.source != "base"]
    for lane in graph.lanes if graph else ():
        curves.append(Curve(_LANE, MapLine(_LANE, lane.centerline, heights=lane.heights).xyz, True))
    curves = [one._replace(id=name) for one, name in zip(curves, lasting_ids(curves, earlier), strict=True)]
    ids = (curve.id for curve in curves)
    lines = tuple(line if line.source == "base" else replace(line, id=next(ids)) for line in found.lines)
    graph = graph and replace(graph, lanes=tuple(replace(lane, id=next(ids)) for lane in graph.lanes))
    if stem == "map":
        return replace(result, map=replace(found, lines=lines), lanes=graph), curves
    return replace(result, map=replace(found, lines=lines, lanes=graph)), curves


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
    except (TypeError, ValueError):
        raise CsmapError(f"{where} is damaged, so the map's ids cannot be kept: delete it") from None
    if edition.csmap_version > VERSION:
        raise CsmapError(f"{where} is from a newer csmap: upgrade it")
    return replace(edition, curves=[Curve(*curve) for curve in edition.curves])


def _digest(result: Result) -> bytes:
    """Of all that a vehicle would drive by. Confidences and counts of drives are not part of that."""
    found, update = result.map, result.update
    graph = result.lanes or (None if update else found.lanes) or LaneGraph()
    parts: list[object] = [found.georeference and found.georeference.crs, *map(_of_lane, graph.lanes)]
    if update is None:
        parts += [(x.id, x.class_name, x.source, x.xyz, x.marking, x.colour) for x in found.lines]
        parts += [(name, polygon.wkb) for name, polygons in found.areas.items() for polygon in polygons]
    else:  # A base map may have far more lines than the run touched.
        with update.base.path.open("rb") as file:
            parts.append(hashlib.file_digest(file, "sha256").digest())
        applied = (change for change in update.changes if change.applied)
        parts += sorted(pack((x.kind, x.old, x.new, x.heights, x.marking)) for x in applied)
    return hashlib.sha256(pack(parts)).digest()


def _of_lane(lane: Lane) -> tuple[object, ...]:
    links = lane.successors, lane.left_neighbour, lane.right_neighbour
    bounds = [(bound.points, bound.marking, bound.colour) for bound in (lane.left, lane.right)]
    return lane.id, lane.centerline, lane.heights, lane.routable, lane.use, links, bounds
