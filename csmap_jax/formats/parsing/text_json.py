"""JSON, within limits on nesting and size, and a large file one entry at a time."""

import contextlib
import io
import json
import re
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.file_kinds import with_guess
from csmap_jax.formats.parsing.text import CHUNK, PathLike, read_utf8

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_SHALLOW = msgspec.json.Decoder(dict[str, msgspec.Raw] | list[msgspec.Raw])
_DEPTH_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


def check_nesting(data: bytes, where: object) -> None:
    """Refuses deeply nested JSON before a parser recurses into it."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    depth = quotes = 0
    for start in range(0, len(data), CHUNK):
        marks = np.frombuffer(data[start : start + CHUNK].translate(None, _NOT_STRUCTURE), np.uint8)
        if not len(marks):
            continue
        quoted = (quotes + np.cumsum(marks == ord('"'), dtype=np.int32)) & 1
        depths = depth + np.cumsum(_DEPTH_STEP[marks] * (1 - quoted))
        if depths.max() > limits.NESTING:
            raise CsmapError(f"{where}: nested deeper than the limit of {limits.NESTING} levels")
        depth, quotes = int(depths[-1]), int(quoted[-1])


def parse_json(data: bytes, path: PathLike, line: int | None = None) -> Any:
    """A whole JSON file, or the one `line` of it."""
    where = f"{path}, line {line}" if line else path
    check_nesting(data, where)
    try:
        return msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeError):
        pass  # Python's parser is slower, but it takes the NaN that Python writes, and it counts lines.
    try:
        return json.loads(data.decode())
    except json.JSONDecodeError as error:
        if not data.strip():
            raise CsmapError(f"{where}: empty") from error
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        place = f"{path}, line {line or error.lineno}"
        message = f"{place}: not valid JSON: {cause} at column {error.colno}"
        raise CsmapError(message if error.pos else with_guess(message, data)) from error
    except (ValueError, RecursionError) as error:
        raise CsmapError(f"{where}: not valid JSON: {error}") from error


def read_json(path: PathLike, encoding: str = "") -> Any:
    return parse_json(read_utf8(path, encoding), path)


def json_records(data: bytes, path: PathLike, noun: str, lines_before: int = 0) -> Iterator[tuple[str, Any]]:
    """The objects of a JSON Lines file or of one JSON list, each with its place for messages."""
    if re.match(rb"\s*\[\s*\{", data):
        for index, record in json_entries(data, path):
            yield f"{path}, {noun} {index}", record
        return
    lines = io.BytesIO(data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    for number, line in enumerate(lines, lines_before + 1):
        if not line.isspace():
            where = f"{path}, line {number}"
            check_frame_size(len(line), where)
            yield where, parse_json(line.rstrip(), path, number)


def json_entries(data: bytes, path: PathLike, member: str = "") -> Iterator[tuple[int | str, Any]]:
    """The numbered or named entries of a large JSON list or object: the file's own, or its `member`.

    Each is parsed when it is reached, so memory stays near the size of the file.
    """
    check_nesting(data, path)
    entries = _split(data, path)
    if member:
        entries = values.fields(entries, str(path)).get(member)
        if isinstance(entries, msgspec.Raw):
            with contextlib.suppress(msgspec.DecodeError, UnicodeError):
                entries = _SHALLOW.decode(entries)
    if not isinstance(entries, list | dict):
        raise CsmapError(f"{path}: {member or 'the file'} is not a list or an object")
    for name, entry in entries.items() if isinstance(entries, dict) else enumerate(entries, 1):
        if isinstance(entry, msgspec.Raw):
            check_frame_size(len(entry), path)
            try:
                entry = msgspec.json.decode(entry)
            except (msgspec.DecodeError, UnicodeError):
                entry = parse_json(bytes(entry), path)
        yield name, entry


def _split(data: bytes, path: PathLike) -> Any:
    """The top level with its entries unparsed, or all of it parsed if the file is small and unusual."""
    with contextlib.suppress(msgspec.DecodeError, UnicodeError):
        return _SHALLOW.decode(data)
    if len(data) <= limits.FRAME_BYTES:
        return parse_json(data, path)
    try:  # Python writes NaN, which is not JSON until it is quoted.
        return _SHALLOW.decode(re.sub(rb"(NaN|-Infinity|Infinity)(?=\s*[,\]}])", rb'"\1"', data))
    except (msgspec.DecodeError, UnicodeError) as error:
        raise CsmapError(f"{path}: not valid JSON: {error}") from error


def check_frame_size(size: int, where: object) -> None:
    if size > limits.FRAME_BYTES:
        raise CsmapError(f"{where}: one frame is larger than the limit of {limits.FRAME_BYTES >> 20} MiB")
