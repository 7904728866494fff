"""A simulated online map detector: the true lines in view, with a real detector's kinds of fault."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special
from scipy.spatial import KDTree

from csmap_jax.config.simulation import DetectorSettings
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import length, resample
from csmap_jax.geometry.poses import rotate, to_local
from csmap_jax.records import COLOURS, DEFAULT_RANGE, MARKINGS, Drive, VectorMap
from csmap_jax.records.schema import reversed_marking

_SPACING, _SHORTEST = 0.5, 2.0  # metres between samples, and of a stretch that is detected
_MEMORY = 2  # frames over which a passing error fades
_MIN_SCORE = 0.3
_OTHER_LEVEL = 3.5  # metres above or below the vehicle, from which a line is out of sight
_NOISE_SIZE = 2**18
_LOW, _HIGH = np.array(DEFAULT_RANGE[::2]), np.array(DEFAULT_RANGE[1::2])


class Detector:
    """Sees one map, whose lines it samples evenly and lays end to end. Line i starts at `firsts[i]`."""

    def __init__(self, rng: np.random.Generator, town: VectorMap, settings: DetectorSettings) -> None:
        seen = set(town.schema.names) - {"centerline"}
        lines = [line for line in town.lines if line.class_name in seen and length(line.points) > 0]
        if not lines:
            raise CsmapError("the map has no crossings, dividers or boundaries to detect")
        curves = [resample(line.xyz, _SPACING) for line in lines]
        self.town, self.settings, self.lines = town, settings, lines
        self.samples, self.firsts = np.concatenate(curves), np.cumsum([0, *map(len, curves)])
        self.tree = KDTree(self.samples[:, :2])
        self.line_of = np.repeat(np.arange(len(lines)), np.diff(self.firsts))
        self.classes = np.array([town.schema.index(line.class_name) for line in lines])
        self.closed = np.array([np.array_equal(line.points[0], line.points[-1]) for line in lines])
        # Four channels of smooth, periodic noise of unit variance, indexed like the samples.
        white = np.fft.rfft(rng.standard_normal((_NOISE_SIZE, 4)), axis=0)
        blur = (settings.error_length / 2 / _SPACING, 0)
        noise = np.fft.irfft(ndimage.fourier_gaussian(white, blur, n=_NOISE_SIZE, axis=0), axis=0)
        self.noise = noise / noise.std()

    def detect(
        self,
        rng: np.random.Generator,
        name: str,
        times: Float[np.ndarray, "frames"],
        poses: Float[np.ndarray, "frames 3"],
        heights: Float[np.ndarray, "frames"] | None,
    ) -> Drive:
        """The drive that the detector records from these true poses."""
        settings, schema, middle = self.settings, self.town.schema, self.settings.points // 2
        frame, first, last = self._stretches_in_view(poses, heights)
        drive_shift, ghost_shift = rng.integers(_NOISE_SIZE, size=2)
        moment_shifts = rng.integers(_NOISE_SIZE, size=len(times) // _MEMORY + 2)

        def noise(sample: np.ndarray, frame: np.ndarray) -> np.ndarray:
            """Unit noise, of which one part belongs to the place, one to the drive and one to the moment."""
            moment, phase = frame // _MEMORY, (frame % _MEMORY / _MEMORY * np.pi / 2)[..., None]
            shifts = 0, drive_shift, moment_shifts[moment], moment_shifts[moment + 1]
            place, drive, before, after = (self.noise[(sample + shift) % _NOISE_SIZE] for shift in shifts)
            passing = np.sqrt(max(0, 1 - settings.place_share - settings.drive_share))
            lasting = np.sqrt(settings.place_share) * place + np.sqrt(settings.drive_share) * drive
            return lasting + passing * (np.cos(phase) * before + np.sin(phase) * after)

        # A false line, or ghost, is a true one seen a lane or so to the side, and it tends to stay there.
        doubled = special.ndtr(noise((first + last) // 2 + ghost_shift, frame)[:, 0]) < settings.false_rate
        ghost = np.arange(len(frame) + doubled.sum()) >= len(frame)
        frame, first, last = (np.r_[column, column[doubled]] for column in (frame, first, last))
        line = self.line_of[first]
        ring = self.closed[line] & (last - first == np.diff(self.firsts)[line] - 1)
        trim = rng.uniform(0, 0.5, (2, len(frame))) ** np.where(ghost, 1, 4) * ~ring
        shares = np.linspace(trim[0], 1 - trim[1], settings.points).T
        world, sample = self._along(line, first[:, None] + (last - first)[:, None] * shares)
        local = to_local(world, poses[frame, None])

        errors, distance = noise(sample, frame[:, None]), np.hypot(local[..., 0], local[..., 1])
        doubt, growth = errors[:, middle, 2], 2 ** (distance / settings.error_doubling_range)
        scale = settings.error * np.exp(settings.error_spread * doubt)[:, None] * growth
        local += rotate(scale[..., None] * errors[..., :2], -poses[frame, None, 2])
        draw = self.noise[(line[ghost] * 997 + ghost_shift) % _NOISE_SIZE, 3]
        heading = np.angle((local[ghost, middle] - local[ghost, 0]) @ [1, 1j])
        local[ghost] += rotate(np.outer(2 * np.sign(draw) + 2.5 * draw, [0, 1]), heading)[:, None]
        local[ring, -1] = local[ring, 0]
        local = np.clip(local, _LOW, _HIGH)

        is_stop_line = np.array(schema.names)[self.classes[line]] == "stop_line"  # short, but bold
        brevity = np.exp(-(last - first) * _SPACING / 8) * ~is_stop_line
        odds = settings.miss_rate * (0.4 + 0.6 * distance.min(axis=1) / 15) * (1 + 6 * brevity)
        missed = special.ndtr(errors[:, middle, 3]) < odds
        logit = 3 - 1.5 * doubt - 2.8 * ghost - 0.02 * distance.mean(axis=1) + rng.normal(0, 1.5, len(frame))
        keep = np.flatnonzero(~missed & (np.ptp(local, axis=1).max(axis=1) > _SHORTEST / 2))
        keep = keep[np.argsort(frame[keep], kind="stable")]
        backwards = rng.random(len(keep)) < 0.5
        order = keep[:, None], np.abs(np.arange(settings.points) - backwards[:, None] * (settings.points - 1))
        drive = Drive(
            name=name,
            times=times,
            poses=poses,
            ranges=np.tile(DEFAULT_RANGE, (len(times), 1)),
            frame_of=frame[keep],
            classes=self.classes[line[keep]],
            scores=_MIN_SCORE + (0.985 - _MIN_SCORE) * special.expit(logit[keep]),
            offsets=np.arange(len(keep) + 1) * settings.points,
            points=local[order].reshape(-1, 2),
            city=self.town.city,
            schema=schema,
        )
        if heights is not None:
            rises = self.samples[sample, 2] - heights[frame, None] + scale / 2 * errors[..., 3]
            drive = replace(drive, heights=heights, point_heights=rises[order].ravel())
        paints = [(self.lines[index], flipped) for index, flipped in zip(line[keep], backwards, strict=True)]
        markings = [MARKINGS.index(reversed_marking(x.marking) if flip else x.marking) for x, flip in paints]
        colours = [COLOURS.index(x.colour) for x, _ in paints]
        read = [self._misread(rng, np.array(true), sample[keep, middle]) for true in (markings, colours)]
        return replace(drive, markings=read[0], colours=read[1])

    def _misread(self, rng: np.random.Generator, true: np.ndarray, sample: np.ndarray) -> np.ndarray | None:
        """Some markings or colours are wrong for a frame, and as many for a stretch of this drive."""
        if not true.any():
            return None
        shifts = (rng.random(len(self.lines)) * _NOISE_SIZE).astype(int)[self.line_of[sample]]
        lasting = special.ndtr(self.noise[(sample + shifts) % _NOISE_SIZE, 0])
        wrong = np.minimum(lasting, rng.random(len(true))) < self.settings.false_rate / 2
        # The first two of each, solid and dashed or white and yellow, are taken for one another.
        return np.where(wrong & (true > 0), 1 + (true == 1), true)

    def _stretches_in_view(self, poses: np.ndarray, heights: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The frame, first sample and last sample of each. On a ring, the last may run on past the seam."""
        near = KDTree(poses[:, :2]).sparse_distance_matrix(self.tree, np.hypot(*_HIGH), output_type="ndarray")
        local = to_local(self.samples[near["j"], :2], poses[near["i"]])
        seen = np.all((local > _LOW) & (local < _HIGH), axis=-1)
        if heights is not None:
            seen &= ~(np.abs(self.samples[near["j"], 2] - heights[near["i"]]) > _OTHER_LEVEL)
        frame, sample = np.divmod(np.sort((near["i"] * self.tree.n + near["j"])[seen]), self.tree.n)
        steps = np.diff([frame, sample, self.line_of[sample]], prepend=-1)
        begins = (steps.T != [0, 1, 0]).any(axis=1)
        frame, first, last = frame[begins], sample[begins], sample[np.roll(begins, -1)]

        line = self.line_of[first]
        line_first, line_last = self.firsts[line], self.firsts[line + 1] - 1
        _, head, pair = np.unique(frame * len(self.lines) + line, return_index=True, return_inverse=True)
        head = head[pair]
        seam = self.closed[line] & (last == line_last) & (first[head] == line_first) & (first > line_first)
        last = last + seam * (last[head] - line_first)
        keep = (last - first) * _SPACING >= _SHORTEST
        keep[head[seam]] = False
        # Detectors close a crossing along the edge of their range, so it is taken whole and clamped later.
        whole = self.closed[line] & (np.array(self.town.schema.kinds)[self.classes[line]] != "line")
        stretches = np.c_[frame, np.where(whole, line_first, first), np.where(whole, line_last, last)]
        return tuple(np.unique(stretches[keep], axis=0).T)

    def _along(
        self, line: Int[np.ndarray, "lines"], station: Float[np.ndarray, "lines points"]
    ) -> tuple[Float[np.ndarray, "lines points 2"], Int[np.ndarray, "lines points"]]:
        """The world points at these fractional sample numbers, and the samples just before them."""
        first, last = self.firsts[line, None], self.firsts[line + 1, None] - 1
        station = np.where(self.closed[line, None] & (station > last), station - (last - first), station)
        before = np.clip(station.astype(int), first, last - 1)
        share = (station - before)[..., None]
        return (1 - share) * self.samples[before, :2] + share * self.samples[before + 1, :2], before
