"""Frames and stage results as bytes, for a state folder and for other machines. Nothing is pickled."""

import dataclasses
import hashlib
import importlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import shapely
from jaxtyping import Bool, Float

from csmap_jax.errors import CsmapError
from csmap_jax.records import Drive

_ARRAY = 1  # MessagePack's extension code
_HEADER = 10  # values: time, pose, range, sigma, and the number of detections that follow
POSE_BYTES = 8 * (_HEADER - 1)  # the header without that number
NO_DETECTIONS = np.zeros(1, "<f8").tobytes()


class PackedFrame(NamedTuple):
    """`data` is little-endian float64: the header, the classes, scores and point counts, then the points."""

    drive: str
    time: float
    x: float
    y: float
    reach: float
    detections: int
    content: bytes  # a hash of the detections
    data: bytes

    def without_detections(self) -> "PackedFrame":
        """Keeps their number and hash, so the frame can still be counted and compared."""
        return self._replace(data=self.data[:POSE_BYTES] + NO_DETECTIONS)


def frame_reach(drive: Drive) -> Float[np.ndarray, "frames"]:
    """Metres from each pose to the furthest corner of its range."""
    return np.hypot(*np.abs(drive.ranges).reshape(-1, 2, 2).max(axis=2).T)


def pack_frames(drive: Drive, chosen: Bool[np.ndarray, "frames"]) -> Iterator[PackedFrame]:
    starts = np.searchsorted(drive.frame_of, np.arange(len(drive.times) + 1))
    times = np.nan_to_num(np.asarray(drive.times, float))
    sigmas = np.full(len(times), np.nan) if drive.sigmas is None else drive.sigmas
    sigmas = np.where(np.isnan(sigmas), np.nan, sigmas)  # one bit pattern, since frames are hashed
    headers = np.column_stack([times, drive.poses, drive.ranges, sigmas, np.diff(starts)])
    columns, reach = np.stack([drive.classes, drive.scores, np.diff(drive.offsets)]), frame_reach(drive)
    for index in np.flatnonzero(chosen).tolist():
        first, after = starts[index : index + 2].tolist()
        points = drive.points[drive.offsets[first] : drive.offsets[after]]
        values = [headers[index], columns[:, first:after].ravel(), points.ravel()]
        yield frame_from_data(drive.name, float(reach[index]), np.concatenate(values, dtype="<f8").tobytes())


def frame_from_data(drive: str, reach: float, data: bytes) -> PackedFrame:
    time, x, y, *_, detections = np.frombuffer(data, "<f8", _HEADER).tolist()
    content = hashlib.sha256(data[POSE_BYTES:]).digest()[:8]
    return PackedFrame(drive, time, x, y, reach, int(detections), content, data)


def unpack_drive(name: str, city: str | None, frames: Iterable[bytes]) -> Drive:
    """The drive made of these frames' `data`, in the order given."""
    headers, columns, points = [np.zeros(0)], [np.zeros((3, 0))], [np.zeros(0)]
    for data in frames:
        values = np.frombuffer(data, "<f8")
        end = _HEADER + 3 * int(values[_HEADER - 1])
        headers.append(values[:_HEADER])
        columns.append(values[_HEADER:end].reshape(3, -1))
        points.append(values[end:])
    table, (classes, scores, counts) = np.concatenate(headers).reshape(-1, _HEADER), np.hstack(columns)
    return Drive(
        name,
        times=table[:, 0],
        poses=table[:, 1:4],
        ranges=table[:, 4:8],
        frame_of=np.repeat(np.arange(len(table)), table[:, 9].astype(int)),
        classes=classes.astype(int),
        scores=scores,
        offsets=np.r_[0, np.cumsum(counts.astype(int))],
        points=np.concatenate(points).reshape(-1, 2),
        city=city,
        sigmas=None if np.isnan(table[:, 8]).all() else table[:, 8],
    )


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
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return [f"{kind.__module__}:{kind.__name__}", *map(_tagged, fields.items())]
    if hasattr(value, "_asdict"):
        return [f"{kind.__module__}:{kind.__name__}", *map(_tagged, value._asdict().items())]
    if isinstance(value, Mapping):
        return ["dict", *map(_tagged, value.items())]
    return [kind.__name__, *map(_tagged, value)] if kind in (list, tuple) else value


def _untagged(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    tag, items = value[0], map(_untagged, value[1:])
    if tag == "geometry":
        return shapely.from_wkb(value[1])
    if tag == "path":
        return Path(os.fsdecode(value[1]))
    if container := {"list": list, "tuple": tuple, "dict": dict}.get(tag):
        return container(items)
    module, _, name = tag.partition(":")
    kind: Any = module.startswith("csmap_jax.") and getattr(importlib.import_module(module), name, None)
    if not dataclasses.is_dataclass(kind) and not hasattr(kind, "_asdict"):
        raise CsmapError(f"a stored result holds a {tag}, which is not one of csmap's records")
    return kind(**dict(items))  # type: ignore[operator]


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot pack a {type(value).__name__}")
    return msgspec.msgpack.Ext(_ARRAY, pack([value.dtype.str, value.shape, value.tobytes()]))


def _decode(code: int, data: memoryview) -> np.ndarray:
    dtype, shape, content = msgspec.msgpack.decode(data)
    return np.frombuffer(content, dtype).reshape(shape).copy()
