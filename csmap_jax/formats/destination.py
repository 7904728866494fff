"""The one way in which commands write results. It replaces only csmap's own files, and only unedited ones.

A hidden ledger in the folder holds a digest of each file that csmap wrote there.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import unlisted_results
from csmap_jax.formats.remote import PathLike
from csmap_jax.formats.staging import STAGE_PREFIX, created, staged, write_file

LEDGER = ".written-by-csmap.json"
VERSION = 1
Versions = dict[str, str]  # of one file: each digest, and what that content was made from


class Destination:
    """A folder for results. Make it before the work, so that a file in the way stops the command at once.

    Args:
        folder: It need not exist.
        names: The files that will be written, relative to `folder`. `claim` adds those known only later.
        inputs: Files that are never replaced or removed. A folder stands for the drive files below it.
            Items that are not paths are ignored.
        made_from: The survey that the maps to be written contain, in words such as "a base map". A map is
            replaced only by one whose `made_from` starts with its own.
    """

    def __init__(
        self,
        folder: PathLike,
        names: Iterable[str] = (),
        *,
        inputs: Iterable[object] = (),
        made_from: str = "",
    ):
        self.folder, self.made_from = Path(folder), made_from
        paths = (Path(path) for path in inputs if isinstance(path, str | os.PathLike))
        self._inputs = [path.resolve() for path in paths if path.exists()]
        self._ledgers: dict[Path, dict[str, Versions]] = {}
        if self.folder.exists() and not self.folder.is_dir():
            raise CsmapError(f"{folder} is a file, and the results need a folder")
        self.claim(names)

    def claim(self, names: Iterable[str]) -> None:
        """Raises if one of these files may not be written."""
        if faults := [f"{self.folder / name} {why}" for name in names if (why := self.obstacle(name))]:
            raise CsmapError(f"{'; '.join(faults[:5])}. Nothing was replaced: move it, or write elsewhere")

    def obstacle(self, name: str) -> str | None:
        """Why this file may not be replaced or removed. None if it may, or does not exist."""
        path = self.folder / name
        if not os.path.lexists(path):
            return "would be inside a file" if path.parent.is_file() else None
        if not path.is_file():
            return "is in the way of a result with the same name"
        for given in self._inputs:
            if path.samefile(given) or (path.suffix == ".jsonl" and path.resolve().is_relative_to(given)):
                return "is an input of this command"
        if not (own := self._present(name)):
            return "was not written by csmap, or has been edited since"
        (source,) = own.values()
        if not self.made_from.startswith(source):
            hint = " (is --base-map missing?)" if "base map" in source and not self.made_from else ""
            return f"was made from {source}, and its replacement would not be{hint}"
        return None

    def listed(self) -> list[str]:
        """The names that commands have written into this folder, and below it."""
        return list(self._ledger(self.folder))

    @contextmanager
    def writing(
        self, outdated: Iterable[str] = (), ready: Callable[[], None] | None = None
    ) -> Iterator[Path]:
        """An empty folder, whose files are all moved into place if the block succeeds, and else none.

        Args:
            outdated: Earlier results to remove, unless the block writes them again.
            ready: Called once the files are written and allowed, just before the first is moved.
        """
        with created(self.folder), _locked(self.folder):
            for leftover in self.folder.glob(STAGE_PREFIX + "*"):  # of a run that was killed
                shutil.rmtree(leftover, ignore_errors=True)
            with staged(self.folder) as stage:
                yield stage
                self._ledgers.clear()
                new = self._checked(stage)
                old = [name for name in sorted(set(outdated) - set(new)) if (self.folder / name).is_file()]
                kept = {name: why for name in old if (why := self.obstacle(name))}
                # Both the old content and the new are listed, so that a kill may come at any moment.
                ledger = self._ledger(self.folder) | {
                    name: self._present(name) | new.get(name, {}) for name in (*old, *new) if name not in kept
                }
                write_file(stage / LEDGER, [_encoded(ledger)])
                if ready is not None:
                    ready()
                (stage / LEDGER).replace(self.folder / LEDGER)
            for name in set(old) - set(kept):
                (self.folder / name).unlink()
            for name in [name for name in ledger if not (self.folder / name).exists()]:
                del ledger[name]
                with suppress(OSError):  # The ledger is in `self.folder`, so this stops there.
                    os.removedirs((self.folder / name).parent)
            with suppress(CsmapError):  # The longer ledger is true as well.
                write_file(self.folder / LEDGER, [_encoded(ledger)])
            self._ledgers.clear()
        for name in kept.keys() & ledger.keys():
            warn(f"{self.folder / name} is from an earlier run, and is kept because it {kept[name]}")

    def _checked(self, stage: Path) -> dict[str, Versions]:
        """The staged files' ledger entries. A copy of a user's file that is already in place is dropped."""
        new = {}
        for path in sorted(filter(Path.is_file, stage.rglob("*"))):
            name, digest = path.relative_to(stage).as_posix(), _digest(path)
            if self.obstacle(name) and _digest(self.folder / name) == digest:
                path.unlink()
            else:
                self.claim([name])
                new[name] = {digest: self.made_from if path.suffix in unlisted_results.MAP_SUFFIXES else ""}
        return new

    def _present(self, name: str) -> Versions:
        """The file's digest and source if csmap wrote it as it is now, and else nothing."""
        path = (self.folder / name).absolute()
        if not path.is_file():
            return {}
        digest, listed = _digest(path), self._listed_versions(path)
        if path.name.endswith(".tif.aux.xml") and b'key="STATISTICS_' in path.read_bytes():  # GDAL adds them.
            return {digest: ""} if self._present(name.removesuffix(".aux.xml")) else {}
        if listed:
            return {digest: listed[digest]} if digest in listed else {}
        source = unlisted_results.made_from(path, lambda other: bool(self._listed_versions(other)))
        return {} if source is None else {digest: source}

    def _listed_versions(self, path: Path) -> Versions:
        """A city's or a drive's folder is listed in the ledger of the run that made it, further up."""
        entries = (self._ledger(up).get(path.relative_to(up).as_posix(), {}) for up in path.parents[:3])
        return {digest: source for entry in entries for digest, source in entry.items()}

    def _ledger(self, folder: Path) -> dict[str, Versions]:
        if folder not in self._ledgers:
            self._ledgers[folder] = _read_ledger(folder / LEDGER)
        return self._ledgers[folder]


def _read_ledger(path: Path) -> dict[str, Versions]:
    try:
        document = json.loads(path.read_bytes())
        if document["csmap_version"] > VERSION:
            raise CsmapError(f"{path} is from a newer csmap: upgrade, or write somewhere else")
        return {name: dict(own) for name, own in document["files"].items() if ".." not in Path(name).parts}
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return {}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise CsmapError(f"{path} is damaged, so csmap cannot tell its own files: delete it") from None


def _encoded(ledger: dict[str, Versions]) -> bytes:
    return json.dumps({"csmap_version": VERSION, "files": ledger}, indent=1, sort_keys=True).encode() + b"\n"


def _digest(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Makes commands take turns at one folder, where the system has such locks."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
