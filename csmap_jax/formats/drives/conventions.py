"""Converts a file's detections to metres with x forward and y left, and warns if they look wrong."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.drives.frames import Frame
from csmap_jax.formats.parsing.values import some
from csmap_jax.formats.poses import headings
from csmap_jax.geometry.view import covering_range
from csmap_jax.records import DEFAULT_RANGE

_LONG_RANGE = (-50.0, 50.0, -25.0, 25.0)
_FURTHEST_UNSTATED = 300.0  # metres. Points beyond it suggest other units, or world coordinates.
_SAMPLE_FRAMES = 300
# Rows are where the file's x and y axes point, with x forward and y left.
_AXES = {
    "x-forward": np.array([[1.0, 0.0], [0.0, 1.0]]),
    "x-right": np.array([[0.0, -1.0], [1.0, 0.0]]),
    "x-left": np.array([[0.0, 1.0], [-1.0, 0.0]]),
    "x-backward": np.array([[-1.0, 0.0], [0.0, -1.0]]),
    "y-right": np.array([[1.0, 0.0], [0.0, -1.0]]),
}


def data_set(frames: list[Frame]) -> str | None:
    """The data set of a result file, recognised from the form of its tokens."""
    token = frames[0].token or "" if frames else ""
    if re.fullmatch(r"[0-9a-fA-F]{32}", token):
        return "nuScenes"
    return "Argoverse 2" if re.fullmatch(r"(.+_)?\d{18}", token) else None


def choose_axes(
    layout: str, source: str | None, frames: list[Frame], settings: FileSettings, own_axes: bool
) -> str:
    """The axes of a file's detections, as a key of `_AXES`."""
    if settings.axes != "auto":
        return settings.axes
    if settings.handedness == "left" and own_axes:
        return "y-right"
    if layout != "maptr" or source == "Argoverse 2":
        return "x-forward"
    if source is None and len(points := _sample(frames)):  # Detectors see further ahead than sideways.
        width, height = np.quantile(np.abs(points), 0.98, axis=0)
        return "x-forward" if width > height else "x-right"
    return "x-right"


def to_vehicle_axes(
    frames: list[Frame], axes: str, scale: float, guess_range: bool, settings: FileSettings
) -> None:
    """Makes every curve metres with x forward, and gives every frame a range.

    `scale` is metres per unit of the file.
    """
    turn, usual = _AXES[axes], tuple(map(float, settings.range)) or DEFAULT_RANGE
    if guess_range and not settings.range:
        points = _sample(frames) @ turn
        if _outside(points, DEFAULT_RANGE) > 0.03 and _outside(points, _LONG_RANGE) < 0.005:
            usual = _LONG_RANGE
    for frame in frames:
        if frame.range:
            xmin, xmax, ymin, ymax = (edge * scale for edge in frame.range)
            frame.range = (xmin, xmax, -ymax, -ymin) if axes == "y-right" else (xmin, xmax, ymin, ymax)
        frame.range = usual if settings.range else frame.range or usual
        if max(map(abs, frame.range)) > limits.RANGE_METRES:
            raise CsmapError(f"{frame.where}: range reaches beyond the limit of {limits.RANGE_METRES:g} m")
        unchanged = scale == 1 and axes == "x-forward" and frame.tilt is None and not settings.normalized
        for index, curve in enumerate(() if unchanged else frame.curves):
            flat = curve[:, :2] * (1 if settings.normalized else scale)
            if settings.normalized:
                low, high = np.sort(np.reshape(frame.range, (2, 2)).T @ turn.T, axis=0)
                flat = low + flat * (high - low)
            flat = flat @ turn
            if curve.shape[1] == 3 and not settings.normalized:  # The range gives no scale for z.
                flat = np.column_stack([flat, scale * curve[:, 2]])
                if frame.tilt is not None and np.isfinite(flat).all():
                    flat = flat @ frame.tilt.T
            frame.curves[index] = flat


def widen_ranges(frames: list[Frame]) -> None:
    """For frames that state no range: extends each drive's to where its detections end."""
    for members in _by_drive(frames).values():
        edges = covering_range(_sample(members), members[0].range)
        if max(map(abs, edges)) <= _FURTHEST_UNSTATED:
            for frame in members:
                frame.range = edges


def check_detections(path: Path, frames: list[Frame], axes: str, range_stated: bool) -> None:
    """Warns of detections that look scaled, turned, out of range, mislabelled or random."""
    points = _sample(frames)
    if len(points) < 4:
        return
    edges = np.array([frame.range for frame in frames])
    widest = (edges[:, 0].min(), edges[:, 1].max(), edges[:, 2].min(), edges[:, 3].max())
    # Forward cameras see well beyond the usual range, so only a stated one limits the distance ahead.
    allowed = widest if range_stated else (widest[0], _FURTHEST_UNSTATED, *widest[2:])
    outside, raw = _outside(points, allowed), points @ _AXES[axes].T
    if raw.min() >= -0.05 and raw.max() <= 1.05:
        warn(f"{path}: every point lies between 0 and 1, so they look scaled, not metres: try --normalized")
    elif outside > 0.05 and _outside(points[:, ::-1], allowed) < outside / 4:
        likely = "x-right (or x-left)" if axes in ("x-forward", "x-backward", "y-right") else "x-forward"
        warn(f"{path}: the detections look turned by 90 degrees: try --axes {likely}")
    elif outside > 0.1:
        warn(
            f"{path}: {outside:.0%} of the points lie outside the range {np.array(widest).tolist()}: "
            "points must be metres from the vehicle, and --range says how far the detector sees"
        )
    rings: dict[str, list[bool]] = defaultdict(list)
    for frame in _some(frames):
        for label, curve in zip(frame.labels, frame.curves, strict=True):
            flat = curve[:, :2]
            rings[label.name].append(np.hypot(*(flat[0] - flat[-1])) < 0.2 * np.ptp(flat, axis=0).max())
    dividers, crossings = rings["divider"], rings["ped_crossing"]
    if min(len(dividers), len(crossings)) >= 10 and np.mean(dividers) > 0.5 and np.mean(crossings) < 0.1:
        warn(f"{path}: dividers are rings and crossings are not, so the two look swapped: see --classes")
    curves = {
        name: [c for one in _some(own, 8) for c in one.curves] for name, own in _by_drive(frames).items()
    }
    if noisy := [
        str(name) for name, own in curves.items() if sum(map(_zigzags, own)) >= max(5, 0.3 * len(own))
    ]:
        advice = "Check that the detector's weights were loaded, and that its points are in order"
        warn(f"{path}: the detections are not line-like in drive(s) {some(noisy)}: they zigzag. {advice}")


def _zigzags(curve: Float[np.ndarray, "n columns"]) -> bool:
    """Whether a polyline turns as sharply, between points as far apart, as one through random points."""
    points = curve[:, 0] + 1j * curve[:, 1]
    steps = np.diff(points)[points[1:] != points[:-1]]
    if len(steps) < (5 if points[0] == points[-1] else 3):
        return False
    # The corners of an outline are sharp too, but few. Dense points zigzag from ordinary jitter.
    sharp = np.abs(np.angle(steps[1:] * steps[:-1].conj(), deg=True)) >= (65 if len(steps) > 8 else 125)
    return bool(
        sharp.mean() > 0.5 and np.median(np.abs(steps)) > min(1.0, np.abs(points - points.mean()).max() / 2)
    )


def check_headings(path: Path, frames: list[Frame]) -> None:
    """Warns if the poses do not point in the direction of travel."""
    ordered = sorted(frames, key=lambda frame: (frame.drive, frame.time))
    poses = np.array([frame.pose for frame in ordered], float).reshape(-1, 3)
    drive = np.array([frame.drive for frame in ordered], object)
    seconds = np.array([frame.time for frame in ordered], float)
    direction = headings.travel(poses[:, :2], seconds, drive, any(frame.geographic for frame in frames))
    fits = headings.fitting(poses[:, 2], direction)
    if fits is not None and "radians" not in fits:
        likely = f"try --yaw {fits[0]}" if fits else "see --yaw, or --axes if the poses are a turned sensor's"
        warn(f"{path}: the poses do not point the way the vehicle moves: {likely}")


def _by_drive(frames: list[Frame]) -> dict[str | None, list[Frame]]:
    drives = defaultdict(list)
    for frame in frames:
        drives[frame.drive].append(frame)
    return drives


def _some(frames: list[Frame], count: int = _SAMPLE_FRAMES) -> list[Frame]:
    filled = [frame for frame in frames if frame.curves]
    return filled[:: 1 + len(filled) // count]


def _sample(frames: list[Frame]) -> Float[np.ndarray, "n 2"]:
    return np.concatenate(
        [np.empty((0, 2))] + [curve[:, :2] for frame in _some(frames) for curve in frame.curves]
    )


def _outside(points: Float[np.ndarray, "n 2"], edges: tuple[float, ...]) -> float:
    """The share of points that lie clearly outside a range."""
    low, high = np.reshape(edges, (2, 2)).T
    return float(((points < low - 1) | (points > high + 1)).any(axis=1).sum() / max(len(points), 1))
