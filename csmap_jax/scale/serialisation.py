"""Frames, lines and other values as bytes, for a state folder and for other machines. No pickle."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from jaxtyping import Bool

from csmap_jax.records import Drive

_ARRAY = 1  # MessagePack's extension code
_HEADER = 9  # time, pose, range and the number of detections


class PackedFrame(NamedTuple):
    """`data` is little-endian float64: the header, the classes, scores and point counts, then the points."""

    drive: str
    time: float
    x: float
    y: float
    reach: float  # from the pose to the furthest corner of its range
    detections: int
    data: bytes


def pack_frames(drive: Drive, chosen: Bool[np.ndarray, "frames"]) -> Iterator[PackedFrame]:
    starts = np.searchsorted(drive.frame_of, np.arange(len(drive.times) + 1))
    times = np.nan_to_num(np.asarray(drive.times, float))
    headers = np.column_stack([times, drive.poses, drive.ranges, np.diff(starts)])
    columns = np.stack([drive.classes, drive.scores, np.diff(drive.offsets)])
    reach = np.hypot(*np.abs(drive.ranges).reshape(-1, 2, 2).max(axis=2).T)
    for index in np.flatnonzero(chosen).tolist():
        first, after = starts[index : index + 2].tolist()
        points = drive.points[drive.offsets[first] : drive.offsets[after]]
        data = np.concatenate([headers[index], columns[:, first:after].ravel(), points.ravel()], dtype="<f8")
        time, x, y = headers[index, :3].tolist()
        yield PackedFrame(drive.name, time, x, y, float(reach[index]), after - first, data.tobytes())


def unpack_drive(name: str, city: str | None, frames: Iterable[bytes]) -> Drive:
    """The drive of these frames' `data`, in the order given."""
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
        frame_of=np.repeat(np.arange(len(table)), table[:, 8].astype(int)),
        classes=classes.astype(int),
        scores=scores,
        offsets=np.r_[0, np.cumsum(counts.astype(int))],
        points=np.concatenate(points).reshape(-1, 2),
        city=city,
    )


def pack(value: Any) -> bytes:
    """MessagePack, with arrays. A dataclass comes back from `unpack` as a dictionary of its fields."""
    return msgspec.msgpack.encode(value, enc_hook=_encode, order="deterministic")


def unpack(data: bytes) -> Any:
    return msgspec.msgpack.decode(data, ext_hook=_decode)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot pack a {type(value).__name__}")
    return msgspec.msgpack.Ext(_ARRAY, pack([value.dtype.str, value.shape, value.tobytes()]))


def _decode(code: int, data: memoryview) -> np.ndarray:
    dtype, shape, content = msgspec.msgpack.decode(data)
    return np.frombuffer(content, dtype).reshape(shape).copy()
