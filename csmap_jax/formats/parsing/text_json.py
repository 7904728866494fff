"""JSON, within limits on nesting and size, and a large file one entry at a time."""

import io
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike, guess_kind, read_utf8

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_SQUARE = bytes.maketrans(b"{}", b"[]")
_UNPARSED = dict[str, msgspec.Raw] | list[msgspec.Raw]
_NOT_FINITE = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|-?Infinity')  # strings are matched to be left alone


def _strict(data: bytes, where: object) -> bytes:
    """Refuses deep nesting before the parser recurses, and quotes the NaN that Python writes."""
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_SQUARE, _NOT_STRUCTURE)
    brackets = b"".join(marks.replace(b'""', b"").split(b'"')[::2])  # those outside strings
    for _ in range(limits.NESTING):
        brackets = brackets.replace(b"[]", b"")  # Each round removes the innermost level.
    if b"[]" in brackets or b"[" * limits.NESTING in brackets:
        raise CsmapError(f"{where}: nested deeper than the limit of {limits.NESTING} levels")
    if b"NaN" in data or b"Infinity" in data:
        return _NOT_FINITE.sub(lambda match: match[1] or b'"%s"' % match[0], data)
    return data


def _decode(data: bytes, path: PathLike, line: int | None = None, shape: Any = Any) -> Any:
    """A whole JSON file, or the one `line` of it."""
    try:
        return msgspec.json.decode(data, type=shape)
    except ValueError as error:
        data, found = bytes(data), re.search(r" \(byte (\d+)\)", str(error))
        before = data[: int(found[1])] if found else data.rstrip()
        cause = str(error).removeprefix("JSON is malformed: ").partition(" (byte")[0] if data else "empty"
        guess = "" if re.search(rb'\{\s*"', data[:200]) else guess_kind(data)
        message = f"{path}, line {line or len(before.splitlines()) or 1}: not valid JSON: {cause}"
        raise CsmapError(f"{message}. It seems to be {guess}" if guess else message) from error


def read_json(path: PathLike, encoding: str = "") -> Any:
    return _decode(_strict(read_utf8(path, encoding), path), path)


def json_records(data: bytes, path: PathLike, noun: str, lines_before: int = 0) -> Iterator[tuple[str, Any]]:
    """The objects of a JSON Lines file or of one JSON list, each with its place for messages."""
    if re.match(rb"\s*\[\s*\{", data):
        yield from ((f"{path}, {noun} {index}", record) for index, record in json_entries(data, path))
        return
    lines = io.BytesIO(_strict(data, path).replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    for number, line in enumerate(lines, lines_before + 1):
        if not line.isspace():
            where = f"{path}, line {number}"
            _check_frame_size(len(line), where)
            yield where, _decode(line, path, number)


def json_entries(data: bytes, path: PathLike, member: str = "") -> Iterator[tuple[int | str, Any]]:
    """The numbered or named entries of a large JSON list or object: the file's own, or its `member`.

    Each is parsed when it is reached, so memory stays near the size of the file.
    """
    entries = _decode(_strict(data, path), path, shape=_UNPARSED)
    if member:
        inner = values.fields(entries, str(path)).get(member, b"0")
        entries = _decode(inner, f"{path}, {member}", shape=_UNPARSED)
    for name, entry in entries.items() if isinstance(entries, dict) else enumerate(entries, 1):
        _check_frame_size(len(entry), path)
        yield name, _decode(entry, f"{path}, entry {values.show(name)}")


def _check_frame_size(size: int, where: object) -> None:
    if size > limits.FRAME_BYTES:
        raise CsmapError(f"{where}: one frame is larger than the limit of {limits.FRAME_BYTES >> 20} MiB")
