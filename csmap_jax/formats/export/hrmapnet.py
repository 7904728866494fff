"""HRMapNet's prior map: a `torch.save` archive that holds a byte tensor for each nuScenes city.

The archive is written directly, so that exporting needs no PyTorch, and deflated, which PyTorch reads
but does not write: the four cities take 527 MB otherwise.
"""

import io
import math
import pickle
import zlib
from collections import OrderedDict
from pathlib import Path
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile, is_zipfile

import numpy as np
import shapely

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.export.raster_layers import TILE, RasterLayer, draw_tile
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import write_file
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
    written = io.BytesIO()
    try:
        earlier = ZipFile(io.BytesIO(path.read_bytes())) if is_zipfile(path) else None
        if path.exists() and not (earlier and earlier.comment == _SIGNATURE):
            raise CsmapError(f"{path} was not written by csmap, so it is left alone: choose another path")
        with ZipFile(written, "w", ZIP_DEFLATED, compresslevel=1) as archive:
            archive.comment = _SIGNATURE
            archive.writestr("archive/data.pkl", _index())
            archive.writestr("archive/version", "3\n")
            for number, city in enumerate(_BOUNDS):
                name, drawn = f"archive/data/{number}", vector_map if city == vector_map.city else VectorMap()
                data = earlier.read(name) if earlier and city != vector_map.city else _draw(drawn, city)
                archive.writestr(name, data)
    except (BadZipFile, zlib.error, KeyError, EOFError) as error:
        raise CsmapError(f"{path} is damaged ({error}): remove it or choose another path") from error
    write_file(path, [written.getvalue()])


def _shape(city: str) -> tuple[int, ...]:
    low, high = np.array(_BOUNDS[city])
    return *np.ceil((high - low + 2 * _PADDING) / _CELL).astype(int).tolist(), len(_CHANNELS)


def _draw(vector_map: VectorMap, city: str) -> memoryview:
    """The bytes of the city's tensor."""
    origin = np.array(_BOUNDS[city][0]) - _PADDING
    image = np.full(_shape(city), _EMPTY, np.uint8)
    top = origin + np.array(image.shape[:2]) * _CELL
    if outside := sum(((x.points < origin) | (x.points > top)).any() for x in vector_map.lines):
        warn(f"{outside} line(s) reach outside HRMapNet's bounds for {city}, and are cut off there")
    for channel, name in enumerate(_CHANNELS):
        layer = RasterLayer(curves := vector_map.curves(name), origin, _CELL)
        filled = _enclosed(curves if name == "ped_crossing" else [])
        for i, j in ((i, j) for i, j in layer.tiles() if min(i, j) >= 0):
            evidence = draw_tile(layer.segments_in((i, j)), layer.cell)
            window = image[i * TILE :, j * TILE :, channel][:TILE, :TILE]
            if filled:
                x, y = origin[:, None] + (TILE * np.array([[i], [j]]) + np.arange(TILE) + 0.5) * _CELL
                evidence[shapely.contains_xy(filled, x[:, None], y)] = 1
            window[:] = np.rint(_EMPTY + (_CERTAIN - _EMPTY) * evidence[: len(window), : window.shape[1]])
    return image.ravel().data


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
