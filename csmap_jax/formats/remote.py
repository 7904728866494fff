"""Files at URLs such as gs://bucket/run, read and written with fsspec. Local paths work too."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from csmap_jax.errors import CsmapError

PathLike = str | os.PathLike[str]
Wanted = Callable[[str], bool]  # takes a file's path below its folder
_URL = re.compile(r"([a-z][a-z0-9+.-]+)://", re.IGNORECASE)
_CUT_URL = re.compile(r"(gs|gcs|s3|az|abfs|https?):[/\\]")  # what pathlib makes of one
_EXTRAS = {"gs": "gcp", "gcs": "gcp", "s3": "aws"}


def is_url(location: object) -> bool:
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else ""
    if not _URL.match(text) and _CUT_URL.match(text):
        raise CsmapError(f"{location} looks like a URL that pathlib has shortened: pass it as text, with ://")
    return bool(_URL.match(text))


def absolute(location: PathLike) -> str:
    """A name that does not depend on a worker's current folder."""
    return str(location).rstrip("/") if is_url(location) else str(Path(location).absolute())


@contextmanager
def local_copy(location: PathLike, wanted: Wanted = bool) -> Iterator[Path]:
    """A local path as it is, or a temporary download of the file or folder at a URL."""
    if not is_url(location):
        yield Path(location)
        return
    with _standing_in(absolute(location)) as copy:
        if not download(str(location), copy, wanted):
            raise CsmapError(f"{location}: no such file or folder")
        yield copy


@contextmanager
def mirrored(location: PathLike, wanted: Wanted) -> Iterator[Path]:
    """A local folder as it is, or a copy of a URL's wanted files, whose changes go back after the block."""
    if not is_url(location):
        yield Path(location)
        return
    with _standing_in(url := absolute(location)) as copy:
        download(url, copy, wanted)
        before = {path: path.stat().st_ino for path in copy.rglob("*") if path.is_file()}
        yield copy
        for path in sorted({*before, *filter(Path.is_file, copy.rglob("*"))}):
            if not path.exists():
                remove(f"{url}/{path.relative_to(copy).as_posix()}")
            elif path.stat().st_ino != before.get(path):  # Results are replaced, never written in place.
                upload(path, f"{url}/{path.relative_to(copy).as_posix()}")


@contextmanager
def _standing_in(url: str) -> Iterator[Path]:
    """A temporary path with the URL's last name. Errors that name it name the URL instead."""
    with tempfile.TemporaryDirectory(prefix="csmap-") as scratch:
        try:
            yield (copy := Path(scratch, url.rpartition("/")[2]))
        except CsmapError as error:
            raise CsmapError(str(error).replace(str(copy), url)) from error


def files_below(url: str) -> list[str]:
    """The paths of the files below a folder, or "" if `url` is itself a file."""
    with opened(url) as (files, root):  # Some consoles store a folder as an empty object.
        return sorted(name[len(root) :].lstrip("/") for name in files.find(root) if not name.endswith("/"))


def download(url: str, target: Path, wanted: Wanted = bool) -> bool:
    """Copies the file or folder at `url` to `target`. Returns whether there was one."""
    names = files_below(url)
    with opened(url) as (files, root):
        for name in (name for name in names if not name or wanted(name)):
            if not (target / name).resolve().is_relative_to(target.resolve()):
                raise CsmapError(f"{url} holds {name}, which leads outside it")
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            files.get_file(f"{root}/{name}".rstrip("/"), str(target / name))
    return bool(names)


def upload(source: Path, url: str, *, last: str = "") -> None:
    """Copies a file or folder to `url`. The file named `last` goes last, to mark the copy as complete."""
    paths = [path for path in (source, *source.rglob("*")) if path.is_file()]
    with opened(url) as (files, root):
        for path in sorted(paths, key=lambda path: path == source / last):
            name = "/".join([root, *path.relative_to(source).parts])
            files.makedirs(name.rpartition("/")[0], exist_ok=True)
            files.put_file(str(path), name)


def remove(url: str) -> None:
    with opened(url) as (files, root):  # `rm` would take brackets in a name for a pattern.
        for name in files.find(root):
            files.rm_file(name)
        if files.exists(root):
            files.rm(root, recursive=True)


@contextmanager
def opened(url: str) -> Iterator[tuple[Any, str]]:
    """The file system and the path on it. Failures within the block are raised as `CsmapError`."""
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
