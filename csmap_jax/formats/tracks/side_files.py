"""The files beside the tracks of inD, rounD, exiD, uniD and highD, which hold classes and the frame rate."""

import glob
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.values import key
from csmap_jax.formats.tables.reader import NoHeader, read_table
from csmap_jax.formats.tables.table import Table

_NAME = re.compile(r"(.*?)(tracks|tracks?_?meta|recording_?meta)\.(csv|tsv|txt|parquet|feather)(\.gz)?", re.I)


class Recording(NamedTuple):
    classes: dict[str, str] | None = None  # by track id
    frame_rate: float | None = None
    site: str | None = None  # Each site has its own coordinates.


def _parts(name: str) -> tuple[str, str] | None:
    """A file name's recording, such as "01_", and its kind: "tracks", "tracksmeta" or "recordingmeta"."""
    match = _NAME.fullmatch(name)
    return (match[1], key(match[2]).replace("trackm", "tracksm")) if match else None


def _beside(path: Path, kind: str) -> Path | None:
    parts = _parts(path.name)
    others = sorted(path.parent.glob(f"{glob.escape(parts[0])}[tTrR]*")) if parts else []
    return next((file for file in others if parts and _parts(file.name) == (parts[0], kind)), None)


def is_side_file(path: Path) -> bool:
    return "meta." in path.name.lower() and _beside(path, "tracks") not in (None, path)


def read_recording(tracks: Path, settings: FileSettings) -> Recording:
    """What the side files of a file of tracks say. A missing one leaves its fields None."""

    def read(kind: str, role: str) -> Table | None:
        path, plain = _beside(tracks, kind), replace(settings, columns=())
        if path is None:
            return None
        try:
            return read_table(path, plain, lambda roles: role in roles)
        except NoHeader:
            warn(f"{path}: has no column for the {'class' if role == 'agent' else 'frame rate'}")
            return None

    def column(table: Table, role: str) -> list[str]:
        codes, names = table.labels(role)
        return [names[code] for code in codes]

    recording = Recording()
    if agents := read("tracksmeta", "agent"):
        ids = column(agents, "id" if "id" in agents else "row")
        recording = recording._replace(classes=dict(zip(ids, column(agents, "agent"), strict=True)))
    if about := read("recordingmeta", "rate"):
        rate, site = float(about.numbers("rate")[0]), column(about, "site")[0]
        if not 0.01 <= rate <= 10_000:
            raise CsmapError(f"{about.where(0)}: {rate:g} is not a frame rate")
        recording = recording._replace(frame_rate=rate, site=f"location-{site}" if site else None)
    return recording
