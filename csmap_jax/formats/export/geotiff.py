"""A map as a tiled GeoTIFF. Only tiles that hold a line are drawn or stored."""

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import shapely
import tifffile

from csmap_jax import workers
from csmap_jax.errors import warn
from csmap_jax.formats.export.raster_layers import MARGIN, TILE, RasterLayer, draw_tile
from csmap_jax.geometry.raster import Segments
from csmap_jax.records import DEFAULT_SCHEMA, VectorMap
from csmap_jax.records.georeference import Georeference, system_named

VERSION = 1
MAX_TILES = 1_000_000  # In the bounding box: a square of 77 km at 0.3 m.
_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS, _GDAL_METADATA = 33550, 33922, 34735, 42112


def write_geotiff(path: Path, vector_map: VectorMap, cell: float) -> None:
    """Byte bands, north up: the usual classes observed, the same generated, and both for each other class.

    A base map's lines count as observed.

    The coordinate system goes in `<path>.aux.xml`, which can hold any that PROJ knows.
    """
    bands, georeference = _bands(vector_map), vector_map.georeference
    points = np.concatenate([curve for band in bands.values() for curve in band] or [np.zeros((1, 2))])
    low = (np.floor(points.min(axis=0) / cell) - MARGIN) * cell
    across, up = (((points.max(axis=0) - low) / cell + MARGIN) // TILE + 1).astype(int).tolist()
    if across * up > MAX_TILES:
        span = np.ptp(points, axis=0).max() / 1000
        warn(f"no {path.name}: the map spans {span:.0f} km, too far for one raster")
        return
    layers = [RasterLayer(curves, low, cell) for curves in bands.values()]
    occupied = [layer.tiles() for layer in layers]

    def row(j: int, _: bool) -> Callable[[], dict[int, bytes]]:
        tiles = {
            i: {band: layers[band].segments_in((i, j)) for band, own in enumerate(occupied) if (i, j) in own}
            for i in range(across)
        }
        # An empty tile takes no bytes, but tifffile needs some for the first.
        kept = {i: own for i, own in tiles.items() if own or (i, j) == (0, up - 1)}
        return partial(_compressed, kept, len(layers), cell)

    rows = dict[int, dict[int, bytes]]()
    workers.share_out(range(up), row, rows.__setitem__)
    metadata = ElementTree.Element("GDALMetadata")
    ElementTree.SubElement(metadata, "Item", name="csmap_version").text = str(VERSION)
    for number, band in enumerate(bands):
        item = {"name": "DESCRIPTION", "sample": str(number), "role": "description"}
        ElementTree.SubElement(metadata, "Item", item).text = " ".join(band)
    keys = _geo_keys(georeference)
    tifffile.imwrite(
        path,
        (rows[j].get(i, b"") for j in reversed(range(up)) for i in range(across)),
        shape=(up * TILE, across * TILE, len(bands)),
        dtype=np.uint8,
        tile=(TILE, TILE),
        photometric="minisblack",
        planarconfig="contig",
        compression="zlib",
        metadata=None,
        extratags=[
            (_PIXEL_SCALE, "d", 3, (cell, cell, 0.0), True),
            (_TIE_POINT, "d", 6, (0.0, 0.0, 0.0, low[0], low[1] + up * TILE * cell, 0.0), True),
            (_GEO_KEYS, "H", len(keys), keys, True),
            (_GDAL_METADATA, "s", 0, ElementTree.tostring(metadata, "unicode"), True),
        ],
    )
    # Written even when empty, so that an earlier run's system cannot cling to this raster.
    sidecar = ElementTree.Element("PAMDataset")
    if georeference is not None:
        ElementTree.SubElement(sidecar, "SRS").text = system_named(georeference.crs).to_wkt()
    ElementTree.ElementTree(sidecar).write(f"{path}.aux.xml", "utf-8")


def _compressed(tiles: Mapping[int, Mapping[int, Segments]], bands: int, cell: float) -> dict[int, bytes]:
    """Each tile's bytes, from the segments in its bands."""
    packed = {}
    for column, drawn in tiles.items():
        tile, packer = np.zeros((TILE, TILE, bands), np.uint8), zlib.compressobj(1, strategy=zlib.Z_RLE)
        for band, segments in drawn.items():
            tile[..., band] = np.rint(255 * draw_tile(segments, cell).T[::-1])
        packed[column] = packer.compress(tile.data) + packer.flush()
    return packed


def _bands(vector_map: VectorMap) -> dict[tuple[str, str], list[np.ndarray]]:
    """An area is drawn by its outline."""
    sources, usual = ("observed", "generated"), DEFAULT_SCHEMA.names
    order = [(source, name) for source in sources for name in usual]
    order += [(source, name) for name in vector_map.schema.names for source in sources]
    bands: dict[tuple[str, str], list[np.ndarray]] = {band: [] for band in order}
    for line in vector_map.lines:
        guessed = "generated" in (line.source, line.properties.get("original_source"))
        bands.get((sources[guessed], line.class_name), []).append(line.points)
    for name, areas in vector_map.areas.items():
        for area in areas:
            rings = map(shapely.get_coordinates, shapely.get_rings(area))
            bands.get((sources[area in vector_map.guessed_areas], name), []).extend(rings)
    return bands


def _geo_keys(georeference: Georeference | None) -> list[int]:
    """GeoTIFF's key directory: pixels are areas, and the projection if it has an EPSG code."""
    model, raster_type, projection = 1024, 1025, 3072
    keys = {raster_type: 1}
    if georeference and (code := georeference.epsg) and code < 32767:
        keys |= {model: 1, projection: code}
    return [1, 1, 0, len(keys), *(word for key in sorted(keys) for word in (key, 0, 1, keys[key]))]
