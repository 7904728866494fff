"""Stations: points a metre apart along lines, at which evidence is counted and decisions are made."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import CLASSES, MapLine

SPACING = 1.0  # metres between stations, at most
CROSSING = CLASSES.index("ped_crossing")
_CLASS_GAP = 1e3  # metres between the classes on a third axis, so that one tree serves all three
_SIMPLIFY = 0.01  # metres
SAME_POINT = 0.05  # metres within which two lines' ends meet


def keyed(xy: Float[np.ndarray, "*batch 2"], classes: np.ndarray | int) -> Float[np.ndarray, "*batch 3"]:
    """Points for a nearest-neighbour search that never matches two different classes."""
    return np.concatenate([xy, np.broadcast_to(classes * _CLASS_GAP, xy.shape[:-1])[..., None]], axis=-1)


@dataclass(frozen=True, eq=False)
class Strand:
    """Lines of one class that continue each other, as one polyline. Surveys cut lines at arbitrary places."""

    class_index: int
    points: Points
    members: dict[int, list[float]]  # by a line's index, how far along the strand its start and its end lie

    def spans(self, start: float, stop: float) -> Iterator[tuple[int, tuple[float, float]]]:
        """The lines under a stretch of the strand: each one's index, and its part in metres along itself."""
        for index, (first, last) in self.members.items():
            low, high = sorted(
                abs(min(max(at, min(first, last)), max(first, last)) - first) for at in (start, stop)
            )
            if high - low > 1e-3:
                yield index, (low, high)


def strands_of(lines: Sequence[MapLine], join: bool = True) -> list[Strand]:
    """The lines of the three mapped classes. With `join`, those that meet end to end become one strand."""
    kept = [
        i
        for i, line in enumerate(lines)
        if line.class_name in CLASSES and (line.points != line.points[0]).any()
    ]
    classes = np.array([CLASSES.index(lines[i].class_name) for i in kept], int)
    tips = keyed(np.array([lines[i].points[[0, -1]] for i in kept]).reshape(-1, 2), classes.repeat(2))
    pairs = KDTree(tips).query_pairs(SAME_POINT, output_type="ndarray")
    # Where three or more ends meet, none continues another.
    pairs = pairs[(np.bincount(pairs.ravel(), minlength=len(tips))[pairs] == 1).all(axis=1) & join]
    strands = []
    for entries, _ in chains.walk(chains.match_ends(pairs, np.zeros(len(pairs)), len(tips))):
        curves = [lines[kept[entry // 2]].points[:: -1 if entry % 2 else 1] for entry in entries]
        points = np.concatenate(curves)
        along, after = polyline.arc_length(points), np.cumsum([len(curve) for curve in curves])
        members = {
            kept[entry // 2]: along[[end - len(curve), end - 1]][:: -1 if entry % 2 else 1].tolist()
            for entry, curve, end in zip(entries, curves, after, strict=True)
        }
        strands.append(Strand(int(classes[entries[0] // 2]), points, members))
    return strands


@dataclass(frozen=True, eq=False)
class Stations:
    """The stations of some strands. Each is the middle of a piece of line `steps` metres long."""

    strands: Sequence[Strand]
    strand_of: Int[np.ndarray, "n"]
    classes: Int[np.ndarray, "n"]
    along: Float[np.ndarray, "n"]
    steps: Float[np.ndarray, "n"]
    xy: Float[np.ndarray, "n 2"]
    tangents: Float[np.ndarray, "n 2"]

    @classmethod
    def of(cls, strands: Sequence[Strand]) -> "Stations":
        # The strands are measured as one line, with a jump from each to the next.
        points = np.concatenate([np.zeros((1, 2)), *(strand.points for strand in strands)])
        sizes = np.array([len(strand.points) for strand in strands], int)
        first, last = np.cumsum(sizes) - sizes + 1, np.cumsum(sizes)
        hops = np.r_[0, np.hypot(*np.diff(points, axis=0).T)]
        hops[first] = SPACING
        along = np.cumsum(hops)
        lengths = along[last] - along[first]
        counts = np.maximum(np.ceil(lengths / SPACING - 1e-6), 1).astype(int)
        strand_of, rank = ragged_range(counts)
        steps = (lengths / counts)[strand_of]
        marks = along[first][strand_of] + (rank + np.array([[0], [0.5], [1]])) * steps
        before, xy, after = np.stack([np.interp(marks, along, axis) for axis in points.T], axis=-1)
        classes = np.array([strand.class_index for strand in strands], int)[strand_of]
        return cls(strands, strand_of, classes, (rank + 0.5) * steps, steps, xy, unit(after - before))

    @cached_property
    def offsets(self) -> Int[np.ndarray, "_strands"]:
        """Strand i owns the stations from `offsets[i]` to `offsets[i + 1]`."""
        return np.searchsorted(self.strand_of, np.arange(len(self.strands) + 1))

    @cached_property
    def keys(self) -> Float[np.ndarray, "n 3"]:
        return keyed(self.xy, self.classes)

    def whole(self, run: slice) -> slice:
        """All the stations of the strand that `run` lies on."""
        strand = self.strand_of[run.start]
        return slice(*self.offsets[strand : strand + 2].tolist())

    def extent(self, run: slice) -> tuple[Strand, float, float]:
        """The strand that a run of stations lies on, and the metres along it at which it starts and stops."""
        half = self.steps[run.start] / 2
        strand = self.strands[self.strand_of[run.start]]
        return strand, float(self.along[run.start] - half), float(self.along[run.stop - 1] + half)


def section(points: Points, start: float, stop: float) -> Float[np.ndarray, "_m 2"]:
    """The part of a line between two distances along it. The vertices between them stay exactly as given."""
    along = polyline.arc_length(points)
    inner = (along > start - 1e-6) & (along < stop + 1e-6)
    ends = polyline.interpolate(points, np.array([start, stop]))
    new = [not (np.abs(along - at) <= 1e-6).any() for at in (start, stop)]
    return np.concatenate([ends[: int(new[0])], points[inner], ends[2 - int(new[1]) :]])


def subdivided(points: Points) -> Float[np.ndarray, "_m 2"]:
    """The same line, with vertices added so that none are further apart than stations are."""
    return shapely.get_coordinates(shapely.segmentize(shapely.LineString(points), SPACING))


def simplified(points: Points) -> Float[np.ndarray, "_m 2"]:
    """The same line, to within a centimetre, without the vertices that it does not need."""
    return shapely.get_coordinates(shapely.LineString(points).simplify(_SIMPLIFY))
