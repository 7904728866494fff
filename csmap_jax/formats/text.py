"""Bytes to text, JSON and XML: compression, encodings and limits are dealt with here, for every reader."""

import codecs
import contextlib
import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import defusedxml.ElementTree
import msgspec
import numpy as np

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits, values

PathLike = str | os.PathLike[str]

_GZIP = b"\x1f\x8b"
_CHUNK = 2**22
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]+)["']""")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or byte for byte in range(128, 256)}
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_SHALLOW = msgspec.json.Decoder(dict[str, msgspec.Raw] | list[msgspec.Raw])
_DEPTH_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


def read_bytes(path: PathLike, count: int | None = None, start: int = 0) -> bytes:
    """A file's bytes, or only `count` of them, unpacked if it is gzipped. Only a plain file has a `start`."""
    try:
        size = Path(path).stat().st_size
        with Path(path).open("rb") as file:
            if not file.peek(2).startswith(_GZIP):
                if count is None and size > limits.FILE_BYTES:
                    raise CsmapError(f"{path}: larger than the limit of {limits.FILE_BYTES >> 20} MiB")
                file.seek(start)
                return file.read(count)
            with gzip.open(file) as stream:
                return stream.read(count) if count else _unpack(stream, limits.unpacked_bytes(size), path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise CsmapError(f"{path}: damaged gzip file: {error}") from error
    except OSError as error:
        raise CsmapError(f"{path}: {error.strerror}") from error


def _unpack(stream: gzip.GzipFile, most: int, path: PathLike) -> bytes:
    unpacked = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        unpacked.write(chunk)
        if unpacked.tell() > most:
            raise CsmapError(f"{path}: unpacks to more than the limit of {most >> 20} MiB for its size")
    return unpacked.getvalue()


def _marked_encoding(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of wide characters."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}.get(zeros)


def peek_text(path: PathLike, count: int = 2**18, encoding: str = "") -> str:
    """The start of a file, decoded well enough to recognise its format."""
    data = read_bytes(path, count)
    return data.decode(_marked_encoding(data) or encoding or "utf-8", errors="replace").lstrip(
        "\ufeff \t\r\n"
    )


def read_utf8(path: PathLike, encoding: str = "", start: int = 0, count: int | None = None) -> bytes:
    """A text file as UTF-8, with no byte-order marks. `encoding` is for files that mark none."""
    data = read_bytes(path, count, start)
    declared = _DECLARED.match(data[:1000])
    # Editors convert XML to UTF-8 and leave its declaration as it was.
    if declared and not encoding and not re.match(rb"(?i)utf|ucs", declared[1]) and not _is_utf8(data):
        encoding = declared[1].decode()
    encoding = _marked_encoding(data) or encoding
    if encoding or not data.isascii():
        data = _decode(data, encoding, path).replace("\ufeff", "").encode(errors="replace")
    if data.endswith((b"\x1a", b"\0")):  # the end-of-file mark of DOS, or padding
        data = data.rstrip(b"\x1a\0")
    return data


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _decode(data: bytes, encoding: str, path: PathLike) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise CsmapError(f"{path}: byte {error.start} is not valid {encoding}") from error
        line = data.count(b"\n", 0, error.start) + 1
    except (LookupError, ValueError) as error:
        raise CsmapError(f"{path}: unknown encoding {encoding!r}; name another with --encoding") from error
    warn(f"{path}, line {line}: not UTF-8, so read as Windows-1252. If names look wrong, pass --encoding")
    # Only the bytes that are not UTF-8, since one file may have been edited on two systems.
    return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)


def check_nesting(data: bytes, where: object) -> None:
    """Refuses deeply nested JSON before a parser recurses into it."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    depth = quotes = 0
    for start in range(0, len(data), _CHUNK):
        marks = np.frombuffer(data[start : start + _CHUNK].translate(None, _NOT_STRUCTURE), np.uint8)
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
        raise CsmapError(f"{place}: not valid JSON: {cause} at column {error.colno}") from error
    except (ValueError, RecursionError) as error:
        raise CsmapError(f"{where}: not valid JSON: {error}") from error


def read_json(path: PathLike, encoding: str = "") -> Any:
    return parse_json(read_utf8(path, encoding), path)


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


def read_xml(path: PathLike, encoding: str = "") -> Element:
    """The root element. Tags keep their namespace, as in ElementTree. Entity definitions are refused."""
    data = read_utf8(path, encoding)
    declaration = re.match(rb"\s*<\?xml\s[^>]*>", data)
    if declaration:  # It may name an encoding that the text no longer has. Its lines still count.
        data = b"\n" * declaration[0].count(b"\n") + data[declaration.end() :]
    depth = 0
    try:
        for event, element in defusedxml.ElementTree.iterparse(io.BytesIO(data), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > limits.NESTING:
                raise CsmapError(f"{path}: nested deeper than the limit of {limits.NESTING} levels")
            root = element  # The root is the last to end.
    except defusedxml.DefusedXmlException as error:
        raise CsmapError(f"{path}: defines XML entities, which are not accepted") from error
    except (ParseError, ValueError, LookupError) as error:
        raise CsmapError(f"{path}: not valid XML: {error}") from error
    return root
