"""Stations: points a metre apart along lines, at which evidence is counted and decisions are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import chains, levels, polyline
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import MapLine, Schema

SPACING = 1.0  # metres between stations, at most
SAME_POINT = 0.05  # metres within which two lines' ends meet
_CLASS_GAP = 1e3  # metres between the classes on a third axis, so that one search tree serves them all
_CANDIDATES = 8  # nearest places among which one on the same level is looked for

Places = Float[np.ndarray, "_n 4"]  # x, y, the class on its own axis, and the height or NaN


def places_of(points: Float[np.ndarray, "n 3"], classes: Int[np.ndarray, "n"]) -> Places:
    return np.c_[points[:, :2], classes * _CLASS_GAP, points[:, 2]]


def nearest(places: Places, among: Places, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest place of the same class and level, and its index. Else infinity and -1."""
    count = _CANDIDATES if np.isfinite(places[:, 3]).any() and np.isfinite(among[:, 3]).any() else 1
    distance, index = KDTree(among[:, :3]).query(
        places[:, :3], range(1, count + 1), distance_upper_bound=reach
    )
    distance[levels.apart(np.r_[among[:, 3], np.nan][index] - places[:, 3:])] = np.inf
    best = np.arange(len(places)), distance.argmin(axis=1)
    return distance[best], np.where(np.isfinite(distance[best]), index[best], -1)


def section(points: Chain, start: float, stop: float) -> Chain:
    """The part of a line between two distances along it. The vertices between them stay exactly as given."""
    along = polyline.arc_length(points)
    inner = (along > start - 1e-6) & (along < stop + 1e-6)
    ends = polyline.interpolate(points, np.array([start, stop]))
    new = [not (np.abs(along - at) <= 1e-6).any() for at in (start, stop)]
    return np.concatenate([ends[: int(new[0])], points[inner], ends[2 - int(new[1]) :]])


class Tips(NamedTuple):
    """The free ends of strands. A change that joins one is likelier, and can be placed exactly."""

    places: Places
    outward: Float[np.ndarray, "_n 2"]

    def facing(
        self, place: Float[np.ndarray, "4"], outward: Float[np.ndarray, "2"], reach: float
    ) -> np.ndarray:
        """The indices of those within `reach` of a line's end that could continue it."""
        step = self.places - place[None]
        near = (np.linalg.norm(step[:, :3], axis=1) <= reach) & ~levels.apart(step[:, 3])
        return np.flatnonzero(near & (self.outward @ outward < 0.3))


@dataclass(frozen=True, eq=False)
class Stations:
    """The stations of some lines. Surveys cut lines at arbitrary places, so those of one class that continue
    each other form a strand, and the stations are in order along each strand."""

    lines: Mapping[int, MapLine]  # by index
    line_of: Int[np.ndarray, "n"]
    strand_of: Int[np.ndarray, "n"]
    classes: Int[np.ndarray, "n"]
    spans: Float[np.ndarray, "n 2"]  # where each starts and stops along its line, which may run backwards
    edges: Float[np.ndarray, "n 2 3"]  # the points at which it starts and stops
    outline: Bool[np.ndarray, "n"]  # whether its class is one of rings, such as crossings
    places: Places

    @classmethod
    def of(cls, lines: Mapping[int, MapLine], schema: Schema) -> "Stations":
        """Lines of a class that `schema` lacks have none."""
        kept = [i for i, x in lines.items() if x.class_name in schema.names and np.ptp(x.points, 0).any()]
        classes = np.array([schema.index(lines[index].class_name) for index in kept], int)
        curves = [lines[index].xyz for index in kept]
        strands = _strands(curves, classes)
        order, backward = np.divmod(np.array([entry for strand in strands for entry in strand], int), 2)
        curves = [curves[index][:: -1 if flip else 1] for index, flip in zip(order, backward, strict=True)]
        points, offsets = polyline.resample_each(
            np.concatenate([np.zeros((0, 3)), *curves]), np.cumsum([0, *map(len, curves)]), SPACING
        )
        curve, rank = ragged_range(counts := np.diff(offsets) - 1)
        shares = np.abs(backward[curve, None] - np.c_[rank, rank + 1] / counts[curve, None])
        edges, classes = points[(offsets[curve] + rank)[:, None] + [[0, 1]]], classes[order[curve]]
        return cls(
            lines,
            line_of=np.array(kept, int)[order[curve]],
            strand_of=ragged_range(np.array([len(strand) for strand in strands], int))[0][curve],
            classes=classes,
            spans=shares * np.array([polyline.length(one) for one in curves])[curve, None],
            edges=edges,
            outline=(np.array(schema.kinds) != "line")[classes],
            places=places_of(edges.mean(axis=1), classes),
        )

    def __len__(self) -> int:
        return len(self.classes)

    @property
    def xy(self) -> Float[np.ndarray, "_n 2"]:
        return self.places[:, :2]

    @cached_property
    def steps(self) -> Float[np.ndarray, "_n"]:
        """The metres of line that each station stands for."""
        return np.abs(self.spans[:, 1] - self.spans[:, 0])

    @cached_property
    def tangents(self) -> Float[np.ndarray, "_n 2"]:
        return unit(self.edges[:, 1, :2] - self.edges[:, 0, :2])

    @cached_property
    def strands(self) -> list[slice]:
        return _equal_runs(self.strand_of)

    @cached_property
    def closed(self) -> Bool[np.ndarray, "_n"]:
        """Whether each station's strand is a ring."""
        gaps = [self.edges[own.start, 0, :2] - self.edges[own.stop - 1, 1, :2] for own in self.strands]
        return (np.hypot(*np.reshape(gaps, (-1, 2)).T) <= SAME_POINT)[self.strand_of]

    @cached_property
    def tips(self) -> Tips:
        free = [own for own in self.strands if not self.closed[own.start]]
        outermost, side = (
            np.array([(own.start, own.stop - 1) for own in free], int).ravel(),
            np.arange(2 * len(free)) % 2,
        )
        outward = self.tangents[outermost] * (2 * side[:, None] - 1)
        return Tips(places_of(self.edges[outermost, side], self.classes[outermost]), outward)

    def strand(self, run: slice) -> slice:
        """All the stations of the strand that `run` lies on."""
        return self.strands[self.strand_of[run.start]]

    def by_line(self, run: slice) -> list[slice]:
        """A run of stations, cut where one line ends and the next begins."""
        return [slice(run.start + own.start, run.start + own.stop) for own in _equal_runs(self.line_of[run])]

    def span(self, run: slice) -> tuple[float, float]:
        """The metres along its one line between which a run lies."""
        return float(self.spans[run].min()), float(self.spans[run].max())


def _strands(curves: Sequence[np.ndarray], classes: np.ndarray) -> list[list[int]]:
    """For each strand, the ends by which it enters its curves. Curve i has the ends 2i and 2i + 1."""
    ends = places_of(np.reshape([curve[[0, -1]] for curve in curves], (-1, 3)), classes.repeat(2))
    pairs = KDTree(ends[:, :3]).query_pairs(SAME_POINT, output_type="ndarray")
    pairs = pairs[~levels.apart(np.subtract(*ends[pairs.T, 3]))]
    # Where three or more ends meet, none continues another.
    pairs = pairs[(np.bincount(pairs.ravel(), minlength=len(ends))[pairs] == 1).all(axis=1)]
    return [entries for entries, _ in chains.walk(chains.match_ends(pairs, np.zeros(len(pairs)), len(ends)))]


def _equal_runs(labels: Int[np.ndarray, "n"]) -> list[slice]:
    return [
        slice(*pair) for pair in pairwise(np.flatnonzero(np.diff(labels, prepend=-1, append=-1)).tolist())
    ]
