"""Makes a map with heights and paint out of any flat method, by running it on one level at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.levels import Levels, apart, find_levels
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Drive, MapLine, VectorMap
from csmap_jax.vector.heights import lifted
from csmap_jax.vector.paint import painted
from csmap_jax.vector.sampling import SampledDrives, path_of, rises, sampled
from csmap_jax.vector.stations import STEP

_JOIN = 2.5  # metres between the ends of one line as two levels mapped it


def by_level(drives: Iterable[Drive], flat: Callable[[SampledDrives], VectorMap]) -> VectorMap:
    """The maps that `flat` makes of each level, as one. The drives' heights must agree with each other."""
    drives = sampled(drives)
    if not drives.paths:
        return VectorMap()
    levels, maps, lines = find_levels([path_of(path) for path in drives.paths]), [], []
    for number in range(levels.number):
        own = drives if levels.number == 1 else sampled(_Level(drives, levels, number))
        if own.paths:
            maps.append(flat(own))
            lines += [
                part
                for line in lifted(maps[-1].lines, own)
                for part in _owned(line, levels, number, maps[-1])
            ]
    names = sorted({name for one in maps for name in one.areas})
    return replace(
        maps[0],
        lines=tuple(painted(_joined(lines), drives)),
        areas={name: tuple(area for one in maps for area in one.areas.get(name, ())) for name in names},
        guessed_areas=frozenset(area for one in maps for area in one.guessed_areas),
    )


@dataclass(frozen=True)
class _Level:
    """The frames on one level, without what they detected on the others."""

    drives: SampledDrives
    levels: Levels
    number: int

    def __iter__(self) -> Iterator[Drive]:
        for whole in self.drives:
            if (frames := self.levels.holds(path_of(whole))[self.number]).any():
                elsewhere = apart(rises(whole), np.hypot(*whole.points.T))
                mostly = (
                    np.bincount(ragged_range(np.diff(whole.offsets))[0], elsewhere - 0.5, len(whole.classes))
                    > 0
                )
                yield whole.of_detections(~mostly).of_frames(frames)


def _owned(line: MapLine, levels: Levels, number: int, found: VectorMap) -> list[tuple[MapLine, bool, bool]]:
    """The parts of a line that this level maps best, and whether each starts and ends at a cut."""
    if levels.number == 1 or line.heights is None:
        return [(line, False, False)]
    if found.schema.kind(line.class_name) != "line":
        return [(line, False, False)] * int(levels.owner(line.xyz.mean(0, keepdims=True))[0] == number)
    length, even, parts = polyline.length(line.points), polyline.resample(line.xyz, STEP), []
    for run in chains.runs(levels.owner(even) == number):
        start, stop = np.linspace(0, length, len(even))[run][[0, -1]]
        part = polyline.between(line.xyz, start, stop)
        if stop - start > min(_JOIN, length / 2):
            parts.append((replace(line, points=part[:, :2], heights=part[:, 2]), start > 0, stop < length))
    return parts


def _joined(parts: Sequence[tuple[MapLine, bool, bool]]) -> list[MapLine]:
    """The lines, joined again where one level handed them to another."""
    lines, cut = [part[0] for part in parts], np.flatnonzero([part[1:] for part in parts])
    if not len(cut):
        return lines
    tips = np.array([lines[end // 2].xyz[-(end % 2)] for end in cut])
    kinds = np.unique(
        [lines[end // 2].class_name + lines[end // 2].source for end in cut], return_inverse=True
    )[1]
    a, b = KDTree(np.c_[tips, 2 * _JOIN * kinds]).query_pairs(_JOIN, output_type="ndarray").T
    partner = chains.match_ends(
        np.c_[cut[a], cut[b]], np.linalg.norm(tips[a] - tips[b], axis=1), 2 * len(lines)
    )
    joined = []
    for entries, closed in chains.walk(partner):
        members = [lines[entry // 2] for entry in entries]
        curves = [lines[entry // 2].xyz[:: -1 if entry % 2 else 1] for entry in entries]
        points = np.concatenate([*curves, curves[0][: int(closed)]])
        longest = max(members, key=lambda line: polyline.length(line.points))
        seen_by = tuple(sorted({name for line in members for name in line.seen_by}))
        whole = replace(longest, points=points[:, :2], heights=points[:, 2], seen_by=seen_by)
        joined.append(
            longest if len(members) == 1 else replace(whole, drives=max(len(seen_by), longest.drives))
        )
    return joined
