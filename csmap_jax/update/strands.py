"""Strands, which are lines of one class that continue each other, and the stretches of them that changed."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.geometry import chains, levels, polyline
from csmap_jax.geometry.lanes import line_of
from csmap_jax.geometry.neighbours import near_pairs, places_of
from csmap_jax.geometry.ragged import equal_runs, ragged_range
from csmap_jax.records import MapLine, Schema
from csmap_jax.records.changes import Span
from csmap_jax.vector.stations import Stations

SAME_POINT = 0.05  # metres within which two lines' ends meet
NEVER = 1e6  # the cost of what is not allowed
AT_END = 1.0  # that of starting or stopping where a line does


class Strands(Stations):
    """Surveys cut their lines at arbitrary places, so changes are looked for along whole strands.

    Attributes:
        lines: By index. Those of a class that the schema lacks get no stations.
        line_of: The index of each station's line.
        backward: Whether the stations run against that line.
        spans: The metres of its line that each station stands for, and `steps` their lengths.
        strands: The stations of each strand.
        closed: Whether a station's strand is a ring.
        outline: Whether its class is one of rings, such as crossings.
        tips: The stations at the strands' free ends, and `outward` the directions in which those point.
    """

    def __init__(self, lines: Mapping[int, MapLine], schema: Schema):
        kept = [
            i for i, line in lines.items() if line.class_name in schema.names and np.ptp(line.points, 0).any()
        ]
        strands = _strands([lines[index] for index in kept], schema)
        order, backward = np.divmod(np.array([end for ends, _ in strands for end in ends], int), 2)
        indices = np.array(kept, int)[order]
        steps = zip(map(lines.__getitem__, indices), 1 - 2 * backward, strict=True)
        turned = [line_of(line.class_name, line.xyz[::step]) for line, step in steps]
        super().__init__(turned, schema)

        part, rank = ragged_range(counts := np.diff(self.offsets))
        self.lines, self.line_of, self.backward = lines, indices[part], backward[part] > 0
        shares = (np.c_[rank - 0.5, rank + 0.5] / (counts[part, None] - 1)).clip(0, 1)
        lengths = np.array([polyline.length(line.points) for line in turned])
        self.spans = np.abs(backward[part, None] - shares) * lengths[part, None]
        self.steps = np.ptp(self.spans, axis=1)
        self.outline = (np.array(schema.kinds) != "line")[self.classes]

        strand_of = ragged_range(np.array([len(ends) for ends, _ in strands], int))[0][part]
        self.strands = equal_runs(strand_of)
        self.closed = np.array([closed for _, closed in strands], bool)[strand_of]
        ends = np.array(
            [(own.start, own.stop - 1) for own in self.strands if not self.closed[own.start]], int
        )
        self.tips = ends.ravel()
        self.outward = self.tangents[self.tips] * np.resize([-1, 1], (len(self.tips), 1))

    @property
    def xy(self) -> Float[np.ndarray, "_n 2"]:
        return self.points[:, :2]

    def around(self, other: "Strands", rows: slice | np.ndarray, reach: float) -> np.ndarray:
        """Pairs on one level and of one class: a rank among the `rows` of `other`, and a station near it."""
        rank, near = near_pairs(places := other.places[rows], self.tree, reach)
        return np.stack([rank, near])[:, ~levels.apart(places[rank, 3] - self.points[near, 2])]

    def span(self, run: slice) -> Span:
        """The metres along its one line between which a run lies."""
        return float(self.spans[run].min()), float(self.spans[run].max())


class Stretch(NamedTuple):
    """A run of stations, and the way in which it changed."""

    run: slice
    option: int
    gain: Float[np.ndarray, "n"]  # each station's log-odds
    cost: float  # of its two ends


def best_stretches(
    gain: Float[np.ndarray, "n options"], ends: Float[np.ndarray, "2 n options"]
) -> list[Stretch]:
    """The runs that maximise their `gain` less the costs of their ends, by Viterbi decoding.

    Each station stays as it is, which gains nothing, or takes one of the options. A run pays `ends[0]` at its
    first station, and `ends[1]` at its last unless another run follows at once. All are log-odds.
    """
    inside, began = np.full(gain.shape[1], -np.inf), np.zeros(gain.shape[1], int)
    outside, closed = 0.0, (0, 0, 0)  # the best total with no run open, and its last run: start, stop, option
    before = []  # for each station, the run that precedes one which starts there
    for station, (own, opening, closing) in enumerate(zip(gain, *ends, strict=True)):
        option = int(inside.argmax())
        before.append((int(began[option]), station, option) if inside[option] > outside else closed)
        fresh = max(inside[option], outside) - opening
        began[fresh > inside] = station
        inside = np.maximum(inside, fresh) + own
        if (totals := inside - closing).max() > outside:
            option = int(totals.argmax())
            outside, closed = totals[option], (int(began[option]), station + 1, option)
    found, (start, stop, option), following = [], closed, -1
    while stop:
        cost = ends[0, start, option] + ends[1, stop - 1, option] * (stop != following)
        found.append(Stretch(slice(start, stop), option, gain[start:stop, option], float(cost)))
        following, (start, stop, option) = start, before[start]
    return found[::-1]


def within(outer: slice, inner: slice) -> slice:
    """`array[outer][inner]` as one slice."""
    return slice(int(outer.start + inner.start), int(outer.start + inner.stop))


def _strands(lines: Sequence[MapLine], schema: Schema) -> list[tuple[list[int], bool]]:
    """As `chains.walk` gives them."""
    classes = np.array([schema.index(line.class_name) for line in lines], int)
    ends = places_of(np.reshape([line.xyz[[0, -1]] for line in lines], (-1, 3)), classes.repeat(2))
    pairs = KDTree(ends[:, :3]).query_pairs(SAME_POINT, output_type="ndarray")
    pairs = pairs[~levels.apart(np.subtract(*ends[pairs.T, 3]))]
    # Where three or more ends meet, none continues another.
    pairs = pairs[(np.bincount(pairs.ravel(), minlength=len(ends))[pairs] == 1).all(axis=1)]
    return list(chains.walk(chains.match_ends(pairs, np.zeros(len(pairs)), len(ends))))
