"""Converts a file's detections to metres with x forward and y left, and warns if they look wrong."""

from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.drives.detections import Detection
from csmap_jax.formats.drives.frames import Frame, grouped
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


def choose_axes(frames: list[Frame], is_maptr: bool, source: str | None, left_handed: bool) -> str:
    """The axes of a file's detections, as a key of `_AXES`."""
    if is_maptr and source is None and len(points := _sample(frames)):
        width, height = np.quantile(np.abs(points), 0.98, axis=0)
        return "x-forward" if width > height else "x-right"  # Detectors see further ahead than sideways.
    return "x-right" if is_maptr and source != "Argoverse 2" else "y-right" if left_handed else "x-forward"


def to_vehicle_axes(
    frames: list[Frame], axes: str, scale: float, guess_range: bool, settings: FileSettings
) -> None:
    """Makes every curve metres with x forward, and gives every frame a range. `scale` is metres per unit."""
    turn, usual = _AXES[axes], tuple(map(float, settings.range)) or DEFAULT_RANGE
    if guess_range and not settings.range:
        points = _sample(frames) @ turn
        if _outside(points, DEFAULT_RANGE) > 0.03 and _outside(points, _LONG_RANGE) < 0.005:
            usual = _LONG_RANGE
    for frame in frames:
        if frame.range and not settings.range:
            xmin, xmax, ymin, ymax = (edge * scale for edge in frame.range)
            frame.range = (xmin, xmax, -ymax, -ymin) if axes == "y-right" else (xmin, xmax, ymin, ymax)
        else:
            frame.range = usual
        if max(map(abs, frame.range)) > limits.RANGE_METRES:
            raise CsmapError(f"{frame.where}: range reaches beyond the limit of {limits.RANGE_METRES:g} m")
        for points in (one.points for one in frame.detections):
            if settings.normalized:
                low, high = np.sort(np.reshape(frame.range, (2, 2)).T @ turn.T, axis=0)
                points[:, :2] = (low + points[:, :2] * (high - low)) @ turn
                points[:, 2] = np.nan  # The range gives no scale for z.
            elif scale != 1 or axes != "x-forward":
                points *= scale
                points[:, :2] = points[:, :2] @ turn


def widen_ranges(frames: list[Frame]) -> None:
    """For frames that state no range: extends each drive's to where its detections end."""
    for members in grouped(frames, "drive").values():
        edges = covering_range(_sample(members), members[0].range)
        for frame in members if max(map(abs, edges)) <= _FURTHEST_UNSTATED else ():
            frame.range = edges


def check_detections(path: Path, frames: list[Frame], axes: str, range_stated: bool) -> None:
    """Warns of detections that look scaled, turned, out of range, mislabelled or random."""
    points = _sample(frames)
    if len(points) < 4:
        return
    edges = np.array([frame.range for frame in frames])
    widest = np.where([True, False] * 2, edges.min(axis=0), edges.max(axis=0)).tolist()
    # Forward cameras see well beyond the usual range, so only a stated one limits the distance ahead.
    allowed = widest if range_stated else (widest[0], _FURTHEST_UNSTATED, *widest[2:])
    outside, raw = _outside(points, allowed), points @ _AXES[axes].T
    if raw.min() >= -0.05 and raw.max() <= 1.05:
        warn(f"{path}: every point lies between 0 and 1, so they look scaled, not metres: try --normalized")
    elif outside > 0.05 and _outside(points[:, ::-1], allowed) < outside / 4:
        likely = "x-right (or x-left)" if axes in ("x-forward", "x-backward", "y-right") else "x-forward"
        warn(f"{path}: the detections look turned by 90 degrees: try --axes {likely}")
    elif outside > 0.1:
        advice = "points must be metres from the vehicle, and --range says how far the detector sees"
        warn(f"{path}: {outside:.0%} of the points lie outside the range {widest}: {advice}")
    if _share_of_rings(frames, "ped_crossing") < 0.1 and _share_of_rings(frames, "divider") > 0.5:
        warn(f"{path}: dividers are rings and crossings are not, so the two look swapped: see --classes")
    drives = grouped(frames, "drive").items()
    zigzags = {name: [_zigzags(one.points[:, :2] @ [1, 1j]) for one in _some(own, 8)] for name, own in drives}
    if noisy := [name for name, own in zigzags.items() if sum(own) >= max(5, 0.3 * len(own))]:
        advice = "Check that the detector's weights were loaded, and that its points are in order"
        warn(f"{path}: the detections are not line-like in drive(s) {some(noisy)}: they zigzag. {advice}")


def _share_of_rings(frames: list[Frame], name: str) -> float:
    """Among the curves of one class. NaN if they are too few to tell."""
    curves = [one.points[:, :2] for one in _some(frames) if one.name == name]
    rings = [np.hypot(*(curve[0] - curve[-1])) < 0.2 * np.ptp(curve, axis=0).max() for curve in curves]
    return float(np.mean(rings)) if len(rings) >= 10 else np.nan


def _zigzags(points: Complex[np.ndarray, "n"]) -> bool:
    """Whether a polyline turns as sharply, between points as far apart, as one through random points."""
    steps = np.diff(points)[points[1:] != points[:-1]]
    # The corners of an outline are sharp too, but few. Dense points zigzag from ordinary jitter.
    sharp = np.abs(np.angle(steps[1:] * steps[:-1].conj(), deg=True)) >= (65 if len(steps) > 8 else 125)
    is_sharp = len(steps) >= (5 if points[0] == points[-1] else 3) and 2 * sharp.sum() > len(sharp)
    return bool(is_sharp and np.median(np.abs(steps)) > min(1.0, np.abs(points - points.mean()).max() / 2))


def check_headings(path: Path, frames: list[Frame]) -> None:
    """Warns if the poses do not point in the direction of travel."""
    yaws, directions = list[float](), list[float]()
    for own in grouped(frames, "drive").values():
        rows = np.array(sorted((frame.time, *frame.pose) for frame in own))
        yaws.extend(rows[:, 3])
        directions.extend(headings.travel(rows[:, 1:3], rows[:, 0], own[0].geographic))
    fits = headings.fitting(np.array(yaws), np.array(directions))
    if fits is not None and "radians" not in fits:
        likely = f"try --yaw {fits[0]}" if fits else "see --yaw, or --axes if the poses are a turned sensor's"
        warn(f"{path}: the poses do not point the way the vehicle moves: {likely}")


def _some(frames: list[Frame], count: int = _SAMPLE_FRAMES) -> list[Detection]:
    """The detections of about `count` evenly spread frames."""
    filled = [frame for frame in frames if frame.detections]
    return [one for frame in filled[:: 1 + len(filled) // count] for one in frame.detections]


def _sample(frames: list[Frame]) -> Float[np.ndarray, "n 2"]:
    return np.concatenate([np.empty((0, 3)), *(one.points for one in _some(frames))])[:, :2]


def _outside(points: Float[np.ndarray, "n 2"], edges: tuple[float, ...]) -> float:
    """The share of points that lie clearly outside a range."""
    low, high = np.reshape(edges, (2, 2)).T
    return float(((points < low - 1) | (points > high + 1)).any(axis=1).sum() / max(len(points), 1))
