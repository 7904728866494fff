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

_NAME = re.compile(r"(.*?)(tracks|tracks?_?meta|recording_?meta)\.(csv|tsv|txt|parquet|feather)(\.gz)?", re.I)


class Recording(NamedTuple):
    classes: dict[str, str]  # by track id
    frame_rate: float | None
    site: str | None  # Each site has its own coordinates.


def _beside(path: Path) -> dict[str, Path]:
    """The files of the same recording, under "tracks", "tracksmeta" and "recordingmeta"."""
    own = _NAME.fullmatch(path.name)
    others = sorted(path.parent.glob(f"{glob.escape(own[1])}[tTrR]*")) if own else []
    named = (
        (match, file)
        for file in others
        if own and (match := _NAME.fullmatch(file.name)) and match[1] == own[1]
    )
    return {key(match[2]).replace("trackm", "tracksm"): file for match, file in named}


def is_side_file(path: Path) -> bool:
    return "meta." in path.name.lower() and "tracks" in _beside(path)


def read_recording(tracks: Path, settings: FileSettings) -> Recording:
    """What the side files of a file of tracks say, if it has any."""
    files, plain, classes, rate, site = _beside(tracks), replace(settings, columns=()), {}, None, ""
    try:
        if "recordingmeta" in files:
            about = read_table(files["recordingmeta"], plain, lambda roles: "rate" in roles)
            rate, site = float(about.numbers("rate").sum()), "".join(about.labels("site")[1])
            if not 0.01 <= rate <= 10_000:
                raise CsmapError(f"{about.path}: {rate:g} is not a frame rate")
        if "tracksmeta" in files:
            agents = read_table(files["tracksmeta"], plain, lambda roles: "agent" in roles)
            columns = map(agents.labels, ("id" if "id" in agents else "row", "agent"))
            classes = dict(zip(*([names[code] for code in codes] for codes, names in columns), strict=True))
    except NoHeader as error:
        warn(str(error))
    return Recording(classes, rate, f"location-{site}" if site else None)
