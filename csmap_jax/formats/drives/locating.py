"""Gives each frame its pose and city, in metres."""

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives.frames import Frame
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses import headings
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.formats.poses.placing import check_one_kind, chosen_cities, in_metres
from csmap_jax.geometry.poses import rotate, to_world
from csmap_jax.records.georeference import Georeference


def join_poses(
    file: InputFile, frames: list[Frame], table: PoseTable, origin: str, max_gap: float
) -> list[Frame]:
    """The frames that have a pose after lookup. One with its own keeps it, and gains only a city and time.

    `origin` is "ego", "lidar" for the LiDAR's own axes, or "hybrid" for its position with the ego's heading.
    """
    for frame in frames:
        time = frame.time if file.kind == "lines" else None
        if not (found := table.find(frame.token, frame.drive, time, max_gap)):
            continue
        (drive, city), row = found
        frame.drive, frame.city = frame.drive or drive, frame.city or city
        frame.time = float(row["time" if np.isfinite(row["time"]) else "rank"]) if time is None else time
        if frame.pose is None:
            x, y, yaw, frame.height = row["pose" if origin == "ego" else "lidar"].tolist()
            frame.pose = (x, y, float(row["pose"][2]) if origin == "hybrid" else yaw)
            frame.geographic, frame.sigma = table.geographic, float(row["sigma"])
            if np.isfinite(row["rotation"]).all() and any(curve.shape[1] == 3 for curve in frame.curves):
                frame.tilt = headings.rotation_matrices(row["rotation"][None])[0]
                frame.tilt[:2] = rotate(frame.tilt[:2].T, -headings.yaw_of(frame.tilt)).T
    missing = [frame.token or frame.where for frame in frames if frame.pose is None]
    if missing:
        message = f"{file.path}: {len(missing)} of {len(frames)} frames have no pose: {values.some(missing)}"
        if len(missing) == len(frames):
            raise CsmapError(f"{message}. Is --poses from the same data set and split?")
        warn(message)
    return [frame for frame in frames if frame.pose is not None]


def separate_unknown_cities(file: InputFile, frames: list[Frame], table: PoseTable | None) -> None:
    """Warns of drives that name no city, or keeps them apart, since a data set's cities share coordinates."""
    placed = {frame.drive for frame in frames if frame.city or frame.geographic}
    loose = [frame for frame in frames if frame.drive not in placed]
    if not loose or len({frame.drive for frame in frames}) < 2:
        return
    if table and table.source == "table":
        warn(
            f"{file.path}: the poses name no city, so all drives are taken to be in one. "
            "Give the poses a column `city`, or confirm it with --city NAME"
        )
        return
    warn(
        f"{file.path} does not say which city each scene is in, so scenes are kept apart. "
        "Pass --poses to look the cities up, or --city NAME if all are in one"
    )
    for frame in loose:
        frame.city = frame.drive


def placed(
    frames: list[Frame], given: Georeference | None, settings: FileSettings, skipped: Skipped
) -> tuple[list[Frame], Georeference | None]:
    """The frames of the chosen cities with their poses in true metres, and where those metres lie."""
    city_of = {frame.drive: frame.city for frame in frames if frame.city}
    for frame in frames:
        frame.city = frame.city or city_of.get(frame.drive)
    cities = chosen_cities({frame.city for frame in frames}, settings)
    frames = [frame for frame in frames if frame.city in cities]
    check_one_kind({frame.geographic: frame.where for frame in frames}, given)
    poses = np.array([frame.pose for frame in frames], float).reshape(-1, 3)
    poses, given = in_metres(poses, np.array([frame.geographic for frame in frames], bool), given)
    if settings.sensor_offset:
        poses[:, :2] = to_world(np.array(settings.sensor_offset, float), poses)
    for frame, pose in zip(frames, poses.tolist(), strict=True):
        frame.city, frame.pose = cities[frame.city], tuple(pose)
        skipped.add("stray frame(s) far from the rest", frame.where, np.isnan(pose[0]))
    return [frame for frame in frames if not np.isnan(frame.pose[0])], given
