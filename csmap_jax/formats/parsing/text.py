"""Reads a file as bytes, text, JSON or XML for every reader, within the limits on size and nesting."""

import functools
import gzip
import io
import json
import os
import re
import tomllib
import zlib
from codecs import BOM_UTF8
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import defusedxml.ElementTree
import msgspec

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import values

PathLike = str | os.PathLike[str]

_CHUNK = 2**22
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_SQUARE = bytes.maketrans(b"{}", b"[]")
_UNPARSED = dict[str, msgspec.Raw] | list[msgspec.Raw]
_NOT_FINITE = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|-?Infinity')  # strings are matched to be left alone


def read_bytes(path: PathLike, count: int | None = None, start: int = 0) -> bytes:
    """A file's bytes, or only `count` of them, unpacked if it is gzipped. Only a plain file has a `start`."""
    try:
        size = Path(path).stat().st_size
        with Path(path).open("rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                if count is None and size > limits.FILE_BYTES:
                    raise CsmapError(f"{path}: larger than the limit of {limits.FILE_BYTES >> 20} MiB")
                file.seek(start)
                return file.read(count)
            stream, unpacked = gzip.GzipFile(fileobj=file), io.BytesIO()
            while unpacked.write(stream.read(count or _CHUNK)) and not count:
                limits.check_unpacked(unpacked.tell(), size, path)
            return unpacked.getvalue()
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", "") or f"damaged gzip file: {error}"
        raise CsmapError(f"{path}: {cause}") from error


def peek_text(path: PathLike, count: int = 2**18, encoding: str = "") -> str:
    """The start of a file, decoded well enough to recognise its format."""
    data = read_bytes(path, count)
    form = json.detect_encoding(data)
    return data.decode(encoding if encoding and form == "utf-8" else form, "replace").lstrip("\ufeff \t\r\n")


def read_utf8(path: PathLike, encoding: str = "", start: int = 0, count: int | None = None) -> bytes:
    """A text file as UTF-8, with no byte-order marks. `encoding` is for files that are not Unicode."""
    data = read_bytes(path, count, start)
    if not data.isascii() or b"\0" in data[:4]:  # ASCII is UTF-8 already, and may be too large to copy.
        data = _as_utf8(data, path, encoding)
    return data.rstrip(b"\x1a\0")  # DOS marks the end of a file, and some loggers pad it.


def _as_utf8(data: bytes, path: PathLike, encoding: str) -> bytes:
    from bs4.dammit import EncodingDetector, UnicodeDammit

    form = json.detect_encoding(data)
    stated, used = [form, (encoding or EncodingDetector.find_declared_encoding(data) or "").lower()], set()

    @functools.cache
    def converted(part: bytes) -> bytes:
        found = UnicodeDammit(part, [*stated, "windows-1252", "latin-1"])  # The last takes any bytes.
        used.add(found.original_encoding)
        return (found.unicode_markup or "").replace("\ufeff", "").encode()

    # Each run of other bytes on its own, since one file may have been edited on two systems.
    parts = rb"[\x80-\xff]+" if form.startswith("utf-8") and not stated[1] else rb"(?s).+"
    data = re.sub(parts, lambda match: b"" if match[0] == BOM_UTF8 else converted(match[0]), data)
    if used - set(stated):
        warn(f"{path}: not UTF-8, so read as Windows-1252. If names look wrong, pass --encoding")
    return data


def guess_kind(head: bytes) -> str:
    """From the start of a file, a phrase such as "a Git LFS pointer: ...". Empty if it is unknown."""
    kinds = tomllib.loads(Path(__file__).with_name("file_kinds.toml").read_text("utf-8")).items()
    return next((kind for sign, kind in kinds if re.search(sign.encode(), head[: 2**14], re.S | re.I)), "")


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


def xml_bytes(path: PathLike, encoding: str = "") -> bytes:
    """The file as UTF-8, without its declaration, which may name an encoding that it no longer has."""
    data = read_utf8(path, encoding)
    found = re.match(rb"\s*<\?xml\s[^>]*>", data)
    return b"\n" * found[0].count(b"\n") + data[found.end() :] if found else data


def read_xml(path: PathLike, encoding: str = "") -> Element:
    """The root element. Tags keep their namespace, as in ElementTree. Entity definitions are refused."""
    data, depth = xml_bytes(path, encoding), 0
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


def printable(text: str) -> str:
    """Without the characters that XML cannot hold."""
    return text if text.isprintable() else re.sub("[\0-\b\v\f\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "", text)
