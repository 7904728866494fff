"""A simulated fleet that drives an HD map and records what its detector sees."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict
from scipy import ndimage

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.limits import check_ranges
from csmap_jax.data.fleet_detector import detect, sample_map
from csmap_jax.data.fleet_routes import LaneNetwork, lane_network, random_route
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.geometry.poses import rotate
from csmap_jax.records import Drive, VectorMap

_WEAVE = 0.2  # Metres that a vehicle strays from its lane's centre.


def simulate_fleet(
    town: VectorMap, seed: int = 0, *, drives: int | None = None, config: ConfigSource = None
) -> list[Drive]:
    """Drives along the `centerline`s of any HD map. A larger fleet begins with a smaller one's drives."""
    settings = resolve_config(config, {} if drives is None else {"simulation.drives": drives}).simulation
    _check(settings, seed)
    rng = np.random.default_rng(seed)
    sampled = sample_map(rng, town, settings.detector)
    network = lane_network(rng, town, settings.closed_share)
    fleet = []
    for number, own in enumerate(rng.spawn(settings.drives)):
        poses = _drive(own, network, settings)
        times = np.arange(len(poses)) * settings.frame_interval
        drive = detect(own, sampled, f"drive-{number:05d}", times, poses, settings.detector)
        fleet.append(_with_pose_error(own, drive, settings))
    return fleet


def redetect(
    town: VectorMap, drives: Sequence[Drive], seed: int = 0, *, config: ConfigSource = None
) -> list[Drive]:
    """What the simulated detector would have recorded on these drives' routes."""
    settings = resolve_config(config).simulation
    _check(settings, seed)
    rng = np.random.default_rng(seed)
    sampled = sample_map(rng, town, settings.detector)
    detected = (
        detect(rng, sampled, drive.name, drive.times, drive.poses, settings.detector) for drive in drives
    )
    return [_with_pose_error(rng, drive, settings) for drive in detected]


def _with_pose_error(rng: np.random.Generator, drive: Drive, settings: ConfigDict) -> Drive:
    poses = drive.poses
    drift = _wander(rng, (len(poses), 3), 10 / settings.frame_interval)
    return replace(
        drive, poses=poses + drift * [settings.pose_error, settings.pose_error, settings.heading_error]
    )


def _drive(
    rng: np.random.Generator, network: LaneNetwork, settings: ConfigDict
) -> Float[np.ndarray, "frames 3"]:
    pace, weave = _wander(rng, (settings.frames, 2), 4 / settings.frame_interval).T
    steps = settings.speed * settings.frame_interval * np.maximum(0, 1 + 0.5 * pace)
    path, start = random_route(rng, network, steps.sum())
    stations = start + np.cumsum(steps) - steps[0]
    stations = stations[stations <= length(path)]
    ahead = interpolate(path, stations + 1.5) - interpolate(path, stations - 1.5)
    yaw = np.arctan2(ahead[:, 1], ahead[:, 0])
    sideways = rotate(np.outer(_WEAVE * weave[: len(yaw)], [0, 1]), yaw)
    return np.column_stack([interpolate(path, stations) + sideways, yaw])


def _wander(
    rng: np.random.Generator, shape: tuple[int, int], memory: float
) -> Float[np.ndarray, "n channels"]:
    """Noise of unit variance that changes smoothly over about `memory` steps."""
    memory = float(np.clip(memory, 1, 1000))
    margin = int(2 * memory) + 1
    white = rng.standard_normal((shape[0] + 2 * margin, shape[1]))
    smooth = ndimage.gaussian_filter1d(white, memory / 2, axis=0)[margin:-margin]
    return smooth * np.sqrt(np.sqrt(np.pi) * memory)


def _check(settings: ConfigDict, seed: int) -> None:
    limits = {
        "drives": (1, 1e7),
        "frames": (1, 1e6),
        "frame_interval": (0.001, 1000),
        "speed": (0, 100),
        "closed_share": (0, 1),
        "pose_error": (0, 100),
        "heading_error": (0, np.pi),
        "detector.points": (4, 1000),
        "detector.error": (0, 100),
        "detector.error_doubling_range": (1, np.inf),
        "detector.error_spread": (0, 5),
        "detector.error_length": (0, 1000),
        "detector.place_share": (0, 1),
        "detector.drive_share": (0, 1 - settings.detector.place_share + 1e-9),
        "detector.miss_rate": (0, 1),
        "detector.false_rate": (0, 1),
    }
    check_ranges(settings, limits, "simulation.")
    if seed < 0:
        raise CsmapError(f"a fleet's seed cannot be negative, and {seed} is")
