"""A simulated fleet that drives an HD map and records what its detector sees."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.config.simulation import SimulationSettings
from csmap_jax.data.fleet_detector import Detector
from csmap_jax.data.fleet_routes import LaneNetwork, lane_network, random_route
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.geometry.vectors import direction, normals, yaw_of
from csmap_jax.records import Drive, VectorMap

_WEAVE = 0.2  # Metres that a vehicle strays from its lane's centre.
_HEIGHT_ERROR = 2.0  # Metres by which a whole drive's GNSS height is off.
_EXACT_SIGMA = 0.02  # Metres, as an RTK receiver would state.


def simulate_fleet(
    town: VectorMap, seed: int = 0, *, drives: int | None = None, config: ConfigSource = None
) -> list[Drive]:
    """Drives along the `centerline`s of any HD map. A larger fleet begins with a smaller one's drives."""
    settings = load_settings(config, {} if drives is None else {"simulation.drives": drives}).simulation
    rng = _generator(seed)
    detector = Detector(rng, town, settings.detector)
    network = lane_network(rng, town, settings.closed_share)
    fleet = []
    for number, own in enumerate(rng.spawn(settings.drives)):
        poses, heights = _drive(own, network, settings)
        times = np.arange(len(poses)) * settings.frame_interval
        drive = detector.detect(own, f"drive-{number:05d}", times, poses, heights)
        fleet.append(_with_pose_error(own, drive, number, settings))
    return fleet


def redetect(
    town: VectorMap, drives: Sequence[Drive], seed: int = 0, *, config: ConfigSource = None
) -> list[Drive]:
    """What the simulated detector would have recorded on these drives' routes."""
    settings = load_settings(config).simulation
    rng = _generator(seed)
    detector = Detector(rng, town, settings.detector)
    detected = (detector.detect(rng, one.name, one.times, one.poses, one.heights) for one in drives)
    return [_with_pose_error(rng, drive, number, settings) for number, drive in enumerate(detected)]


def _with_pose_error(
    rng: np.random.Generator, drive: Drive, number: int, settings: SimulationSettings
) -> Drive:
    """Adds a smooth drift. Exact drives are spread evenly over the fleet, from the first on."""
    drift = _wander(rng, (len(drive.poses), 3), settings.pose_error_time / settings.frame_interval)
    before, after = np.ceil(np.round(settings.exact_share * np.array([number, number + 1]), 9))
    if after > before:
        return replace(drive, sigmas=np.full(len(drive.poses), _EXACT_SIGMA))
    scale = [settings.pose_error, settings.pose_error, settings.heading_error]
    heights = None if drive.heights is None else drive.heights + rng.normal(0, _HEIGHT_ERROR)
    return replace(drive, poses=drive.poses + drift * scale, heights=heights)


def _drive(
    rng: np.random.Generator, network: LaneNetwork, settings: SimulationSettings
) -> tuple[Float[np.ndarray, "frames 3"], Float[np.ndarray, "frames"] | None]:
    """The true poses, and their heights unless the map is flat."""
    pace, weave = _wander(rng, (settings.frames, 2), 4 / settings.frame_interval).T
    steps = settings.speed * settings.frame_interval * np.maximum(0, 1 + 0.5 * pace)
    path, start = random_route(rng, network, steps.sum())
    stations = start + np.cumsum(steps) - steps[0]
    stations = stations[stations <= length(path)]
    yaw = yaw_of(interpolate(path, stations + 1.5) - interpolate(path, stations - 1.5))
    xyz, sideways = interpolate(path, stations), _WEAVE * weave[: len(yaw), None] * normals(direction(yaw))
    return np.column_stack([xyz[:, :2] + sideways, yaw]), xyz[:, 2] if xyz.shape[1] > 2 else None


def _wander(rng: np.random.Generator, shape: tuple[int, int], memory: float) -> Float[np.ndarray, "n k"]:
    """Noise of unit variance that changes smoothly over about `memory` steps."""
    memory = float(np.clip(memory, 1, 1000))
    margin = int(2 * memory) + 1
    white = rng.standard_normal((shape[0] + 2 * margin, shape[1]))
    smooth = ndimage.gaussian_filter1d(white, memory / 2, axis=0)[margin:-margin]
    return smooth * np.sqrt(np.sqrt(np.pi) * memory)


def _generator(seed: int) -> np.random.Generator:
    if seed < 0:
        raise CsmapError(f"a fleet's seed cannot be negative, and {seed} is")
    return np.random.default_rng(seed)
