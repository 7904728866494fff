"""Writes output so that a failed run leaves earlier results whole."""

import errno
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from csmap_jax.errors import CsmapError
from csmap_jax.formats.remote import PathLike

STAGE_PREFIX = ".csmap-"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_WRITE_FAULTS = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO, errno.EROFS, None)


class WriteError(CsmapError, OSError):
    """A failed write. `filename` is the result that it was for."""

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


@contextmanager
def staged(out: PathLike) -> Iterator[Path]:
    """A temporary folder whose files replace their namesakes in `out` only if the block succeeds.

    It replaces whatever is there. Commands write through `formats.destination`, which does not.
    """
    target = Path(out)
    with created(target):
        try:  # Inside the target, so that each move is atomic and a later run finds what a killed one left.
            temporary = tempfile.TemporaryDirectory(prefix=STAGE_PREFIX, dir=target)
        except OSError as error:
            raise WriteError(error.errno, error.strerror, str(target)) from error
        with temporary as name, _naming_failures(stage := Path(name).absolute(), target):
            yield stage
            moves = {path: target / path.relative_to(stage) for path in sorted(stage.rglob("*"))}
            for source, destination in moves.items():
                if destination.exists() and destination.is_dir() != source.is_dir():
                    raise CsmapError(f"{destination} is in the way of a result with the same name")
            for source, destination in moves.items():
                if source.is_dir():
                    destination.mkdir(exist_ok=True)
                else:
                    source.replace(destination)


@contextmanager
def created(folder: Path) -> Iterator[None]:
    """Makes the folder and its parents, and removes the new ones again if the block leaves them empty."""
    if folder.exists() and not folder.is_dir():
        raise CsmapError(f"{folder} is a file, and a folder is needed there")
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(error.errno, error.strerror, str(folder)) from error
    try:
        yield
    finally:
        with suppress(OSError):
            for path in new:
                path.rmdir()


@contextmanager
def _naming_failures(stage: Path, target: Path) -> Iterator[None]:
    """Reports a failed write under the result's own name. A full disk's error names no file at all."""
    try:
        yield
    except OSError as error:
        if isinstance(error.filename, str | bytes | os.PathLike):
            failed = Path(os.fsdecode(error.filename))
        elif error.errno in _WRITE_FAULTS:
            written = (path for path in stage.rglob("*") if path.is_file())
            failed = max(written, key=lambda path: path.stat().st_mtime_ns, default=stage)
        else:
            raise
        if not failed.is_relative_to(stage):
            raise
        result = target / failed.relative_to(stage)
        raise WriteError(error.errno, error.strerror or str(error), str(result)) from error


def write_file(path: PathLike, chunks: Iterable[bytes]) -> None:
    """Replaces the file only once all of it is written."""
    with staged(Path(path).parent) as stage, (stage / Path(path).name).open("wb") as file:
        file.writelines(chunks)


def safe_name(text: str) -> str:
    """A portable file name with no path in it. A name that had to change gets a digest, to stay unique."""
    letters = re.UNICODE if sys.getfilesystemencoding() == "utf-8" else re.ASCII
    name = re.sub(r"[^\w.+ -]", "_", text, flags=letters).strip(". ").encode()[:100].decode(errors="ignore")
    if name == text and name and not _DEVICES.match(name):
        return name
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{name.replace('.', '_')}-{digest}" if name else digest
