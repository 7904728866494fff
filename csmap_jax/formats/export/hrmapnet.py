"""HRMapNet's prior map: a `torch.save` archive that holds a byte tensor for each nuScenes city.

The archive is written directly, so that exporting needs no PyTorch, and deflated, which PyTorch reads
but does not write: the four cities take 527 MB otherwise.
"""

import math
import pickle
import shutil
import struct
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np
import shapely
from jaxtyping import UInt8

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.export.raster_layers import TILE, RasterLayer
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import VectorMap

_SIGNATURE = b"csmap hrmapnet 1"
_CELL = 0.3
_PADDING = math.hypot(30, 15)
_CHANNELS = ("divider", "ped_crossing", "boundary")
_EMPTY, _CERTAIN = 100, 130
_BOUNDS = {
    "singapore-onenorth": ((118, 409), (1232, 1777)),
    "boston-seaport": ((298, 328), (2527, 1896)),
    "singapore-queenstown": ((347, 862), (2685, 3334)),
    "singapore-hollandvillage": ((442, 902), (2490, 2839)),
}
_NEARLY_CLOSED = 2.0


def write_hrmapnet(path: PathLike, vector_map: VectorMap) -> None:
    """Puts the map in as its city. The others are empty, or kept if csmap wrote the file before."""
    path = Path(path)
    if vector_map.city not in _BOUNDS:
        raise CsmapError(
            f"no {path}: HRMapNet knows only {', '.join(_BOUNDS)}, and this map's city is "
            f"{vector_map.city or 'not named (name it with --city)'}"
        )
    if path.exists() and not _is_ours(path):
        raise CsmapError(
            f"{path} is not a prior file that csmap wrote, so it is left alone: choose another path"
        )
    with (
        staged(path.parent) as folder,
        zipfile.ZipFile(folder / path.name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.comment = _SIGNATURE
        archive.writestr("archive/data.pkl", _index())
        archive.writestr("archive/version", "3\n")
        for number, city in enumerate(_BOUNDS):
            name = f"archive/data/{number}"
            with archive.open(name, "w") as entry:
                if city == vector_map.city:
                    entry.write(_draw(vector_map, city).reshape(-1).data)
                elif path.exists():
                    _copy_entry(path, name, entry)
                else:
                    entry.write(np.full(math.prod(_shape(city)), _EMPTY, np.uint8).data)


def _is_ours(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return archive.comment == _SIGNATURE


def _copy_entry(path: Path, name: str, target: IO[bytes]) -> None:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(name) as source:
            shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError) as error:
        raise CsmapError(f"{path} is damaged ({error}): remove it or choose another path") from error


def _shape(city: str) -> tuple[int, int, int]:
    across, up = (
        math.ceil((high - low + 2 * _PADDING) / _CELL) for low, high in zip(*_BOUNDS[city], strict=True)
    )
    return across, up, len(_CHANNELS)


def _draw(vector_map: VectorMap, city: str) -> UInt8[np.ndarray, "x y 3"]:
    origin = np.array(_BOUNDS[city][0]) - _PADDING
    image = np.full(_shape(city), _EMPTY, np.uint8)
    top = origin + np.array(image.shape[:2]) * _CELL
    if outside := sum(
        bool(((line.points < origin) | (line.points > top)).any()) for line in vector_map.lines
    ):
        warn(f"{outside} line(s) reach outside HRMapNet's bounds for {city}, and are cut off there")
    for channel, name in enumerate(_CHANNELS):
        curves = vector_map.curves(name)
        layer = RasterLayer(curves, origin, _CELL, _enclosed(curves) if name == "ped_crossing" else None)
        for i, j in layer.tiles():
            window = image[i * TILE :, j * TILE :, channel][:TILE, :TILE]
            if min(i, j) >= 0 and window.size:
                evidence = layer.draw((i, j))[: window.shape[0], : window.shape[1]]
                window[:] = np.rint(_EMPTY + (_CERTAIN - _EMPTY) * evidence)
    return image


def _enclosed(outlines: list[Points]) -> shapely.Geometry:
    """An outline inside another is a hole, as where crossings surround a junction."""
    rings = [ring for ring in outlines if len(ring) > 3 and np.hypot(*(ring[0] - ring[-1])) < _NEARLY_CLOSED]
    areas = shapely.make_valid(
        np.array([shapely.Polygon(ring) for ring in rings], object), method="structure"
    )
    holes = np.zeros(len(areas), bool)
    holes[shapely.STRtree(areas).query(areas, "contains_properly")[1]] = True
    return shapely.difference(shapely.union_all(areas[~holes]), shapely.union_all(areas[holes]))


def _index() -> bytes:
    """The pickle of {city: tensor}. It is spelt out because `pickle` would import the names in it."""

    def text(value: str) -> bytes:
        return pickle.BINUNICODE + struct.pack("<I", len(value)) + value.encode()

    def number(value: int) -> bytes:
        return pickle.BININT + struct.pack("<i", value)

    def group(*items: bytes) -> bytes:
        return pickle.MARK + b"".join(items) + pickle.TUPLE

    def name(module: str, attribute: str) -> bytes:
        return pickle.GLOBAL + f"{module}\n{attribute}\n".encode()

    index = pickle.PROTO + b"\x02" + pickle.EMPTY_DICT
    for key, city in enumerate(_BOUNDS):
        shape = _shape(city)
        storage = group(
            text("storage"),
            name("torch", "ByteStorage"),
            text(str(key)),
            text("cpu"),
            number(math.prod(shape)),
        )
        layout = (
            number(0) + group(*map(number, shape)) + group(*map(number, (shape[1] * shape[2], shape[2], 1)))
        )
        no_hooks = name("collections", "OrderedDict") + pickle.EMPTY_TUPLE + pickle.REDUCE
        arguments = group(storage + pickle.BINPERSID, layout, pickle.NEWFALSE, no_hooks)
        index += (
            text(city)
            + name("torch._utils", "_rebuild_tensor_v2")
            + arguments
            + pickle.REDUCE
            + pickle.SETITEM
        )
    return index + pickle.STOP
