"""Follows the ridges of the lane probability, bridges their gaps, and gives each lane a direction."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import scipy
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from csmap_jax.config.lane_graph import LaneGraphSettings
from csmap_jax.geometry.chains import match_ends, runs, walk
from csmap_jax.geometry.polyline import arc_length, length, resample, tangents
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.lane_graph.curves import Curves, connect, pose_at
from csmap_jax.lane_graph.field import LaneField, Probe
from csmap_jax.lane_graph.network import Edge

# A point about every metre: x, y, the probability of a lane, and the log-odds that it runs this way.
Strand = Float[np.ndarray, "_ 4"]

_STEP = 2.0  # Metres.
_MIN_STEPS = 3
_MIN_SPACING = 2.3  # Metres between the middles of two lanes.
_PARALLEL = 0.8  # The |cosine| above which two lanes compete for space, and do not cross.
_SMOOTHING = 9  # Steps in the smoothing window.
_REVERSAL = 40.0  # The log-odds, summed over metres, that it takes to split a strand into two directions.


def trace_lanes(field: LaneField, kerbs: Curves, settings: LaneGraphSettings) -> list[Edge]:
    """Directed lanes that are not yet connected. They may run through junctions."""
    taken, strands = _Occupancy(), []
    for xy, heading in zip(*field.peaks(settings.start_probability), strict=True):
        if (
            taken.holds(xy, heading)
            or (seed := field.probe(xy, heading)).probability < settings.start_probability
        ):
            continue
        ahead = _follow(field, seed, taken, settings.keep_probability)
        behind = _follow(field, seed._replace(heading=-seed.heading), taken, settings.keep_probability, 1)
        probes = [p._replace(forward=1 - p.forward) for p in behind[::-1]] + ahead
        if len(probes) >= _MIN_STEPS:
            strands.append(_strand(probes))
        else:
            taken.release(probes)
    return [
        edge for strand in _bridged(strands, kerbs, taken, settings.max_gap) for edge in _directed(strand)
    ]


class _Occupancy:
    """The places and headings of the lanes so far, in a grid."""

    def __init__(self) -> None:
        self._cells: defaultdict[tuple[float, float], list[tuple[float, ...]]] = defaultdict(list)

    def add(self, xy: np.ndarray, heading: np.ndarray) -> None:
        self._cells[xy[0] // 6, xy[1] // 6].append((*xy.tolist(), *heading.tolist()))

    def release(self, probes: Sequence[Probe]) -> None:
        for probe in probes:
            self._cells[probe.xy[0] // 6, probe.xy[1] // 6].remove((*probe.xy, *probe.heading))

    def holds(self, xy: np.ndarray, heading: np.ndarray) -> bool:
        (x, y), (cos, sin) = xy.tolist(), heading.tolist()
        for cell in itertools.product(((x - 3) // 6, (x + 3) // 6), ((y - 3) // 6, (y + 3) // 6)):
            for u, v, other_cos, other_sin in self._cells.get(cell, ()):
                ahead, aside = (u - x) * cos + (v - y) * sin, (v - y) * cos - (u - x) * sin
                abreast = abs(ahead) < 0.6 * _STEP and abs(aside) < _MIN_SPACING
                if abreast and abs(cos * other_cos + sin * other_sin) > _PARALLEL:
                    return True
        return False


def _follow(field: LaneField, probe: Probe, taken: _Occupancy, least: float, skip: int = 0) -> list[Probe]:
    """Steps along the ridge from `probe` until it fades or meets a lane. `skip` leaves the start out."""
    probes: list[Probe] = []
    if skip:
        probe = field.probe(probe.xy + _STEP * probe.heading, probe.heading)
    while probe.probability >= least and not taken.holds(probe.xy, probe.heading):
        probes.append(probe)
        taken.add(probe.xy, probe.heading)
        probe = field.probe(probe.xy + _STEP * probe.heading, probe.heading)
    return probes


def _strand(probes: Sequence[Probe]) -> Strand:
    xy = np.array([probe.xy for probe in probes])
    window = min(_SMOOTHING, len(xy) - 1 + len(xy) % 2)
    xy = scipy.signal.savgol_filter(xy, window, 2 if window > 5 else 1, axis=0)
    forward = np.clip([probe.forward for probe in probes], 0.002, 0.998)
    probability = np.array([probe.probability for probe in probes])
    even = resample(xy, 1.0)
    values = probability, probability * np.log(forward / (1 - forward))
    return np.column_stack([even, *(np.interp(arc_length(even), arc_length(xy), v) for v in values)])


def _reversed(strand: Strand) -> Strand:
    return strand[::-1] * np.array([1, 1, 1, -1])


def _bridged(strands: Sequence[Strand], kerbs: Curves, taken: _Occupancy, max_gap: float) -> Iterator[Strand]:
    """Joins ends that face each other over free road, the best aligned first."""
    if not strands:
        return
    outward = [part for strand in strands for part in (_reversed(strand), strand)]
    tips = np.array([pose_at(part[:, :2], -1, baseline=8) for part in outward])
    leaving = np.tanh([part[-30:, 3].sum() / _REVERSAL for part in outward])
    pairs = KDTree(tips[:, :2]).query_pairs(max_gap, output_type="ndarray")
    a, b = pairs.T
    step, axis = tips[b, :2] - tips[a, :2], unit(tips[a, 2:] - tips[b, 2:])
    ahead, aside = (step * axis).sum(axis=1), np.abs(cross(axis, step))
    facing = -(tips[a, 2:] * tips[b, 2:]).sum(axis=1)
    head_on = np.maximum(leaving[a] * leaving[b], 0)
    usable = (ahead > 0.5) & (aside < 1.5 + 0.05 * ahead) & (facing > 0.85) & (head_on < 0.5)

    def bridge(first: int, second: int) -> np.ndarray:
        return connect(tips[first], tips[second] * np.array([1, 1, -1, -1]))

    for number in np.flatnonzero(usable):
        curve = bridge(*pairs[number])
        crowded = sum(map(taken.holds, curve[2:-2], tangents(curve)[2:-2]))
        usable[number] = crowded <= 2 and kerbs.free_length(curve) == np.inf
    cost = ahead + 10 * aside + 50 * (1 - facing) + 20 * head_on
    for entries, closed in walk(match_ends(pairs[usable], cost[usable], len(tips))):
        parts = []
        for entry, following in itertools.zip_longest(entries, entries[1:] + entries[:closed]):
            parts.append(outward[entry ^ 1])
            if following is not None:
                parts.append(np.pad(bridge(entry ^ 1, following)[1:-1], ((0, 0), (0, 2))))
        yield np.concatenate(parts + [parts[0][:1]] * closed)


def _directed(strand: Strand) -> Iterator[Edge]:
    forward = _best_directions(strand[:, 3])
    parts = [strand[run] for run in runs(forward)] + [_reversed(strand[run]) for run in runs(~forward)]
    for part in parts:
        if length(part[:, :2]) >= _STEP:
            direction = 1 / (1 + np.exp(-part[:, 3].sum() / np.sqrt(len(part)) / 4))
            yield Edge(resample(part[:, :2], 1.0), confidence=float(min(part[:, 2].mean(), 1) * direction))


def _best_directions(log_odds: Float[np.ndarray, "n"]) -> Bool[np.ndarray, "n"]:
    """Viterbi over two states. `lead` is how much better the best path is if it ends forward."""
    leads = list(itertools.accumulate(log_odds, lambda lead, x: max(-_REVERSAL, min(lead, _REVERSAL)) + x))
    forward = [leads[-1] > 0]
    for lead in leads[-2::-1]:
        forward.append(lead > 0 if abs(lead) > _REVERSAL else forward[-1])
    return np.array(forward[::-1])
