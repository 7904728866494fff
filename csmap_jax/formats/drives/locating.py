"""Gives each frame its pose and city, in metres."""

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives.detectors import Layout
from csmap_jax.formats.drives.frames import Frame
from csmap_jax.formats.limits import RANGE_METRES
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.formats.poses.placing import check_one_kind, chosen_cities, in_metres
from csmap_jax.geometry.poses import to_world
from csmap_jax.records.georeference import Georeference


def choose_origin(
    file: InputFile, layout: Layout, source: str | None, table: PoseTable, settings: FileSettings
) -> str:
    """Which of the table's poses the detections start from, as in `Layout.origin`."""
    is_usual = settings.sensor == "auto" and source == "nuScenes" and layout.origin != "ego"
    if (at_lidar := is_usual or settings.sensor == "lidar") and table.source == "nuScenes":
        return "lidar" if layout.origin == "lidar" else "hybrid"
    if at_lidar and not settings.sensor_offset:
        warn(
            f"{file.path}: {layout.title}'s origin on nuScenes is the LiDAR, and the poses are taken "
            "to be there. If they are ego poses, pass --sensor-offset=0.94,0; if not, --sensor-offset=0,0"
        )
    return "ego"


def join_poses(
    file: InputFile, frames: list[Frame], table: PoseTable, origin: str, max_gap: float
) -> list[Frame]:
    """The frames that have a pose after lookup. One with its own keeps it, and gains only a city and time."""
    for frame in frames:
        time = frame.time if file.kind == "lines" else None
        if (row := table.find(frame.token, frame.drive, time, max_gap)) is None:
            continue
        frame.drive, frame.city = frame.drive or row["drive"], frame.city or row["city"]
        frame.time = float(row["time" if np.isfinite(row["time"]) else "rank"]) if time is None else time
        if frame.pose is None:
            x, y, yaw, frame.height = row["pose" if origin == "ego" else "lidar"].tolist()
            frame.pose = (x, y, float(row["pose"][2]) if origin == "hybrid" else yaw)
            frame.geographic, frame.sigma = table.geographic, float(row["sigma"])
            for *_, points in frame.detections if np.isfinite(row["tilt"]).all() else ():
                points[:] = points @ row["tilt"].T if np.abs(points).max() <= RANGE_METRES else points
    if missing := [frame for frame in frames if frame.pose is None]:
        names = values.some([one.token or f"{one.drive or one.where} at {one.time} s" for one in missing])
        message = f"{file.path}: {len(missing)} of {len(frames)} frames have no pose: {names}"
        if len(missing) == len(frames):
            raise CsmapError(f"{message}. {table}. Is --poses of the same drives, and on the same clock?")
        warn(message)
    return [frame for frame in frames if frame.pose is not None]


def separate_unknown_cities(file: InputFile, frames: list[Frame], table: PoseTable | None) -> None:
    """Warns of drives that name no city, or keeps them apart, since a data set's cities share coordinates."""
    placed = {frame.drive for frame in frames if frame.city or frame.geographic}
    loose = [frame for frame in frames if frame.drive not in placed]
    if not loose or len({frame.drive for frame in frames}) < 2:
        return
    if table and table.source == "table":
        advice = "Give the poses a column `city`, or confirm it with --city NAME"
        warn(f"{file.path}: the poses name no city, so all drives are taken to be in one. {advice}")
        return
    advice = "Pass --poses to look the cities up, or --city NAME if all are in one"
    warn(f"{file.path} does not say which city each scene is in, so scenes are kept apart. {advice}")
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
