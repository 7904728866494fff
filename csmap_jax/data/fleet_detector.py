"""A simulated online map detector: the true lines in view, with a real detector's kinds of fault."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special
from scipy.spatial import KDTree

from csmap_jax.config.simulation import DetectorSettings
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import length, resample
from csmap_jax.geometry.poses import rotate, to_local
from csmap_jax.records import COLOURS, DEFAULT_RANGE, MARKINGS, Drive, MapLine, Schema, VectorMap
from csmap_jax.records.schema import reversed_marking

_SPACING = 0.5
_GROUP = 16  # Samples that are looked up together.
_MEMORY = 2  # Frames over which a passing error fades.
_SHORTEST = 2.0
_MIN_SCORE = 0.3
_OTHER_LEVEL = 3.5  # Metres above or below the vehicle, from which a line is out of sight.
_NOISE_SIZE = 2**18
_LOW, _HIGH = np.array(DEFAULT_RANGE[::2]), np.array(DEFAULT_RANGE[1::2])


@dataclass(frozen=True, eq=False)
class SampledMap:
    """A map's lines, sampled evenly and laid end to end."""

    samples: Float[np.ndarray, "samples 2"]
    heights: Float[np.ndarray, "samples"]  # NaN on a flat map
    lines: list[MapLine]
    schema: Schema
    line_of: Int[np.ndarray, "samples"]
    firsts: Int[np.ndarray, "_firsts"]  # of each line, and then the number of samples
    classes: Int[np.ndarray, "lines"]
    closed: Bool[np.ndarray, "lines"]
    groups: KDTree
    group_starts: Int[np.ndarray, "_starts"]
    noise: Float[np.ndarray, "size 4"]  # Smooth, periodic, of unit variance; indexed like `samples`.
    city: str | None


def sample_map(rng: np.random.Generator, town: VectorMap, settings: DetectorSettings) -> SampledMap:
    seen = set(town.schema.names) - {"centerline"}
    lines = [line for line in town.lines if line.class_name in seen and length(line.points) > 0]
    if not lines:
        raise CsmapError("the map has no crossings, dividers or boundaries to detect")
    curves = [resample(line.xyz, _SPACING) for line in lines]
    counts = [len(curve) for curve in curves]
    samples, firsts = np.concatenate(curves), np.cumsum([0, *counts])
    starts = np.concatenate([np.arange(first, stop, _GROUP) for first, stop in itertools.pairwise(firsts)])
    white = np.fft.rfft(rng.standard_normal((_NOISE_SIZE, 4)), axis=0)
    blur = (settings.error_length / 2 / _SPACING, 0)
    noise = np.fft.irfft(ndimage.fourier_gaussian(white, blur, n=_NOISE_SIZE, axis=0), axis=0)
    return SampledMap(
        samples=samples[:, :2],
        heights=samples[:, 2],
        lines=lines,
        schema=town.schema,
        line_of=np.repeat(np.arange(len(lines)), counts),
        firsts=firsts,
        classes=np.array([town.schema.index(line.class_name) for line in lines]),
        closed=np.array([np.array_equal(line.points[0], line.points[-1]) for line in lines]),
        groups=KDTree(samples[starts, :2]),
        group_starts=np.append(starts, len(samples)),
        noise=noise / noise.std(),
        city=town.city,
    )


def detect(
    rng: np.random.Generator,
    sampled: SampledMap,
    name: str,
    times: Float[np.ndarray, "frames"],
    poses: Float[np.ndarray, "frames 3"],
    settings: DetectorSettings,
    heights: Float[np.ndarray, "frames"] | None = None,
) -> Drive:
    """The drive that the detector records from these true poses."""
    frame, first, last = _stretches_in_view(sampled, poses, heights)
    drive_shift, ghost_shift = rng.integers(_NOISE_SIZE, size=2)
    moment_shifts = rng.integers(_NOISE_SIZE, size=len(times) // _MEMORY + 2)

    def noise(sample: np.ndarray, frame: np.ndarray) -> np.ndarray:
        """Unit noise, of which one part belongs to the place, one to the drive and one to the moment."""
        moment, phase = frame // _MEMORY, (frame % _MEMORY / _MEMORY * np.pi / 2)[..., None]
        place, drive, before, after = (
            sampled.noise[(sample + shift) % _NOISE_SIZE]
            for shift in (0, drive_shift, moment_shifts[moment], moment_shifts[moment + 1])
        )
        passing = np.sqrt(max(0, 1 - settings.place_share - settings.drive_share))
        lasting = np.sqrt(settings.place_share) * place + np.sqrt(settings.drive_share) * drive
        return lasting + passing * (np.cos(phase) * before + np.sin(phase) * after)

    # A false line is a true one seen a lane or so to the side, and it tends to stay there.
    traits = noise((first + last) // 2 + ghost_shift, frame)
    haunted = np.flatnonzero(special.ndtr(traits[:, 0]) < settings.false_rate)
    ghost = np.arange(len(frame) + len(haunted)) >= len(frame)
    frame, first, last = (np.concatenate([column, column[haunted]]) for column in (frame, first, last))
    line = sampled.line_of[first]
    ring = sampled.closed[line] & (last - first == np.diff(sampled.firsts)[line] - 1)
    trim = rng.uniform(0, 0.5, (2, len(frame))) ** np.where(ghost, 1, 4) * ~ring
    station = first[:, None] + (last - first)[:, None] * np.linspace(trim[0], 1 - trim[1], settings.points).T
    world, sample = _along(sampled, line, station)
    local = to_local(world, poses[frame, None])

    errors = noise(sample, frame[:, None])
    doubt = errors[:, settings.points // 2, 2]
    distance = np.hypot(local[..., 0], local[..., 1])
    scale = np.exp(settings.error_spread * doubt)[:, None] * 2 ** (distance / settings.error_doubling_range)
    local += rotate(settings.error * scale[..., None] * errors[..., :2], -poses[frame, None, 2])
    local[ghost] += _ghost_offsets(
        local[ghost], sampled.noise[(line[ghost] * 997 + ghost_shift) % _NOISE_SIZE, 3]
    )
    local[ring, -1] = local[ring, 0]
    local = np.clip(local, _LOW, _HIGH)

    is_stop_line = np.array(sampled.schema.names)[sampled.classes[line]] == "stop_line"  # short, but bold
    brevity = np.exp(-(last - first) * _SPACING / 8) * ~is_stop_line
    odds = settings.miss_rate * (0.4 + 0.6 * distance.min(axis=1) / 15) * (1 + 6 * brevity)
    missed = special.ndtr(errors[:, settings.points // 2, 3]) < odds
    logit = 3.0 - 1.5 * doubt - 2.8 * ghost - 0.02 * distance.mean(axis=1) + rng.normal(0, 1.5, len(frame))
    scores = _MIN_SCORE + (0.985 - _MIN_SCORE) * special.expit(logit)
    keep = np.flatnonzero(~missed & (np.ptp(local, axis=1).max(axis=1) > _SHORTEST / 2))
    keep = keep[np.argsort(frame[keep], kind="stable")]
    backwards = rng.random(len(keep)) < 0.5
    drive = Drive(
        name=name,
        times=times,
        poses=poses,
        ranges=np.tile(DEFAULT_RANGE, (len(times), 1)),
        frame_of=frame[keep],
        classes=sampled.classes[line[keep]],
        scores=scores[keep],
        offsets=np.arange(len(keep) + 1) * settings.points,
        points=np.where(backwards[:, None, None], local[keep, ::-1], local[keep]).reshape(-1, 2),
        city=sampled.city,
        schema=sampled.schema,
        heights=heights,
    )
    if heights is not None:
        rises = sampled.heights[sample] - heights[frame, None] + settings.error / 2 * scale * errors[..., 3]
        rises = np.where(backwards[:, None], rises[keep, ::-1], rises[keep])
        drive = replace(drive, point_heights=rises.ravel())
    return _with_paint(rng, drive, sampled.lines, line[keep], backwards, settings.false_rate / 2)


def _with_paint(
    rng: np.random.Generator,
    drive: Drive,
    lines: list[MapLine],
    line_of: Int[np.ndarray, "detections"],
    backwards: Bool[np.ndarray, "detections"],
    misread: float,
) -> Drive:
    """Adds markings and colours. A share `misread` is wrong for the whole drive, and as many for a frame."""
    markings = [
        MARKINGS.index(reversed_marking(lines[line].marking) if flipped else lines[line].marking)
        for line, flipped in zip(line_of, backwards, strict=True)
    ]
    colours = [COLOURS.index(lines[line].colour) for line in line_of]

    def reported(true: list[int]) -> np.ndarray | None:
        if not any(true):
            return None
        wrong = (rng.random(len(lines)) < misread)[line_of] | (rng.random(len(true)) < misread)
        # The first two of each, solid and dashed or white and yellow, are taken for one another.
        return np.where(wrong & np.greater(true, 0), 1 + np.equal(true, 1), true)

    return replace(drive, markings=reported(markings), colours=reported(colours))


def _stretches_in_view(
    sampled: SampledMap, poses: Float[np.ndarray, "frames 3"], heights: Float[np.ndarray, "frames"] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frame, first sample and last sample of each. On a ring, the last may run on past the seam."""
    nearby = sampled.groups.query_ball_point(
        poses[:, :2], np.hypot(*_HIGH) + _GROUP * _SPACING, return_sorted=True
    )
    group = np.concatenate(list(nearby)).astype(int)
    frame = np.repeat(np.arange(len(poses)), [len(groups) for groups in nearby])
    sample = sampled.group_starts[group, None] + np.arange(_GROUP)
    real = sample < sampled.group_starts[group + 1, None]
    local = to_local(sampled.samples[np.where(real, sample, 0)], poses[frame, None])
    if heights is not None:
        real &= ~(np.abs(sampled.heights[np.where(real, sample, 0)] - heights[frame, None]) > _OTHER_LEVEL)
    rows, columns = np.nonzero(real & np.all((local > _LOW) & (local < _HIGH), axis=-1))
    frame, sample = frame[rows], sample[rows, columns]
    if not len(frame):
        return frame, sample, sample
    breaks = (np.diff(frame) != 0) | (np.diff(sample) != 1) | (np.diff(sampled.line_of[sample]) != 0)
    begins = np.concatenate([[True], breaks])
    frame, first, last = frame[begins], sample[begins], sample[np.roll(begins, -1)]

    line = sampled.line_of[first]
    line_first, line_last = sampled.firsts[line], sampled.firsts[line + 1] - 1
    _, head, pair = np.unique(frame * len(sampled.classes) + line, return_index=True, return_inverse=True)
    head = head[pair]
    seam = sampled.closed[line] & (last == line_last) & (first[head] == line_first) & (first > line_first)
    last = last + seam * (last[head] - line_first)
    keep = (last - first) * _SPACING >= _SHORTEST
    keep[head[seam]] = False
    # Detectors close a crossing along the edge of their range, so it is taken whole and clamped later.
    whole = sampled.closed[line] & (np.array(sampled.schema.kinds)[sampled.classes[line]] != "line")
    first, last = np.where(whole, line_first, first), np.where(whole, line_last, last)
    _, once = np.unique((frame * len(sampled.samples) + first)[keep], return_index=True)
    return frame[keep][once], first[keep][once], last[keep][once]


def _along(
    sampled: SampledMap, line: Int[np.ndarray, "lines"], station: Float[np.ndarray, "lines points"]
) -> tuple[Float[np.ndarray, "lines points 2"], Int[np.ndarray, "lines points"]]:
    """The world points at these fractional sample numbers, and the samples just before them."""
    first, last = sampled.firsts[line, None], sampled.firsts[line + 1, None] - 1
    station = np.where(sampled.closed[line, None] & (station > last), station - (last - first), station)
    before = np.clip(station.astype(int), first, last - 1)
    share = (station - before)[..., None]
    return (1 - share) * sampled.samples[before] + share * sampled.samples[before + 1], before


def _ghost_offsets(
    curves: Float[np.ndarray, "lines points 2"], draw: Float[np.ndarray, "lines"]
) -> Float[np.ndarray, "lines 1 2"]:
    chord = curves[:, curves.shape[1] // 2] - curves[:, 0]
    sideways = np.sign(draw) * (2.0 + 2.5 * np.abs(draw))
    return rotate(np.column_stack([0 * sideways, sideways]), np.arctan2(chord[:, 1], chord[:, 0]))[:, None]
