"""Finds input files, and explains those that are not recognised."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.text import PathLike, guess_kind, peek_text, read_bytes
from csmap_jax.formats.parsing.values import label, some

Inputs = PathLike | Iterable[PathLike]
SIDE_FILE = "side file"  # the kind of a file that is read only along with another


@dataclass(frozen=True)
class InputFile:
    path: Path
    kind: str
    label: str  # the file's stem, or as much of its path as tells it from the other inputs
    span: tuple[int, int | None] = (0, None)  # the first byte and the size of the part to read
    lines_before: int = 0


def as_paths(inputs: Inputs) -> list[Path]:
    return [Path(inputs)] if isinstance(inputs, str | os.PathLike) else [Path(item) for item in inputs]


def find_files(
    inputs: Inputs,
    recognise: Callable[[Path], str | None],
    wanted: str,
    suffixes: tuple[str, ...],
    if_named: Callable[[Path], str | None] | None = None,
    advise: Callable[[Path], str] | None = None,
) -> list[InputFile]:
    """The files that `recognise` gives a kind, in an order that does not depend on that of `inputs`.

    A file that is named directly must be recognised, by the more lenient `if_named` if there is one. Others
    are passed over, with a warning if their suffix is one of `suffixes` or that of a recognised file.
    `wanted` names the expected formats in errors, and `advise` can say how to make a text file readable.
    """
    given = as_paths(inputs)
    found: dict[Path, tuple[Path, str]] = {}
    others = []
    for item in given:
        if not item.is_dir() and not item.is_file():
            raise CsmapError(f"{item}: {'not a regular file' if item.exists() else 'no such file or folder'}")
        for path in walk(item):
            kind = (if_named if if_named and path == item else recognise)(path)
            if not kind and path == item:
                raise unrecognised(path, wanted, advise)
            if not kind:
                others.append(path)
            elif kind != SIDE_FILE:
                found[path.resolve()] = (path, kind)
    likely = {*suffixes, *(suffix(path) for path, _ in found.values())}
    passed_over = [path for path in others if suffix(path) in likely]
    if not found:
        where = some([str(item) for item in given]) or "no input"
        seen = [f". {path} seems to be {_describe(path, advise)}" for path in (passed_over or others)[:3]]
        raise CsmapError(f"{where}: found no {wanted.removeprefix('an ')}{''.join(seen)}")
    if passed_over:
        first = f". The first seems to be {_describe(passed_over[0], advise)}"
        warn(f"passed over {len(passed_over)} unrelated file(s): {some(list(map(str, passed_over)))}{first}")
    stems = {path: Path(found[path][0].name.removesuffix(".gz")).stem for path in sorted(found)}
    uses, root = Counter(stems.values()), os.path.commonpath(list(stems))
    names = (stem if uses[stem] == 1 else path.relative_to(root).as_posix() for path, stem in stems.items())
    return [InputFile(*found[path], label(name, "a name")) for path, name in zip(stems, names, strict=True)]


def unrecognised(path: Path, wanted: str, advise: Callable[[Path], str] | None = None) -> CsmapError:
    return CsmapError(f"{path}: not recognised as {wanted}. It seems to be {_describe(path, advise)}")


def _describe(path: Path, advise: Callable[[Path], str] | None) -> str:
    text = peek_text(path, 2**14)
    if guess := guess_kind(read_bytes(path, 2**14)) or guess_kind(text.encode()):
        return guess
    if text.startswith(("<", "{", "[")):
        names = dict.fromkeys(re.findall(r'(?<=<)[A-Za-z][^ />]{0,30}|(?<=")[^"\n]{1,30}(?="\s*:)', text))
        return f"{'XML with the elements' if text[0] == '<' else 'JSON with the fields'} {some([*names], 8)}"
    is_binary = re.search("[\0-\b]", text)
    unknown = "a binary file of an unknown format" if is_binary else f"text that starts with {text[:60]!r}"
    return (advise and advise(path)) or unknown if text else "empty"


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
        shown = (name for name in names if not re.search(r"^(\.|~\$)|(~|\.bak)$", name))
        yield from filter(Path.is_file, sorted(Path(folder, name) for name in shown))


def suffix(path: Path) -> str:
    """In lower case, and looking through `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
