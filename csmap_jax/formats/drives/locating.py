"""Gives each frame its pose and city, and converts the poses to metres."""

from collections import defaultdict

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives.frames import Frame, NothingToRead
from csmap_jax.formats.georeference import for_geographic_input, for_projected_input, within_reach
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses import headings
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.formats.settings import in_chosen_city, one_spelling
from csmap_jax.records.georeference import Georeference


def join_poses(
    file: InputFile,
    frames: list[Frame],
    table: PoseTable,
    at_lidar: bool,
    lidar_yaw: bool,
    settings: FileSettings,
) -> list[Frame]:
    """The frames that have a pose after lookup. One with its own keeps it, and gains only a city and time."""
    missing = []
    for frame in frames:
        time = frame.time if file.kind == "lines" else None
        found = table.find(frame.token, frame.drive, time, settings.max_pose_gap)
        if found is None:
            if frame.pose is None:
                missing.append(frame.token or frame.where)
            continue
        row, pose, seconds = found
        drive, city = table.drives[table.drive_of[row]]
        frame.drive, frame.city = frame.drive or drive, frame.city or city
        frame.time = float(seconds) if time is None else time
        if frame.pose is not None:
            continue
        if at_lidar and table.lidar is not None:
            # MapTR works in the LiDAR's own frame. MapTracker moves to the LiDAR but keeps the ego's heading.
            pose = np.array([*table.lidar[row, :2], table.lidar[row, 2] if lidar_yaw else pose[2]])
        frame.pose, frame.geographic = tuple(pose.tolist()), table.geographic
        frame.sigma = np.nan if table.sigmas is None else float(table.sigmas[row])
        if table.quaternions is not None and any(curve.shape[1] == 3 for curve in frame.curves):
            rotation = headings.rotation_matrices(table.quaternions[row : row + 1])[0]
            half = headings.yaw_of(rotation) / 2
            frame.tilt = (
                headings.rotation_matrices(np.array([[np.cos(half), 0, 0, -np.sin(half)]]))[0] @ rotation
            )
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


def in_cities(frames: list[Frame], settings: FileSettings) -> list[Frame]:
    """The frames of the chosen city, or of all, with each drive's city filled in and spelt one way."""
    cities = defaultdict(set)
    spelling = one_spelling(frame.city for frame in frames)
    for frame in frames:
        if frame.city:
            frame.city = spelling[frame.city]
            cities[frame.drive].add(frame.city)
    for frame in frames:
        if frame.city is None and len(cities[frame.drive]) == 1:
            (frame.city,) = cities[frame.drive]
    kept = [frame for frame in frames if in_chosen_city(frame.city, settings)]
    if frames and not kept:
        known = sorted({str(frame.city) for frame in frames})
        raise NothingToRead(f"no frame is in the city {settings.city}: the input has {values.some(known)}")
    if settings.city:
        name = next((frame.city for frame in kept if frame.city), settings.city)
        for frame in kept:
            frame.city = name
    return kept


def in_metres(
    frames: list[Frame], given: Georeference | None, skipped: Skipped
) -> tuple[list[Frame], Georeference | None]:
    """The frames with their poses in true metres, less distant outliers, and where those metres lie."""
    metric, located = [f for f in frames if not f.geographic], [f for f in frames if f.geographic]
    poses = np.array([frame.pose for frame in metric], float).reshape(-1, 3)
    given = for_projected_input(poses[:, :2], given)
    if metric and given and given.input_crs:
        xy = given.from_input(poses[:, :2])
        ahead = (
            given.from_input(poses[:, :2] + np.column_stack([np.cos(poses[:, 2]), np.sin(poses[:, 2])])) - xy
        )
        _set_poses(metric, xy, np.arctan2(ahead[:, 1], ahead[:, 0]))
    if not located:
        return frames, given
    if metric and given is None:
        raise CsmapError(
            f"{metric[0].where} is in metres and {located[0].where} in degrees: pass --origin or --crs"
        )
    poses = np.array([frame.pose for frame in located])
    near = within_reach(poses[:, :2])
    skipped.add("stray frame(s) far from the rest", located[near.argmin()].where, (~near).sum())
    located, lonlat = [located[index] for index in np.flatnonzero(near)], poses[near, :2]
    georeference = for_geographic_input(lonlat, given)
    _set_poses(located, georeference.from_lonlat(lonlat), poses[near, 2] + georeference.east_angle(lonlat))
    return metric + located, georeference


def _set_poses(frames: list[Frame], xy: np.ndarray, yaw: np.ndarray) -> None:
    for frame, pose in zip(frames, np.column_stack([xy, yaw]).tolist(), strict=True):
        frame.pose = tuple(pose)
