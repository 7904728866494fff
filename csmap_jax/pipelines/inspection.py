"""`csmap inspect`: describes detections, tracks or a state, without mapping them."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from csmap_jax.config import ConfigSource
from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, collected_warnings
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.drives import reader as drive_files
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.parsing.folders import Inputs, as_paths, find_files
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.tables.reader import advise
from csmap_jax.formats.tracks import reader as track_files
from csmap_jax.geometry.polyline import length
from csmap_jax.records import Drive, Track
from csmap_jax.records.georeference import Georeference
from csmap_jax.scale.listing import describe_state, is_state
from csmap_jax.vector.views import learn_views

Views = dict[str, tuple[shapely.Polygon, list[Drive]]]  # by description: an outline, and the drives


def inspect(
    inputs: Inputs,
    *,
    poses: PathLike | None = None,
    origin: Origin = None,
    crs: str | None = None,
    picture: PathLike | None = None,
    config: ConfigSource = None,
) -> dict[str, Any]:
    """Reads detections or tracks, and reports what was recognised, in values that JSON can hold.

    Args:
        inputs: Files or folders, or one state folder.
        poses: A file or folder of poses. Detector results can be inspected without.
        origin: The latitude and longitude of (0, 0).
        crs: The projected system of x and y, instead of an origin.
        picture: Where to draw the detections over the routes, and within each detector's view.
        config: Its `files` section overrides what is recognised.

    Returns:
        `files`, `cities`, `views`, `crs`, and `problems`, which are the readers' warnings.
        For a state, only `state`, as `scale.listing.describe_state` gives it.
    """
    paths = as_paths(inputs)
    if any(map(is_state, paths)):
        if len(paths) > 1 or picture is not None:
            raise CsmapError("a state is inspected on its own, and has no picture")
        return {"state": describe_state(paths[0])}
    if picture is not None and Path(picture).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise CsmapError(f"the picture {picture} must end in .png, .svg, .pdf or .jpg")
    destination = (
        None if picture is None else Destination(Path(picture).parent, [Path(picture).name], inputs=paths)
    )
    with collected_warnings() as problems:
        driven, tracked = _read(paths, poses, from_options(origin, crs), drive_files.file_settings(config))
        cities = sorted({*(drive.city for drive in driven.drives), *tracked.cities}, key=lambda c: c or "")
        drives = {city: [drive for drive in driven.drives if drive.city == city] for city in cities}
        views: Views = {}
        for own in filter(None, drives.values()):
            for drive, view in zip(own, learn_views(own), strict=True):
                _, sharing = views.setdefault(view[0].describe(drive.schema), (view[:1].polygons()[0], []))
                sharing.append(drive)
    views = dict(sorted(views.items(), key=lambda item: -len(item[1][1])))
    if destination and picture:
        from csmap_jax.pictures.maps import save_input_picture

        with destination.writing() as stage:
            save_input_picture(stage / Path(picture).name, drives, tracked.cities, views)
    georeference = driven.georeference or tracked.georeference
    return {
        "files": driven.files + tracked.files,
        "cities": [_summary(city, drives[city], tracked.cities.get(city, [])) for city in cities],
        "views": [
            {
                "view": text,
                "outline": np.round(shape.exterior.coords, 1).tolist(),
                "drives": [d.name for d in own],
            }
            for text, (shape, own) in views.items()
        ],
        "crs": georeference.crs if georeference else None,
        "problems": problems,
    }


def _read(
    inputs: Inputs, poses: PathLike | None, given: Georeference | None, settings: FileSettings
) -> tuple[drive_files.Reading, track_files.Reading]:
    def recognise(path: Path, named: bool = False) -> str | None:
        return drive_files.recognise(path, settings, named) or track_files.recognise(path, settings, named)

    wanted = f"{drive_files.WANTED}, or {track_files.WANTED}"
    suffixes = drive_files.SUFFIXES + track_files.SUFFIXES
    files = find_files(inputs, recognise, wanted, suffixes, lambda path: recognise(path, True), advise)
    recordings = [file for file in files if file.kind == "table"]
    detections = [file for file in files if file not in recordings]
    driven, tracked = drive_files.Reading([], None, []), track_files.Reading({}, None, [])
    if detections:
        driven = drive_files.read_files(detections, poses, given, settings, need_poses=False)
    if detections and poses:
        recordings = [x for x in recordings if not x.path.resolve().is_relative_to(Path(poses).resolve())]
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
        counts = Counter(drive.schema.names[label] for drive in drives for label in drive.classes)
        summary["drives"] = [drive.name for drive in drives]
        summary["frames"] = sum(len(drive.times) for drive in drives)
        summary["detections"] = {name: counts[name] for name in drives[0].schema.names}
        sigmas = np.concatenate([[], *(drive.sigmas for drive in drives if drive.sigmas is not None)])
        if len(stated := sigmas[np.isfinite(sigmas)]):
            summary["pose_sigma"] = {"frames": len(stated), "median": round(float(np.median(stated)), 3)}
    stated_heights = [drive.heights for drive in drives] + [track.heights for track in tracks]
    heights = np.concatenate([[], *(column for column in stated_heights if column is not None)])
    if len(heights):
        summary["heights"] = np.nanquantile(heights, [0, 1]).round(2).tolist()
    if tracks:
        summary["tracks"] = len(tracks)
        summary["positions"] = sum(len(track.xy) for track in tracks)
    return summary
