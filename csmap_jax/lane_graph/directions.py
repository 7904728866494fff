"""Decides the directions of all lanes together, by belief propagation in a pairwise Markov random field."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import binary_closing
from scipy.spatial import KDTree
from scipy.special import expit

from csmap_jax.geometry.chains import match_ends, runs
from csmap_jax.geometry.polyline import length
from csmap_jax.lane_graph.curves import TURNED, Curves, Poses, offsets, pose_at, poses_along
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.junctions import Junctions
from csmap_jax.lane_graph.network import MAX_SPACING
from csmap_jax.lane_graph.tracing import Strand

# Two lanes, and the log-potential of each pair of their directions. Index 0 is backward and 1 is forward.
Factor = tuple[int, int, Float[np.ndarray, "2 2"]]

_IN_LANE = 1.0  # Metres from its middle within which a vehicle shows a lane's direction.
_DRIVEN = 0.3  # Log-odds for each metre that a mapping vehicle drove.
_SEEN, _SEEN_LENGTH = 5.5, 8.0  # Log-odds for each other vehicle that was tracked along it for these metres.
_MOST_FROM_LINES = 3.0  # Log-odds. The cross-sections of one street repeat each other's errors.
_IN_LINE = 2.5  # Log-odds that a lane keeps its direction across a junction or a gap.
_WRONG_SIDE = 6.0  # Log-odds against oncoming traffic on a lane's kerb side.
_FACING = 45.0  # Metres between two ends that are in line.
_HEAD_ON = 20.0  # Metres within which two lanes may not end at each other, outside junctions.
_ABREAST = 8  # Metres over which neighbours must run side by side.
_BRIDGE = 5  # Metres. The two sides of a longer gap in a strand may be different lanes.
_TOSS_UP = 0.6  # Log-odds. Lanes whose direction is less sure were mostly not there at all.
_ROUNDS = 40


def directed_lanes(
    strands: Sequence[Strand], density: Density, junctions: Junctions, keeps_left: bool
) -> Iterator[Strand]:
    """The strands in their likelier directions. A bridge stays if it joins parts that run the same way.

    Each gets two columns in place of its log-odds: the probability of its direction, and that probability by
    the traffic and the rules of the road alone.
    """
    spans = [
        runs(binary_closing(np.pad(s[:, 3] > 0, _BRIDGE), np.ones(_BRIDGE))[_BRIDGE:-_BRIDGE])
        for s in strands
    ]
    spans = [[run for run in some if run.stop - run.start > 2] for some in spans]
    parts = [strand[run] for strand, some in zip(strands, spans, strict=True) for run in some]
    decided = iter(_decided(parts, density, junctions, keeps_left))
    for strand, some in zip(strands, spans, strict=True):
        table = np.full((len(strand), 3), np.nan)
        for run in some:
            table[run] = next(decided)
        for gap in runs(np.isnan(table[:, 0])):
            sides = table[[n for n in (gap.start - 1, gap.stop) if 0 <= n < len(table)]]
            table[gap] = sides.min(axis=0) if len(set(sides[:, 0])) == 1 else 0
        for way in (1, -1):
            lane = np.column_stack([strand[:, :4], table[:, 1:]])
            yield from (lane[run][::way] for run in runs(table[:, 0] == way) if run.stop - run.start > 2)


def _decided(
    lanes: Sequence[Strand], density: Density, junctions: Junctions, keeps_left: bool
) -> Iterator[np.ndarray]:
    """For each lane's points: the direction, or 0 if it meets traffic head-on, and the probabilities."""
    poses, flow = [poses_along(lane) for lane in lanes], density.flow
    driven, seen = (
        [np.array([density.passing(p * way, _IN_LANE, values) for way in (TURNED, 1)]) for p in poses]
        for values in (flow.own, flow.metres - flow.own)
    )
    by_traffic = np.array([np.diff(_witnessed(*both))[0] for both in zip(driven, seen, strict=True)])
    by_lines = np.array([lane[:, 4].sum() / np.sqrt(len(lane)) / 4 for lane in lanes])
    in_line, touching = _in_line(lanes, junctions)
    abreast = _side_by_side(lanes, poses, junctions.kerbs, keeps_left)
    odds = beliefs(by_traffic + _MOST_FROM_LINES * np.tanh(by_lines / _MOST_FROM_LINES), in_line + abreast)
    shown, forward = beliefs(by_traffic, abreast), (odds > 0).astype(int)
    clashes = [(a, b) for a, b, table in touching if table[forward[a], forward[b]] < 0]
    dropped = {min(pair, key=lambda n: abs(odds[n])) for pair in clashes}
    for number, way in enumerate(2 * forward - 1):
        against, along = (driven[number] + seen[number] / 2)[::way] > 0.6
        kept = along | (
            number not in dropped and abs(odds[number]) > _TOSS_UP and (against & ~along).sum() <= _ABREAST
        )
        yield kept[:, None] * np.r_[way, expit(way * np.array([odds[number], shown[number]]))]


def _witnessed(driven: Float[np.ndarray, "2 n"], seen: Float[np.ndarray, "2 n"]) -> Float[np.ndarray, "2"]:
    """The log-likelihood of each direction, from the mapping vehicles and the others at each point."""
    vehicles = np.maximum(seen.max(axis=1), 1)
    return _DRIVEN * driven.sum(axis=1) + _SEEN * vehicles * np.tanh(
        seen.sum(axis=1) / vehicles / _SEEN_LENGTH
    )


def _in_line(lanes: Sequence[Strand], junctions: Junctions) -> tuple[list[Factor], list[Factor]]:
    """Of two ends that face each other, one leads into the other. Also returns those where it must."""
    tips = np.reshape([pose_at(part, -1, 8) for lane in lanes for part in (lane[::-1], lane)], (-1, 5))
    pairs = KDTree(tips[:, :2]).query_pairs(_FACING, output_type="ndarray")
    ahead, aside, cosine = offsets(*tips[pairs.T])
    usable = (ahead > -2) & (np.abs(aside) < 1.7) & (cosine < -0.85) & (pairs[:, 0] // 2 != pairs[:, 1] // 2)
    factors, touching = [], []
    partners = match_ends(pairs[usable], (ahead + 10 * np.abs(aside))[usable], len(tips))
    for a, b in enumerate(partners.tolist()):
        between = np.linspace(tips[a, :3], tips[b, :3], 10)
        if b > a and junctions.kerbs.free_length(between) == np.inf:
            factors.append((a // 2, b // 2, -_IN_LINE * (np.eye(2) if a % 2 == b % 2 else 1 - np.eye(2))))
            if length(between) < _HEAD_ON and junctions.at(between).max() < 0:
                touching.append(factors[-1])
    return factors, touching


def _side_by_side(
    lanes: Sequence[Strand], poses: Sequence[Poses], kerbs: Curves, keeps_left: bool
) -> list[Factor]:
    """Neighbours with no kerb between them run the same way, or pass each other on the driver's side."""
    others, factors = Curves(lanes), []
    for number, own in enumerate(poses):
        hits = others.beside(own, MAX_SPACING, 0.95)
        point, side = np.nonzero(
            (hits.curve > number) & (hits.distance < kerbs.beside(own, MAX_SPACING).distance)
        )
        found = zip(hits.curve[point, side], side, hits.cosine[point, side] > 0, strict=True)
        for (other, on_right, aligned), metres in Counter(found).items():
            table, kerb_side = np.zeros((2, 2)), int(on_right != keeps_left)
            table[kerb_side, 1 - kerb_side] = -_WRONG_SIDE
            factors += [(number, int(other), table if aligned else table[:, ::-1])] * (metres >= _ABREAST)
    return factors


def beliefs(evidence: Float[np.ndarray, "n"], factors: Sequence[Factor]) -> Float[np.ndarray, "n"]:
    """The log-odds that each lane runs forward, by damped loopy belief propagation."""
    ends: Int[np.ndarray, "2 m"] = np.array([factor[:2] for factor in factors], int).reshape(-1, 2).T
    tables = np.reshape([factor[2] for factor in factors], (-1, 2, 2))
    tables, messages, odds = np.stack([tables, tables.swapaxes(1, 2)]), np.zeros(ends.shape), evidence
    for _ in range(_ROUNDS):
        # Message 0 goes to a factor's first lane, from its second.
        sent = np.logaddexp(tables[..., 0], tables[..., 1] + (odds[ends] - messages)[::-1, :, None])
        messages = (messages + sent[..., 1] - sent[..., 0]) / 2
        odds = evidence + np.bincount(ends.ravel(), messages.ravel(), len(evidence))
    return odds
