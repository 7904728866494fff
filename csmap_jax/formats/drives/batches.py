"""Splits the input into batches that are read one at a time, to bound memory."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from csmap_jax.config.files import FileSettings
from csmap_jax.formats import limits
from csmap_jax.formats.parsing.folders import InputFile

BATCH_BYTES = 2**24
_PACKED = 5  # about how much larger a gzipped file is once unpacked


def in_batches(files: Sequence[InputFile], settings: FileSettings) -> Iterator[list[InputFile]]:
    """Small files go together, and a large drive file is cut between its lines."""
    batch: list[InputFile] = []
    total = 0
    for file in files:
        for part, size in _parts(file, settings):
            if batch and total + size > BATCH_BYTES:
                yield batch
                batch, total = [], 0
            batch.append(part)
            total += size
    if batch:
        yield batch


def _parts(file: InputFile, settings: FileSettings) -> Iterator[tuple[InputFile, int]]:
    size = file.path.stat().st_size
    with file.path.open("rb") as stream:
        # Only in uncompressed UTF-8 is every newline byte the end of a line.
        plain = not settings.encoding and re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', stream.peek(64))
        if size <= BATCH_BYTES or file.kind != "lines" or not plain:
            yield file, size * (_PACKED if file.path.suffix.lower() == ".gz" else 1)
            return
        start = lines = 0
        while data := stream.read(BATCH_BYTES):
            rest = stream.readline(limits.FRAME_BYTES)
            if not rest.endswith(b"\n"):  # The last part, or a file with CR line ends.
                yield replace(file, span=(start, None), lines_before=lines), size - start
                return
            yield replace(file, span=(start, stream.tell() - start), lines_before=lines), len(data)
            start, lines = stream.tell(), lines + data.count(b"\n") + 1
