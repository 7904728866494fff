"""Reads a file's bytes or text for every reader, handling gzip, encodings and size limits."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits

PathLike = str | os.PathLike[str]

_GZIP = b"\x1f\x8b"
CHUNK = 2**22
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
    while chunk := stream.read(CHUNK):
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
    text = data.decode(_marked_encoding(data) or encoding or "utf-8", errors="replace")
    return text.lstrip("\ufeff \t\r\n")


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
