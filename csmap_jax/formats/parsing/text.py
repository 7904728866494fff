"""Reads a file's bytes or text for every reader, handling gzip, encodings and size limits."""

import gzip
import io
import json
import os
import re
import tomllib
import zlib
from pathlib import Path

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits

PathLike = str | os.PathLike[str]

_CHUNK = 2**22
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
    if data.isascii() and b"\0" not in data[:4]:  # It is UTF-8 already, and may be too large to copy.
        return data.rstrip(b"\x1a\0")  # DOS marks the end of a file, and some loggers pad it.
    try:
        text = data.decode(json.detect_encoding(data), "surrogateescape")
        if re.search("[\udc80-\udcff]", text):
            encoding = encoding or b"".join(_DECLARED.findall(data[:200])).decode()
            text = data.decode(encoding) if encoding else text.translate(_WINDOWS_1252)
            if not encoding:
                warn(f"{path}: not UTF-8, so read as Windows-1252. If names look wrong, pass --encoding")
        return text.replace("\ufeff", "").rstrip("\x1a\0").encode()
    except (LookupError, ValueError) as error:
        raise CsmapError(f"{path}: unreadable text ({error}); name its encoding with --encoding") from error


def guess_kind(head: bytes) -> str:
    """From the start of a file, a phrase such as "a Git LFS pointer: ...". Empty if it is unknown."""
    kinds = tomllib.loads(Path(__file__).with_name("file_kinds.toml").read_text("utf-8")).items()
    return next((kind for sign, kind in kinds if re.search(sign.encode(), head[: 2**14], re.S | re.I)), "")
