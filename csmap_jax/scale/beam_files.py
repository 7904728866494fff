"""Files for a run on Beam: paths that every worker mounts, or URLs that Beam's file systems open."""

import mimetypes
import os
import posixpath
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.scale.serialisation import pack_typed, unpack_typed

_EXTRAS = {"s3": "aws", "gs": "gcp"}


def configure(options: Sequence[str]) -> None:
    """Gives the pipeline's options to the file systems, which take endpoints and credentials from them."""
    FileSystems.set_options(PipelineOptions(list(options)))


def is_url(path: object) -> bool:
    return isinstance(path, str) and FileSystems.get_scheme(path) is not None


def shared_name(path: PathLike) -> str:
    """A name that does not depend on a worker's current folder."""
    return os.fspath(path) if is_url(path) else str(Path(path).absolute())


def files_below(url: str) -> list[str]:
    """The file at `url`, or else the files below it that are not hidden."""
    folder = url.rstrip("/") + "/"
    for pattern in (url, folder + "**")[url.count("/") < 3 or url == folder :]:
        with _accessing(url):
            matches = FileSystems.match([pattern])[0].metadata_list
        files = [match.path for match in matches if match.size_in_bytes]
        if found := [path for path in files if pattern == url or "/." not in path[len(folder) - 1 :]]:
            return sorted(found)
    raise CsmapError(f"{url}: no such file or folder")


def is_data(name: str) -> bool:
    """Whether a file is neither an image nor a video, which are most of a data set's bytes."""
    return not (mimetypes.guess_type(name)[0] or "").startswith(("image", "video"))


@contextmanager
def local_copy(path: Any, wanted: Callable[[str], bool] = is_data) -> Iterator[Any]:
    """Downloads a URL for the length of the block, and passes anything else through.

    Of a folder, only the files whose relative paths are `wanted` are fetched.
    """
    if not is_url(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:

        def local(url: str) -> Path:
            return Path(scratch, *(part for part in url.replace("://", "/").split("/") if part != ".."))

        files = files_below(path)
        local(files[0]).parent.mkdir(parents=True, exist_ok=True)
        for file in files:
            if file == path or wanted(posixpath.relpath(file, path)):
                download(file, local(file))
        yield local(path)


def download(url: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("wb") as copy, _opened(url, FileSystems.open) as source:
        shutil.copyfileobj(source, copy)


@contextmanager
def local_results(out: PathLike, existing: Sequence[str] = ()) -> Iterator[Path]:
    """A folder to write into. If `out` is a URL, its files are uploaded once the block has succeeded.

    The folder starts with those of the `existing` files that `out` holds.
    """
    if not is_url(out):
        yield Path(out)
        return
    with tempfile.TemporaryDirectory() as scratch:
        for name in existing:
            if name in names(os.fspath(out).rstrip("/"), name):
                download(posixpath.join(os.fspath(out), name), Path(scratch, name))
        yield Path(scratch)
        for path in filter(Path.is_file, sorted(Path(scratch).rglob("*"))):
            url = posixpath.join(os.fspath(out), *path.relative_to(scratch).parts)
            with path.open("rb") as source, _opened(url, FileSystems.create) as copy:
                shutil.copyfileobj(source, copy)


@contextmanager
def exchange(out: PathLike) -> Iterator[str]:
    """A temporary folder in `out`, through which the launcher and the workers pass values."""
    folder = posixpath.join(shared_name(out), f".csmap-beam-{uuid.uuid4().hex}")
    with ExitStack() as cleanup:
        cleanup.callback(_remove, folder)
        put(folder, "launched", True)  # An `out` that cannot be written fails here, before any job.
        yield folder


def put(folder: str, name: str, value: Any) -> None:
    """Writing a name again replaces it, so a runner may retry any step."""
    data = pack_typed(value)
    with _opened(f"{folder}/{name}", FileSystems.create) as file:
        file.write(data)


def get(folder: str, name: str) -> Any:
    with _opened(f"{folder}/{name}", FileSystems.open) as file:
        data = file.read()
    return unpack_typed(data)


def names(folder: str, prefix: str = "") -> list[str]:
    """The names that `put` has written and that start with `prefix`."""
    if not is_url(folder):  # Beam would take brackets in a folder's name for a pattern.
        return sorted(path.name for path in Path(folder).glob(prefix + "*"))
    with _accessing(folder):
        matches = FileSystems.match([f"{folder}/{prefix}*"])[0].metadata_list
    return sorted(posixpath.basename(match.path) for match in matches)


def _remove(folder: str) -> None:
    if not is_url(folder):
        shutil.rmtree(folder, ignore_errors=True)
        return
    with suppress(CsmapError), _accessing(folder):
        FileSystems.delete([f"{folder}/{name}" for name in names(folder)])


@contextmanager
def _opened(path: str, method: Callable[..., IO[bytes]]) -> Iterator[IO[bytes]]:
    with _accessing(path), method(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
        yield file


@contextmanager
def _accessing(path: str) -> Iterator[None]:
    try:
        yield
    except CsmapError:
        raise
    except Exception as error:  # Each storage client has its own exceptions.
        extra = _EXTRAS.get(FileSystems.get_scheme(path))
        if extra and "install" in str(error):
            raise CsmapError(
                f'{path} needs csmap\'s {extra} extra, as in pip install ".[{extra}]"'
            ) from error
        raise CsmapError(f"cannot access {path}: {error}") from error
