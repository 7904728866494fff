"""Reads a file's bytes or text for every reader, handling gzip, encodings and size limits."""

import gzip
import io
import os
import re
import zlib
from pathlib import Path

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits

PathLike = str | os.PathLike[str]

CHUNK = 2**22
_UNICODE = ("ascii", "utf-8", "utf-8-sig", *(f"utf-{n}{end}" for n in (16, 32) for end in ("", "-le", "-be")))
# Only for the bytes that are not UTF-8, since one file may have been edited on two systems.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["'](?!utf|ucs)([\w.-]+)["']""", re.I)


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
            while unpacked.write(stream.read(count or CHUNK)) and not count:
                limits.check_unpacked(unpacked.tell(), size, path)
            return unpacked.getvalue()
    except (OSError, EOFError, zlib.error) as error:
        raise CsmapError(
            f"{path}: {getattr(error, 'strerror', '') or f'damaged gzip file: {error}'}"
        ) from error


def _unicode_form(data: bytes) -> str | None:
    """Which encoding of Unicode the bytes are in, if any. Code pages are never guessed."""
    import chardet

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_UNICODE, no_match_encoding=None)
    return found["encoding"]


def peek_text(path: PathLike, count: int = 2**18, encoding: str = "") -> str:
    """The start of a file, decoded well enough to recognise its format."""
    data = read_bytes(path, count)
    text = data.decode(_unicode_form(data[:4096]) or encoding or "utf-8", errors="replace")
    return text.lstrip("\ufeff \t\r\n")


def read_utf8(path: PathLike, encoding: str = "", start: int = 0, count: int | None = None) -> bytes:
    """A text file as UTF-8, with no byte-order marks. `encoding` is for files that are not Unicode."""
    data = read_bytes(path, count, start)
    declared = _DECLARED.match(data)
    name = _unicode_form(data) or encoding or (declared and declared[1].decode())
    try:
        if not name and not data.isascii():
            warn(f"{path}: not UTF-8, so read as Windows-1252. If names look wrong, pass --encoding")
            data = data.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS_1252).encode()
        elif name and name != "ascii":
            data = data.decode(name).replace("\ufeff", "").encode()
    except (LookupError, ValueError) as error:
        raise CsmapError(f"{path}: not valid {name} ({error}); name another with --encoding") from error
    return data.rstrip(b"\x1a\0")  # the end-of-file mark of DOS, or padding
