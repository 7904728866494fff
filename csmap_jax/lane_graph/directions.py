"""Decides the directions of all lanes together, by belief propagation in a pairwise Markov random field."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import expit

from csmap_jax.geometry.chains import is_ring, match_ends, runs
from csmap_jax.geometry.polyline import Chain, length
from csmap_jax.lane_graph.curves import PARALLEL, TURNED, Curves, connect, offsets, pose_at, poses_along
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.junctions import Junctions
from csmap_jax.lane_graph.network import MAX_SPACING, Edge, fused
from csmap_jax.lane_graph.tracing import MIN_SPACING, Strand

# Two lanes, and the log-potential of each pair of their directions. Index 0 is backward and 1 is forward.
Factor = tuple[int, int, Float[np.ndarray, "2 2"]]

_IN_LANE = 1.0  # Metres from its middle within which a vehicle shows a lane's direction.
_DRIVEN = 0.3  # Log-odds for each metre that a mapping vehicle drove.
_SEEN, _SEEN_LENGTH = 5.5, 8.0  # Log-odds for each other vehicle that was tracked along it for these metres.
_MOST_FROM_LINES = 3.0  # Log-odds. The cross-sections of one street repeat each other's errors.
_IN_LINE = 2.5  # Log-odds that a lane keeps its direction across a junction or a gap.
_ONE_LANE, _SHORT_GAP = 8.0, 7.0  # The same across a gap of under these metres.
_WRONG_SIDE = 6.0  # Log-odds against oncoming traffic on a lane's kerb side.
_FACING = 45.0  # Metres between two ends that are in line.
_HEAD_ON = 20.0  # Metres within which two lanes may not end at each other, outside junctions.
_ABREAST = 8  # Metres over which neighbours must run side by side.
_TOSS_UP = 0.6  # Log-odds. Lanes whose direction is less sure were mostly not there at all.
_ROUNDS = 40


def directed_lanes(
    lanes: Sequence[Strand], density: Density, junctions: Junctions, keeps_left: bool
) -> Iterator[Strand]:
    """The lanes in their likelier directions, less the undriven parts of those that meet traffic head-on.

    Each gets two columns in place of its log-odds: the probability of its direction, and that probability by
    the traffic and the rules of the road alone.
    """
    poses, flow = [poses_along(lane) for lane in lanes], density.flow
    driven, seen = (
        [np.array([density.passing(p * way, _IN_LANE, values) for way in (TURNED, 1)]) for p in poses]
        for values in (flow.own, flow.metres - flow.own)
    )
    by_traffic = np.array([np.diff(_witnessed(*both))[0] for both in zip(driven, seen, strict=True)])
    by_lines = np.array([lane[:, 4].sum() / np.sqrt(len(lane)) / 4 for lane in lanes])
    gaps = list(_gaps(lanes, junctions.kerbs))
    in_line = [_in_line(*gap) for gap in gaps]
    unbroken = [factor for factor in in_line if factor[2].min() < -_IN_LINE]
    abreast = _side_by_side(lanes, junctions.kerbs, keeps_left)
    odds = beliefs(by_traffic + _MOST_FROM_LINES * np.tanh(by_lines / _MOST_FROM_LINES), in_line + abreast)
    shown, forward = beliefs(by_traffic, unbroken + abreast), (odds > 0).astype(int)
    clashes = [
        (a, b)
        for (a, b, table), (*_, curve) in zip(in_line, gaps, strict=True)
        if table[forward[a], forward[b]] < 0 and length(curve) < _HEAD_ON and junctions.at(curve).max() < 0
    ]
    dropped = {min(pair, key=lambda n: abs(odds[n])) for pair in clashes}
    for number, way in enumerate(2 * forward - 1):
        against, along = (driven[number] + seen[number] / 2)[::way] > 0.6
        sure = number not in dropped and abs(odds[number]) > _TOSS_UP and (against & ~along).sum() <= _ABREAST
        lane = np.pad(lanes[number], ((0, 0), (0, 1)))
        lane[:, 4:] = expit(way * odds[number]), expit(way * shown[number])
        yield from (lane[run][::way] for run in runs(along | sure) if run.stop - run.start > 2)


def bridged(lanes: Sequence[Strand], junctions: Junctions) -> list[Strand]:
    """Joins each directed lane to the next in line, outside junctions. No line supports a bridge."""
    others, edges = Curves(lanes), [Edge(lane) for lane in lanes]
    for a, b, curve in _gaps(lanes, junctions.kerbs):
        crowded = (others.beside(poses_along(curve)[2:-2], MIN_SPACING, PARALLEL).curve >= 0).any(axis=1)
        if a % 2 != b % 2 and crowded.sum() <= 2 and junctions.at(curve).max() < 0:
            least = np.minimum(lanes[a // 2][0, 3:], lanes[b // 2][0, 3:]) * [0, 1, 1]
            edges.append(Edge(np.hstack([curve, np.tile(least, (len(curve), 1))])[:: 1 if a % 2 else -1]))
    return [edge.points for edge in fused(edges)]


def _witnessed(driven: Float[np.ndarray, "2 n"], seen: Float[np.ndarray, "2 n"]) -> Float[np.ndarray, "2"]:
    """The log-likelihood of each direction, from the mapping vehicles and the others at each point."""
    vehicles = np.maximum(seen.max(axis=1), 1)
    covered = np.tanh(seen.sum(axis=1) / vehicles / _SEEN_LENGTH)
    return _DRIVEN * driven.sum(axis=1) + _SEEN * vehicles * covered


def _gaps(lanes: Sequence[Strand], kerbs: Curves) -> Iterator[tuple[int, int, Chain]]:
    """Ends that face each other over free road, and the curve between them. Lane i has ends 2i and 2i + 1."""
    tips = np.reshape([pose_at(part, -1, 8) for lane in lanes for part in (lane[::-1], lane)], (-1, 5))
    pairs = KDTree(tips[:, :2]).query_pairs(_FACING, output_type="ndarray")
    ahead, aside, cosine = offsets(*tips[pairs.T])
    usable = (ahead > 0.5) & (np.abs(aside) < 1.5 + 0.05 * ahead) & (cosine < -0.85)
    usable &= ~np.repeat([is_ring(lane) for lane in lanes], 2).astype(bool)[pairs].any(axis=1)
    cost = ahead + 10 * np.abs(aside) + 50 * (1 + cosine)
    for a, b in enumerate(match_ends(pairs[usable], cost[usable], len(tips)).tolist()):
        if b > a and kerbs.free_length(curve := connect(tips[a], tips[b] * TURNED)) == np.inf:
            yield a, b, curve


def _in_line(a: int, b: int, curve: Chain) -> Factor:
    """Of two ends that face each other, one leads into the other."""
    table = -(_ONE_LANE if length(curve) < _SHORT_GAP else _IN_LINE) * np.eye(2)
    return a // 2, b // 2, table if a % 2 == b % 2 else table[::-1]


def _side_by_side(lanes: Sequence[Strand], kerbs: Curves, keeps_left: bool) -> list[Factor]:
    """Neighbours with no kerb between them run the same way, or pass each other on the driver's side."""
    others, factors = Curves(lanes), []
    for number, own in enumerate(map(poses_along, lanes)):
        hits = others.beside(own, MAX_SPACING, 0.95)
        on_road = hits.distance < kerbs.beside(own, MAX_SPACING).distance
        point, side = np.nonzero((hits.curve > number) & on_road)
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
