"""Files for Beam's workers: paths that all of them mount, or URLs that Beam's file systems take."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.scale.serialisation import pack, unpack

Given = TypeVar("Given")
_AS_IT_IS = {"compression_type": CompressionTypes.UNCOMPRESSED}


def is_url(path: PathLike | None) -> bool:
    return isinstance(path, str) and FileSystems.get_scheme(path) is not None


def shared_name(path: PathLike) -> str:
    """One that does not depend on a worker's current folder."""
    return os.fspath(path) if is_url(path) else str(Path(path).absolute())


def files_below(url: str) -> list[str]:
    """The file at `url`, or else those below it."""
    for pattern in (url, url.rstrip("/") + "/**"):
        if found := [m.path for m in FileSystems.match([pattern])[0].metadata_list if m.size_in_bytes]:
            return sorted(found)
    raise CsmapError(f"{url}: no such file or folder")


@contextmanager
def local_copy(path: Given) -> Iterator[Given | Path]:
    """A URL's file or folder, on this machine for the length of the block. Anything else, as it is."""
    if not isinstance(path, str) or not is_url(path):
        yield path
        return
    parent = path.rstrip("/").rpartition("/")[0] + "/"
    with tempfile.TemporaryDirectory() as scratch:
        for url in files_below(path):
            target = Path(scratch, *(part for part in url.removeprefix(parent).split("/") if part != ".."))
            target.parent.mkdir(parents=True, exist_ok=True)
            with FileSystems.open(url, **_AS_IT_IS) as source, target.open("wb") as copy:
                shutil.copyfileobj(source, copy)
        yield Path(scratch, path.rstrip("/").removeprefix(parent))


@contextmanager
def local_results(out: PathLike) -> Iterator[Path]:
    """A folder to write into. If `out` is a URL, its files are sent there once the block has succeeded."""
    if not is_url(out):
        yield Path(out)
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch)
        for path in filter(Path.is_file, sorted(Path(scratch).rglob("*"))):
            url = FileSystems.join(os.fspath(out), *path.relative_to(scratch).parts)
            with path.open("rb") as source, FileSystems.create(url, **_AS_IT_IS) as copy:
                shutil.copyfileobj(source, copy)


@contextmanager
def exchange(out: PathLike) -> Iterator[str]:
    """A hidden folder within `out`, through which the workers and the launcher hand each other values."""
    folder = FileSystems.join(shared_name(out), f".csmap-beam-{uuid.uuid4().hex}")
    try:
        yield folder
    finally:
        if is_url(folder):
            with suppress(BeamIOError):
                FileSystems.delete(_matches(folder, ""))
        else:
            shutil.rmtree(folder, ignore_errors=True)


def put(folder: str, name: str, value: Any) -> str:
    """Writing a name again replaces it, so a runner may repeat any step."""
    path = FileSystems.join(folder, name)
    with FileSystems.create(path, **_AS_IT_IS) as file:
        file.write(pack(value))
    return path


def get(folder: str, name: str) -> Any:
    with FileSystems.open(FileSystems.join(folder, name), **_AS_IT_IS) as file:
        return unpack(file.read())


def get_all(folder: str, prefix: str) -> list[Any]:
    return [get(folder, FileSystems.split(path)[1]) for path in _matches(folder, prefix)]


def _matches(folder: str, prefix: str) -> list[str]:
    if not is_url(folder):  # Beam would take brackets in a folder's name for a pattern.
        return sorted(map(str, Path(folder).glob(prefix + "*")))
    return sorted(match.path for match in FileSystems.match([f"{folder}/{prefix}*"])[0].metadata_list)
