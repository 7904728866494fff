"""Reads an HD map in any supported format, recognised by its content."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import shapely

from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats.features import needs_gdal, read_collection
from csmap_jax.formats.geojson import from_collection
from csmap_jax.formats.hd.argoverse import from_log_map
from csmap_jax.formats.hd.lanelet2 import from_lanelets
from csmap_jax.formats.hd.nuscenes import from_expansion
from csmap_jax.formats.hd.opendrive import from_opendrive, georeference_of
from csmap_jax.formats.parsing.folders import Inputs, find_files, unrecognised
from csmap_jax.formats.parsing.osm import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.formats.parsing.text_xml import read_xml
from csmap_jax.records import VectorMap
from csmap_jax.records.georeference import Georeference, reproject

_WANTED = "an HD map (GeoJSON, GeoPackage, Lanelet2, OpenDRIVE, nuScenes or Argoverse 2)"
_SUFFIXES = (".geojson", ".json", ".gpkg", ".osm", ".xodr")
_SIGNATURES = {  # searched for at the start of the file
    "lanelet2": r"<(\w+:)?osm[\s>/]",
    "opendrive": r"<(\w+:)?opendrive[\s>/]",
    "geojson": r'"(featurecollection|features)"',
    "argoverse": r'"(lane_segments|drivable_areas|pedestrian_crossings)"',
    "nuscenes": r'"(exterior_node_tokens|canvas_edge|arcline_path_3|node_tokens)"',
}
_DAMAGE = (AttributeError, IndexError, TypeError, ValueError, ArithmeticError, shapely.GEOSException)


def hd_map_kind(path: PathLike) -> str | None:
    """The format of an HD map: "geopackage" (shapefiles too) or a key of `_SIGNATURES`, else None."""
    if needs_gdal(path):
        return "geopackage"
    start = peek_text(path).lower()
    return next((kind for kind, pattern in _SIGNATURES.items() if re.search(pattern, start)), None)


def find_hd_maps(inputs: Inputs) -> list[Path]:
    """The HD maps among some files and folders."""
    return [found.path for found in find_files(inputs, hd_map_kind, _WANTED, _SUFFIXES)]


def read_hd_map(path: PathLike, georeference: Georeference | None = None) -> VectorMap:
    """The three classes, directed lane `centerline`s, and any `road` and `known` areas, in metres."""
    return read_located_hd_map(path, georeference)[0]


def read_located_hd_map(
    path: PathLike, georeference: Georeference | None = None, *, by_element: bool = False
) -> tuple[VectorMap, Georeference | None]:
    """Reads an HD map, and says where its metres lie.

    Args:
        path: The map, in any format of `hd_map_kind`.
        georeference: The metres for a map in longitude and latitude. By default they are those that the
            file names, or else centred on the map.
        by_element: For Lanelet2, one line for each way or lanelet, with its id (`osm_way` or
            `osm_relation`) and `osm_tags` as properties. Otherwise lines that meet end to end are merged.

    Returns:
        The map, and its georeference, which is `geographic` if the file was in longitude and latitude.
        A map in plain metres is unchanged, and `georeference` is returned as given.
    """
    path = Path(path)
    kind = hd_map_kind(path)
    if kind is None:
        raise unrecognised(path, _WANTED)
    if kind in ("geojson", "geopackage"):
        return from_collection(read_collection(path), path, georeference)
    parsers: dict[str, Any] = {"lanelet2": read_osm, "opendrive": read_xml}
    document = parsers.get(kind, read_json)(path)
    try:
        with collected_warnings() as messages:
            if kind == "lanelet2":
                found, georeference = from_lanelets(document, georeference, by_element=by_element)
            elif kind == "opendrive":
                found, own = from_opendrive(document), georeference_of(document)
                georeference = georeference or own
                found = _reprojected(found, own.crs, georeference.crs) if own and georeference else found
            elif kind == "argoverse":
                found = from_log_map(document, path.name)
            else:
                found = from_expansion(document, path.name.partition(".")[0])
    except CsmapError as error:
        raise CsmapError(f"{path}: {error}") from None
    except KeyError as error:
        raise CsmapError(f"{path}: this {kind} map lacks {error}") from error
    except _DAMAGE as error:
        raise CsmapError(f"{path}: this {kind} map is damaged: {error}") from error
    for message in messages:
        warn(f"{path}: {message}")
    return found, georeference


def _reprojected(found: VectorMap, source: str, target: str) -> VectorMap:
    if source == target:
        return found
    move = partial(reproject, source=source, target=target)
    areas = {name: tuple(shapely.transform(polygons, move)) for name, polygons in found.areas.items()}
    return replace(found, lines=tuple(replace(x, points=move(x.points)) for x in found.lines), areas=areas)
