"""Brings a file's detections into our axes and range, and warns where they look wrong for them."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.drives.frames import Frame
from csmap_jax.formats.poses import headings
from csmap_jax.records import CLASSES, DEFAULT_RANGE

_LONG_RANGE = (-50.0, 50.0, -25.0, 25.0)
_SAMPLE_FRAMES = 300
# Rows are where the file's x and y axes point, with x forward and y left.
_AXES = {
    "x-forward": np.array([[1.0, 0.0], [0.0, 1.0]]),
    "x-right": np.array([[0.0, -1.0], [1.0, 0.0]]),
    "x-left": np.array([[0.0, 1.0], [-1.0, 0.0]]),
    "x-backward": np.array([[-1.0, 0.0], [0.0, -1.0]]),
}


def data_set(frames: list[Frame]) -> str | None:
    """No result file says which data set it is from, but the form of its tokens does."""
    token = frames[0].token or "" if frames else ""
    if re.fullmatch(r"[0-9a-fA-F]{32}", token):
        return "nuScenes"
    return "Argoverse 2" if re.fullmatch(r"(.+_)?\d{18}", token) else None


def choose_axes(layout: str, source: str | None, frames: list[Frame], settings: FileSettings) -> str:
    if settings.axes != "auto":
        return settings.axes
    if layout != "maptr" or source == "Argoverse 2":
        return "x-forward"
    if source is None and len(points := _sample(frames)):  # Detectors see further ahead than sideways.
        width, height = np.quantile(np.abs(points), 0.98, axis=0)
        return "x-forward" if width > height else "x-right"
    return "x-right"


def straighten(frames: list[Frame], axes: str, guess_range: bool, settings: FileSettings) -> None:
    """Makes every curve 2-D metres with x forward, and gives every frame its range."""
    turn, usual = _AXES[axes], tuple(map(float, settings.range)) or DEFAULT_RANGE
    if guess_range and not settings.range:
        points = _sample(frames) @ turn
        if _outside(points, DEFAULT_RANGE) > 0.03 and _outside(points, _LONG_RANGE) < 0.005:
            usual = _LONG_RANGE
    for frame in frames:
        frame.range = usual if settings.range else frame.range or usual
        if max(map(abs, frame.range)) > limits.RANGE_METRES:
            raise CsmapError(f"{frame.where}: range reaches beyond the limit of {limits.RANGE_METRES:g} m")
        for index, curve in enumerate(frame.curves):
            flat = curve[:, :2]
            if settings.normalized:
                low, high = np.sort(np.reshape(frame.range, (2, 2)).T @ turn.T, axis=0)
                flat = low + flat * (high - low)
            if axes != "x-forward":
                flat = flat @ turn
            if frame.tilt is not None and curve.shape[1] == 3:
                flat = np.column_stack([flat, curve[:, 2]]) @ frame.tilt[:2].T
            frame.curves[index] = flat


def check_detections(path: Path, frames: list[Frame], axes: str) -> None:
    points = _sample(frames)
    if len(points) < 4:
        return
    edges = np.array([frame.range for frame in frames])
    widest = (edges[:, 0].min(), edges[:, 1].max(), edges[:, 2].min(), edges[:, 3].max())
    outside, raw = _outside(points, widest), points @ _AXES[axes].T
    if raw.min() >= -0.05 and raw.max() <= 1.05:
        warn(f"{path}: every point lies between 0 and 1, so they look scaled, not metres: try --normalized")
    elif outside > 0.05 and _outside(points[:, ::-1], widest) < outside / 4:
        likely = "x-right (or x-left)" if axes in ("x-forward", "x-backward") else "x-forward"
        warn(f"{path}: the detections look turned by 90 degrees: try --axes {likely}")
    elif outside > 0.1:
        warn(
            f"{path}: {outside:.0%} of the points lie outside the range {np.array(widest).tolist()}: "
            "points must be metres from the vehicle, and --range says how far the detector sees"
        )
    rings: dict[str, list[bool]] = {name: [] for name in CLASSES}
    for frame in _some(frames):
        for index, curve in zip(frame.classes, frame.curves, strict=True):
            rings[CLASSES[index]].append(
                np.hypot(*(curve[0] - curve[-1])) < 0.2 * np.ptp(curve, axis=0).max()
            )
    dividers, crossings = rings["divider"], rings["ped_crossing"]
    if min(len(dividers), len(crossings)) >= 10 and np.mean(dividers) > 0.5 and np.mean(crossings) < 0.1:
        warn(f"{path}: dividers are rings and crossings are not, so the two look swapped: see --classes")


def check_headings(path: Path, frames: list[Frame]) -> None:
    ordered = sorted(frames, key=lambda frame: (frame.drive, frame.time))
    poses = np.array([frame.pose for frame in ordered], float).reshape(-1, 3)
    drive = np.array([frame.drive for frame in ordered], object)
    fits = headings.fitting(
        poses[:, 2], headings.travel(poses[:, :2], drive, any(f.geographic for f in frames))
    )
    if fits is not None and "radians" not in fits:
        likely = f"try --yaw {fits[0]}" if fits else "see --yaw, or --axes if the poses are a turned sensor's"
        warn(f"{path}: the poses do not point the way the vehicle moves: {likely}")


def _some(frames: list[Frame]) -> list[Frame]:
    filled = [frame for frame in frames if frame.curves]
    return filled[:: 1 + len(filled) // _SAMPLE_FRAMES]


def _sample(frames: list[Frame]) -> Float[np.ndarray, "n 2"]:
    return np.concatenate(
        [np.empty((0, 2))] + [curve[:, :2] for frame in _some(frames) for curve in frame.curves]
    )


def _outside(points: Float[np.ndarray, "n 2"], edges: tuple[float, ...]) -> float:
    """The share of points that lie clearly outside a range."""
    low, high = np.reshape(edges, (2, 2)).T
    return float(((points < low - 1) | (points > high + 1)).any(axis=1).sum() / max(len(points), 1))
