"""Finds input files."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.values import label, some

Inputs = PathLike | Iterable[PathLike]


class Span(NamedTuple):
    """Whole lines of a file."""

    start: int  # in bytes, as is `size`
    size: int
    lines_before: int


@dataclass(frozen=True)
class InputFile:
    path: Path
    kind: str
    label: str  # the file's stem, or as much of its path as tells it from the other inputs
    span: Span | None = None  # the part to read, if not all

    @property
    def lines_before(self) -> int:
        return self.span.lines_before if self.span else 0


def as_paths(inputs: Inputs) -> list[Path]:
    return [Path(inputs)] if isinstance(inputs, str | os.PathLike) else [Path(item) for item in inputs]


def find_files(
    inputs: Inputs,
    recognise: Callable[[Path], str | None],
    wanted: str,
    suffixes: tuple[str, ...],
    if_named: Callable[[Path], str | None] | None = None,
) -> list[InputFile]:
    """The files that `recognise` gives a kind, in an order that does not depend on that of `inputs`.

    A file that is named outright must be recognised, by the more lenient `if_named` where there is one.
    In folders the rest is passed over, with a warning if its suffix is one of `suffixes`.
    """
    given = as_paths(inputs)
    found: dict[Path, tuple[Path, str]] = {}
    passed_over = []
    for item in given:
        if not item.is_dir() and not item.is_file():
            raise CsmapError(f"{item}: {'not a regular file' if item.exists() else 'no such file or folder'}")
        for path in walk(item):
            if kind := (if_named if if_named and path == item else recognise)(path):
                found[path.resolve()] = (path, kind)
            elif path == item:
                raise CsmapError(
                    f"{path}: {'not recognised as' if path.stat().st_size else 'empty, expected'} {wanted}"
                )
            elif suffix(path) in suffixes:
                passed_over.append(str(path))
    if not found:
        seen = f"; passed over {some(passed_over)}" if passed_over else ""
        raise CsmapError(f"{some([str(item) for item in given]) or 'no input'}: found no {wanted}{seen}")
    if passed_over:
        warn(f"passed over {len(passed_over)} unrelated file(s): {some(passed_over)}")
    paths = sorted(found)
    stems = [Path(found[path][0].name.removesuffix(".gz")).stem for path in paths]
    uses, root = Counter(stems), os.path.commonpath(paths)
    return [
        InputFile(
            *found[path], label(stem if uses[stem] == 1 else path.relative_to(root).as_posix(), "a name")
        )
        for path, stem in zip(paths, stems, strict=True)
    ]


def walk(root: Path) -> Iterator[Path]:
    """`root` if it is a file, or else the files below it that are neither hidden nor editors' backups."""
    if not root.is_dir():
        yield root
    visited = set()
    for folder, folders, names in os.walk(root, followlinks=True):
        if (real := Path(folder).resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for name in sorted(names):
            if (
                not name.startswith((".", "~$"))
                and not name.endswith(("~", ".bak"))
                and Path(folder, name).is_file()
            ):
                yield Path(folder, name)


def suffix(path: Path) -> str:
    """In lower case, and looking through `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
