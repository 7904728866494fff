"""`csmap inspect`: what the readers make of some input."""

import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.config import ConfigSource
from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives import reader as drive_files
from csmap_jax.formats.georeference import Georeference, Origin, from_options
from csmap_jax.formats.parsing.folders import Inputs, find_files
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.settings import file_settings
from csmap_jax.formats.staging import staged
from csmap_jax.formats.tables.reader import advise
from csmap_jax.formats.tracks import reader as track_files
from csmap_jax.geometry.polyline import length
from csmap_jax.records import CLASSES, Drive, Track


def inspect(
    inputs: Inputs,
    *,
    poses: PathLike | None = None,
    origin: Origin = None,
    crs: str | None = None,
    picture: PathLike | None = None,
    config: ConfigSource = None,
) -> dict[str, Any]:
    """Reads detections or tracks, and says in plain values what was recognised.

    The result has `files`, `cities`, `crs`, and `problems`: the warnings that `map` or `lanes` would give.
    A `picture` shows the detections over the route.
    """
    if picture is not None and Path(picture).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise CsmapError(f"the picture {picture} must end in .png, .svg, .pdf or .jpg")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CsmapWarning)
        driven, tracked = _read(inputs, poses, from_options(origin, crs), file_settings(config))
    if picture is not None:
        from csmap_jax.pictures.inputs import save_input_picture

        with staged(Path(picture).parent) as stage:
            save_input_picture(stage / Path(picture).name, driven.drives, tracked.cities)
    cities = sorted(
        {drive.city for drive in driven.drives} | set(tracked.cities), key=lambda city: city or ""
    )
    georeference = driven.georeference or tracked.georeference
    return {
        "files": driven.files + tracked.files,
        "cities": [
            _summary(
                city, [drive for drive in driven.drives if drive.city == city], tracked.cities.get(city, [])
            )
            for city in cities
        ],
        "crs": georeference.crs if georeference else None,
        "problems": [str(item.message) for item in caught if issubclass(item.category, CsmapWarning)],
    }


def _read(
    inputs: Inputs, poses: PathLike | None, given: Georeference | None, settings: FileSettings
) -> tuple[drive_files.Reading, track_files.Reading]:
    def recognise(path: Path, named: bool = False) -> str | None:
        return drive_files.recognise(path, settings, named) or track_files.recognise(path, settings, named)

    wanted = f"{drive_files.WANTED}, or {track_files.WANTED}"
    suffixes = drive_files.SUFFIXES + track_files.SUFFIXES
    files = find_files(inputs, recognise, wanted, suffixes, functools.partial(recognise, named=True), advise)
    recordings = [file for file in files if file.kind == "table"]
    detections = [file for file in files if file not in recordings]
    driven, tracked = drive_files.Reading([], None, []), track_files.Reading({}, None, [])
    if detections:
        driven = drive_files.read_files(detections, poses, given, settings, need_poses=False)
        if poses is not None:
            recordings = [
                file for file in recordings if not file.path.resolve().is_relative_to(Path(poses).resolve())
            ]
    if recordings:
        tracked = track_files.read_files(recordings, driven.georeference or given, settings)
    return driven, tracked


def _summary(city: str | None, drives: Sequence[Drive], tracks: Sequence[Track]) -> dict[str, Any]:
    routes = [drive.poses[:, :2] for drive in drives] + [track.xy for track in tracks]
    clocks = [drive.times for drive in drives] + [track.times for track in tracks if track.times is not None]
    positions = np.concatenate(routes)
    summary = {
        "city": city,
        "extent": np.concatenate([positions.min(axis=0), positions.max(axis=0)]).round(2).tolist(),
        "metres_driven": round(sum(length(route) for route in routes), 1),
        "seconds_driven": round(sum(float(np.ptp(times)) for times in clocks), 1),
    }
    if drives:
        counts = np.bincount(np.concatenate([drive.classes for drive in drives]), minlength=len(CLASSES))
        summary["drives"] = [drive.name for drive in drives]
        summary["frames"] = sum(len(drive.times) for drive in drives)
        summary["detections"] = dict(zip(CLASSES, counts.tolist(), strict=True))
    if tracks:
        summary["tracks"] = len(tracks)
        summary["positions"] = sum(len(track.xy) for track in tracks)
    return summary
