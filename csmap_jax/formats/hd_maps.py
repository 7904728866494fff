"""Reads an HD map in any supported format, recognised by its content."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from csmap_jax.errors import CsmapError, collected_warnings
from csmap_jax.formats.features import needs_gdal, read_collection
from csmap_jax.formats.geojson import map_of
from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.argoverse import from_log_map
from csmap_jax.formats.hd.lanelet2 import from_lanelets
from csmap_jax.formats.hd.nuscenes import from_expansion
from csmap_jax.formats.hd.opendrive import from_opendrive
from csmap_jax.formats.lane_features import lane_lines, with_lanes
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import Inputs, find_files, unrecognised
from csmap_jax.formats.parsing.osm import OsmFile
from csmap_jax.formats.parsing.osm_reader import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text, read_json, read_xml
from csmap_jax.records import Schema, VectorMap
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
    """A map for training and scoring: whole lines, `road` and `known` areas, and the lanes for vehicles.

    Each lane is a `centerline` among the lines too. See `read_survey` for the metres.
    """
    found = read_survey(path, georeference).keeping_lanes(lambda lane: lane.for_vehicles)
    centerlines = [line for line in lane_lines(found.all_lanes) if line.class_name == "centerline"]
    if layers.lanelets_of(found):
        found = layers.with_crossings_joined(layers.as_detected(found))
    elif hd_map_kind(path) == "opendrive":
        found = layers.with_crossings_joined(found)
    return replace(found, lines=(*found.lines, *centerlines))


def read_survey(
    path: PathLike, georeference: Georeference | None = None, *, osm: OsmFile | None = None
) -> VectorMap:
    """All that an HD map holds, in metres.

    Args:
        path: The map, in any format of `hd_map_kind`.
        georeference: The metres for a map that has a place on Earth. By default they are those that the file
            names, or else centred on the map. A map in plain metres is taken to be in these already.
        osm: The parsed file, for a Lanelet2 map of which only the lines are wanted.

    Returns:
        The map. Its `georeference` is `geographic` if the file was in longitude and latitude only.
    """
    path = Path(path)
    if (kind := hd_map_kind(path)) is None:
        raise unrecognised(path, _WANTED)
    if kind in ("geojson", "geopackage"):
        flat, _ = map_of(collection := read_collection(path), path, georeference)
        with _blaming(path, "lane graph"):
            found = with_lanes(flat, collection.members)
    elif kind == "lanelet2":
        whole = osm or read_osm(path)
        with _blaming(path, "lanelet2 map"):
            found = from_lanelets(whole, georeference, lanes=osm is None)
    else:
        document: Any = read_xml(path) if kind == "opendrive" else read_json(path)
        with _blaming(path, f"{kind} map"):
            if kind == "opendrive":
                found = from_opendrive(document)
            else:
                found = (from_log_map if kind == "argoverse" else from_expansion)(document, path.name)
            if georeference and (own := found.georeference) and own.crs != georeference.crs:
                found = found.transformed(partial(reproject, source=own.crs, target=georeference.crs))
        found = replace(found, georeference=georeference or found.georeference)
    refuse_strays(found, path)
    stops = Schema.of({line.class_name for line in found.lines} & {"stop_line"})
    return replace(found, schema=found.schema.joined(stops))


@contextmanager
def _blaming(path: Path, what: str) -> Iterator[None]:
    """Names the file in warnings and errors, including those that damage causes deep in a reader."""
    with values.located(path), collected_warnings(pass_on=True, prefix=f"{path}: "):
        try:
            yield
        except KeyError as error:
            raise CsmapError(f"this {what} lacks {error}") from error
        except _DAMAGE as error:
            raise CsmapError(f"this {what} is damaged: {error}") from error


def refuse_strays(found: VectorMap, path: PathLike) -> None:
    """Raises if a point lies past the limits. A line made from lanes has few points, so it does not count."""
    curves = [line.points for line in found.lines if layers.DERIVED not in line.properties]
    points, place = np.vstack([np.empty((0, 2)), *curves]), found.georeference
    shown = place.to_lonlat if place and place.geographic else np.asarray
    starts = np.cumsum([0, *map(len, curves)])
    with values.located(path):
        layers.refuse_stray(points, starts, lambda n: f"the point at {shown(points[n]).round(6).tolist()}")
