"""The files beside the tracks of inD, rounD, exiD, uniD and highD, which hold classes and the frame rate."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.tables.reader import read_table
from csmap_jax.formats.tables.table import Table

_NAME = re.compile(r"(.*)(tracks|tracksMeta|recordingMeta)(\.\w+(?:\.gz)?)", re.IGNORECASE)


class Recording(NamedTuple):
    classes: dict[str, str] | None = None  # by track id
    frame_rate: float | None = None
    site: str | None = None  # Each site has its own coordinates.


def _beside(path: Path, kind: str) -> Path | None:
    name = _NAME.fullmatch(path.name)
    found = (path.with_name(name[1] + kind + end) for end in (name[3], ".csv", ".csv.gz")) if name else ()
    return next((file for file in found if file.is_file()), None)


def is_side_file(path: Path) -> bool:
    return "meta." in path.name.lower() and _beside(path, "tracks") not in (None, path)


def read_recording(tracks: Path, settings: FileSettings) -> Recording:
    """What the side files of a file of tracks say. A missing one leaves its fields None."""

    def read(kind: str, role: str) -> Table | None:
        path = _beside(tracks, kind)
        return path and read_table(path, replace(settings, columns=()), lambda roles: role in roles)

    def column(table: Table, role: str) -> list[str]:
        codes, names = table.labels(role)
        return [names[code] for code in codes]

    recording = Recording()
    if agents := read("tracksMeta", "agent"):
        ids = column(agents, "id" if "id" in agents else "row")
        recording = recording._replace(classes=dict(zip(ids, column(agents, "agent"), strict=True)))
    if about := read("recordingMeta", "rate"):
        rate, site = float(about.numbers("rate")[0]), column(about, "site")[0]
        if not 0.01 <= rate <= 10_000:
            raise CsmapError(f"{about.where(0)}: {rate:g} is not a frame rate")
        recording = recording._replace(frame_rate=rate, site=site and f"location-{site}")
    return recording
