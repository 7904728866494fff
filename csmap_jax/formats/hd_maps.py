"""Reads an HD map in any supported format, recognised by its content."""

from pathlib import Path
from typing import Any

import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.geojson import read_map
from csmap_jax.formats.hd.argoverse import from_log_map
from csmap_jax.formats.hd.lanelet2 import from_lanelets
from csmap_jax.formats.hd.nuscenes import from_expansion
from csmap_jax.formats.parsing.folders import Inputs, find_files
from csmap_jax.formats.parsing.osm import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.records import VectorMap

_WANTED = "HD map (csmap GeoJSON, nuScenes map expansion, Argoverse 2 or Lanelet2)"
_MARKS = {
    "geojson": ('"featurecollection"', '"features"'),
    "argoverse": ('"lane_segments"', '"drivable_areas"', '"pedestrian_crossings"'),
    "nuscenes": ('"exterior_node_tokens"', '"canvas_edge"', '"arcline_path_3"', '"node_tokens"'),
}


def find_hd_maps(inputs: Inputs) -> list[Path]:
    return [found.path for found in find_files(inputs, _recognise, _WANTED, (".geojson", ".json", ".osm"))]


def read_hd_map(path: PathLike) -> VectorMap:
    """The three classes, directed lane `centerline`s, and `road` and `known` areas where it has them."""
    path = Path(path)
    kind = _recognise(path)
    if kind is None:
        raise CsmapError(f"{path}: not recognised as an {_WANTED}")
    if kind == "geojson":
        return read_map(path)
    document: Any = read_osm(path) if kind == "lanelet2" else read_json(path)
    try:
        if kind == "lanelet2":
            return from_lanelets(document)
        if kind == "argoverse":
            return from_log_map(document, path.name)
        return from_expansion(document, path.name.partition(".")[0])
    except CsmapError as error:
        raise CsmapError(f"{path}: {error}") from None
    except KeyError as error:
        raise CsmapError(f"{path}: this {kind} map lacks {error}") from error
    except (
        AttributeError,
        IndexError,
        TypeError,
        ValueError,
        ArithmeticError,
        shapely.GEOSException,
    ) as error:
        raise CsmapError(f"{path}: this {kind} map is damaged: {error}") from error


def _recognise(path: Path) -> str | None:
    start = peek_text(path).lower()
    if start.startswith("<"):
        return "lanelet2" if "<osm" in start or ":osm" in start else None
    return next((kind for kind, marks in _MARKS.items() if any(mark in start for mark in marks)), None)
