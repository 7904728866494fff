"""HRMapNet's prior map: a `torch.save` archive that holds a byte tensor for each nuScenes city.

The archive is written directly, so that exporting needs no PyTorch, and deflated, which PyTorch reads
but does not write: the four cities take 527 MB otherwise.
"""

import math
import pickle
import zipfile
import zlib
from collections import OrderedDict
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import shapely
from jaxtyping import UInt8

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.export.raster_layers import TILE, RasterLayer
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.geometry.lanes import polygon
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
    try:
        earlier = zipfile.ZipFile(path) if zipfile.is_zipfile(path) else None
        if path.exists() and not (earlier and earlier.comment == _SIGNATURE):
            raise CsmapError(f"{path} was not written by csmap, so it is left alone: choose another path")
        with (
            staged(path.parent) as folder,
            zipfile.ZipFile(folder / path.name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            earlier or nullcontext(),
        ):
            archive.comment = _SIGNATURE
            archive.writestr("archive/data.pkl", _index())
            archive.writestr("archive/version", "3\n")
            for number, city in enumerate(_BOUNDS):
                name, drawn = f"archive/data/{number}", vector_map if city == vector_map.city else VectorMap()
                archive.writestr(
                    name,
                    earlier.read(name)
                    if earlier and drawn is not vector_map
                    else _draw(drawn, city).ravel().data,
                )
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError) as error:
        raise CsmapError(f"{path} is damaged ({error}): remove it or choose another path") from error


def _shape(city: str) -> tuple[int, ...]:
    low, high = np.array(_BOUNDS[city])
    return *np.ceil((high - low + 2 * _PADDING) / _CELL).astype(int).tolist(), len(_CHANNELS)


def _draw(vector_map: VectorMap, city: str) -> UInt8[np.ndarray, "x y 3"]:
    origin = np.array(_BOUNDS[city][0]) - _PADDING
    image = np.full(_shape(city), _EMPTY, np.uint8)
    top = origin + np.array(image.shape[:2]) * _CELL
    if outside := sum(((x.points < origin) | (x.points > top)).any() for x in vector_map.lines):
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
    areas = np.array([polygon(ring) for ring in rings], object)
    holes = np.zeros(len(areas), bool)
    holes[shapely.STRtree(areas).query(areas, "contains_properly")[1]] = True
    return shapely.difference(shapely.union_all(areas[~holes]), shapely.union_all(areas[holes]))


def _index() -> bytes:
    """The pickle of {city: tensor}. It is spelt out because `pickle` would import the names in it."""

    def pickled(value: object) -> bytes:
        """Bytes are taken to be opcodes."""
        if isinstance(value, tuple):
            return pickle.MARK + b"".join(map(pickled, value)) + pickle.TUPLE
        return value if isinstance(value, bytes) else pickle.dumps(value, protocol=2)[2:-1]

    index = pickle.PROTO + b"\x02" + pickle.EMPTY_DICT
    for key, city in enumerate(_BOUNDS):
        shape, kind = _shape(city), pickle.GLOBAL + b"torch\nByteStorage\n"
        storage = pickled(("storage", kind, str(key), "cpu", math.prod(shape))) + pickle.BINPERSID
        arguments: object = storage, 0, shape, (shape[1] * shape[2], shape[2], 1), False, OrderedDict()
        tensor = pickle.GLOBAL + b"torch._utils\n_rebuild_tensor_v2\n" + pickled(arguments) + pickle.REDUCE
        index += pickled(city) + tensor + pickle.SETITEM
    return index + pickle.STOP
