"""Folders at URLs such as gs://bucket/run, read and written through local copies with fsspec."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from csmap_jax.errors import CsmapError

PathLike = str | os.PathLike[str]
_URL = re.compile(r"([a-z][a-z0-9+.-]+)://", re.IGNORECASE)
_CUT_URL = re.compile(r"(gs|gcs|s3|az|abfs|https?):[/\\]")  # what pathlib makes of one
_EXTRAS = {"gs": "gcp", "gcs": "gcp", "s3": "aws"}


def is_url(location: PathLike) -> bool:
    if not _URL.match(str(location)) and _CUT_URL.match(str(location)):
        raise CsmapError(f"{location} looks like a URL that pathlib has shortened: pass it as text, with ://")
    return bool(_URL.match(str(location)))


@contextmanager
def local_copy(location: PathLike) -> Iterator[Path]:
    """A local path as it is, or a temporary download of the file or folder at a URL."""
    if not is_url(location):
        yield Path(location)
        return
    with tempfile.TemporaryDirectory(prefix="csmap-") as scratch:
        copy = Path(scratch, str(location).rstrip("/").rpartition("/")[2])
        if not download(str(location), copy):
            raise CsmapError(f"{location}: no such file or folder")
        try:
            yield copy
        except CsmapError as error:
            raise CsmapError(str(error).replace(str(copy), str(location).rstrip("/"))) from error


def download(url: str, target: Path) -> bool:
    """Copies the file or folder at `url` to `target`. Returns whether there was one."""
    with _opened(url) as (files, root):
        names = files.find(root)
        for name in names:
            path = target / name[len(root) :].lstrip("/")
            if not path.resolve().is_relative_to(target.resolve()):
                raise CsmapError(f"{url} holds {name}, which leads outside it")
            if not name.endswith("/"):  # Some consoles store a folder as an empty object.
                path.parent.mkdir(parents=True, exist_ok=True)
                files.get_file(name, str(path))
    return bool(names)


def upload(source: Path, url: str, *, last: str = "") -> None:
    """Copies a file or folder to `url`. The file named `last` goes last, to mark the copy as complete."""
    paths = [path for path in (source, *source.rglob("*")) if path.is_file()]
    with _opened(url) as (files, root):
        for path in sorted(paths, key=lambda path: path == source / last):
            name = "/".join([root, *path.relative_to(source).parts])
            files.makedirs(name.rpartition("/")[0], exist_ok=True)
            files.put_file(str(path), name)


def remove(url: str) -> None:
    with _opened(url) as (files, root):
        if files.exists(root):
            files.rm(root, recursive=True)


@contextmanager
def _opened(url: str) -> Iterator[tuple[Any, str]]:
    import fsspec

    scheme = url.partition(":")[0]
    try:
        files, root = fsspec.url_to_fs(url)
    except (ImportError, ValueError) as error:
        hint = f"install csmap-jax with its `{_EXTRAS[scheme]}` extra" if scheme in _EXTRAS else error
        raise CsmapError(f"{url}: cannot open {scheme}:// here: {hint}") from error
    try:
        files.invalidate_cache()
        yield files, root.rstrip("/")
    except CsmapError:
        raise
    except Exception as error:  # Each cloud's client has exceptions of its own.
        raise CsmapError(f"{url}: {type(error).__name__}: {error}") from error
