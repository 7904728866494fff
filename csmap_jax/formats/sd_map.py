"""SD maps: the middle lines of roads, from GeoJSON or an OpenStreetMap extract (XML or PBF)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.geojson import shapes_of
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text, read_bytes
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.records import CLASSES

Roads = list[Float[np.ndarray, "n 2"]]
_FOR_CARS = frozenset(
    (
        "motorway",
        "trunk",
        "primary",
        "secondary",
        "tertiary",
        "unclassified",
        "residential",
        "living_street",
        "service",
        "road",
        "busway",
    )
)


def read_sd_map(path: PathLike, georeference: Georeference | None = None) -> Roads:
    """In the metres of the drives. OpenStreetMap data needs a `georeference` to get there."""
    if b"OSMHeader" in read_bytes(path, 32):
        roads = _in_metres(_from_pbf(path), georeference, path)
    elif peek_text(path).startswith("<"):
        roads = _in_metres(_from_xml(path), georeference, path)
    else:
        roads = _from_geojson(path, georeference)
    if not roads:
        raise CsmapError(f"{path}: has no road lines, so it is no SD map")
    return roads


def _is_road(tags: Mapping[str, Any]) -> bool:
    return (
        str(tags.get("highway")).strip().lower().removesuffix("_link") in _FOR_CARS
        and tags.get("area") != "yes"
    )


def _in_metres(roads: Roads, georeference: Georeference | None, path: PathLike) -> Roads:
    if georeference is None:
        raise CsmapError(
            f"{path} is in latitude and longitude: say where the drives' metres are with --origin or --crs"
        )
    return [georeference.from_lonlat(road) for road in roads]


def _present_runs(positions: list[Any]) -> Roads:
    """An extract cuts ways at its edge and leaves their outer nodes out."""
    runs: list[list[Any]] = [[]]
    for position in positions:
        if position is None:
            runs.append([])
        else:
            runs[-1].append(position)
    return [np.array(run, float) for run in runs if len(run) > 1]


def _from_xml(path: PathLike) -> Roads:
    osm = read_osm(path)
    ways = (way for way in osm.ways.values() if _is_road(way.tags))
    return [run for way in ways for run in _present_runs([osm.lonlat.get(node) for node in way.nodes])]


def _from_pbf(path: PathLike) -> Roads:
    try:
        import osmium
    except ModuleNotFoundError:
        raise CsmapError(f"{path}: reading PBF needs `pip install osmium`; or convert it to .osm") from None
    roads = []
    try:
        for way in osmium.FileProcessor(osmium.io.File(str(path), "pbf")).with_locations():
            if isinstance(way, osmium.osm.Way) and _is_road(dict(way.tags)):
                roads += _present_runs([(n.lon, n.lat) if n.location.valid() else None for n in way.nodes])
    except RuntimeError as error:
        raise CsmapError(f"{path}: {error}") from error
    return roads


def _from_geojson(path: PathLike, georeference: Georeference | None) -> Roads:
    """Every line, unless a `highway` or `class` property says that it is not a road."""
    document = read_json(path)
    roads = []
    try:
        top = values.fields(document, "an SD map")
        for item in values.items(top.get("features", [document]), "the list of features"):
            feature = values.fields(item, "a feature")
            tags = values.fields(feature.get("properties", {}), "properties")
            hd_line = values.class_name(str(tags.get("class"))) in (*CLASSES, "centerline")
            if not hd_line and ("highway" not in tags or _is_road(tags)):
                shapes = shapes_of(feature.get("geometry", item), None)
                roads += [shape for shape in shapes if isinstance(shape, np.ndarray)]
    except CsmapError as error:
        raise CsmapError(f"{path}: {error}") from None
    points = np.concatenate([np.zeros((0, 2)), *roads])
    # A file that does not say is in degrees if all its roads would otherwise be specks.
    specks = (
        bool(roads)
        and (np.abs(points) <= [180, 90]).all()
        and max(np.ptp(road, axis=0).max() for road in roads) < 1
    )
    in_degrees = top.get("units") == "degrees" or (top.get("units") != "metres" and specks)
    return _in_metres(roads, georeference, path) if in_degrees else roads
