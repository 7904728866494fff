"""Values and stage results as bytes, for a state folder and for other machines. Nothing is pickled."""

import dataclasses
import importlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import shapely

from csmap_jax.errors import CsmapError

_ARRAY = 1  # MessagePack's extension code


def pack(value: Any) -> bytes:
    """MessagePack, with arrays. A dataclass comes back from `unpack` as a dictionary of its fields."""
    return msgspec.msgpack.encode(value, enc_hook=_encode, order="deterministic")


def unpack(data: bytes) -> Any:
    return msgspec.msgpack.decode(data, ext_hook=_decode)


def pack_typed(value: Any) -> bytes:
    """Like `pack`, but tuples, paths, geometries and csmap's own records keep their types."""
    return pack(_tagged(value))


def unpack_typed(data: bytes) -> Any:
    return _untagged(unpack(data))


def _tagged(value: Any) -> Any:
    """Every container becomes a list of its type's name and its items."""
    kind = type(value)
    if isinstance(value, shapely.Geometry):
        return ["geometry", value.wkb]
    if isinstance(value, Path):
        return ["path", os.fsencode(value)]
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [one.name for one in dataclasses.fields(value) if one.init]
        return [f"{kind.__module__}:{kind.__name__}", *(_tagged((x, getattr(value, x))) for x in names)]
    if isinstance(value, Mapping):
        return ["dict", *map(_tagged, value.items())]
    if kind is frozenset:
        return ["frozenset", *sorted(map(_tagged, value), key=pack)]
    return [kind.__name__, *map(_tagged, value)] if kind in (list, tuple) else value


def _untagged(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    tag, items = value[0], map(_untagged, value[1:])
    if tag == "geometry":
        return shapely.from_wkb(value[1])
    if tag == "path":
        return Path(os.fsdecode(value[1]))
    if container := {"list": list, "tuple": tuple, "frozenset": frozenset, "dict": dict}.get(tag):
        return container(items)
    module, _, name = tag.partition(":")
    kind: Any = module.startswith("csmap_jax.") and getattr(importlib.import_module(module), name, None)
    if not dataclasses.is_dataclass(kind) and not hasattr(kind, "_asdict"):
        raise CsmapError(f"a stored result holds a {tag}, which is not one of csmap's records")
    return kind(**dict(items))  # type: ignore[operator]


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not hasattr(value, "__array__"):
        raise TypeError(f"cannot pack a {type(value).__name__}")
    array = np.asarray(value)
    content = array.tolist() if array.dtype == object else array.tobytes()  # Objects are drives' names.
    return msgspec.msgpack.Ext(_ARRAY, pack([array.dtype.str, array.shape, content]))


def _decode(code: int, data: memoryview) -> np.ndarray:
    dtype, shape, content = msgspec.msgpack.decode(data)
    values = np.frombuffer(content, dtype) if isinstance(content, bytes) else content
    return np.array(values, dtype).reshape(shape)
