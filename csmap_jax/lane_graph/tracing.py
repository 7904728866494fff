"""Links the crests of the lane probability or of the traffic into strands, and bridges their gaps."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import is_ring, link_points, match_ends, walk
from csmap_jax.geometry.polyline import length, quadratic_fit, resample, tangents
from csmap_jax.lane_graph.curves import TURNED, Curves, connect, offsets, pose_at, poses_along, strongest

# A pose, its strength (a probability or a number of vehicles), and the log-odds that the lane runs that way.
Crests = Float[np.ndarray, "_ 7"]
# A point about every metre, with that strength and log-odds.
Strand = Float[np.ndarray, "_ _columns"]

MIN_SPACING = 2.3  # Metres between the middles of two lanes.
PARALLEL = 0.8  # The |cosine| above which two lanes compete for space, and do not cross.
_STEP, _REACH = 1.4, 4.5  # The least and the most metres between a lane's crests.
_MIN_LENGTH = 4.0  # Metres.
_SMOOTHING = 17  # Metres in the smoothing window.
_MAX_GAP = 40.0  # Metres that are bridged.


def trace_strands(crests: Crests, least: float, spacing: float, *, directed: bool) -> list[Strand]:
    """The chains of crests that reach the strength `least` somewhere, each in its likelier direction.

    Of parallel crests less than `spacing` apart, the stronger stays. If they are `directed`, opposite ones
    neither compete nor join.
    """

    def relate(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ahead, aside, cosine = offsets(crests[a], crests[b])
        parallel = (cosine if directed else np.abs(cosine)) > PARALLEL
        return np.abs(ahead), np.where(parallel, np.abs(aside), np.inf)

    crests = crests[np.lexsort((*crests[:, :2].T, -crests[:, 5].round(5)))]
    pairs = KDTree(crests[:, :2]).query_pairs(np.hypot(spacing, 2 * _STEP), output_type="ndarray")
    ahead, aside = relate(*pairs.T)
    rivals = pairs[(aside < spacing) & (ahead < np.where(aside < spacing / 3, _STEP, 2 * _STEP))]
    crests = crests[strongest(len(crests), rivals)]
    chains = link_points(crests, crests[:, 3:5], _REACH, lambda a, b: relate(a, b)[1] < spacing / 2)
    return [_strand(chain) for chain in chains if length(chain) >= _MIN_LENGTH and chain[:, 5].max() >= least]


def _strand(chain: Crests) -> Strand:
    forward = np.sign((tangents(chain[:, :2]) * chain[:, 3:5]).sum(axis=1))
    strand = resample(np.column_stack([chain[:, [0, 1, 2, 5]], forward * chain[:, 6]]), 1.0)
    if len(known := np.flatnonzero(~np.isnan(strand[:, 2]))):
        strand[:, 2] = np.interp(np.arange(len(strand)), known, strand[known, 2])
    margin = min(_SMOOTHING, len(strand) - 2) * is_ring(chain)  # A ring is smoothed across its seam.
    around = np.vstack([strand[-1 - margin : -1, :2], strand[:, :2], strand[1 : 1 + margin, :2]])
    strand[:, :2] = quadratic_fit(around, min(_SMOOTHING, (len(around) - 1) | 1))[margin:][: len(strand)]
    strand[-1] = strand[0 if margin else -1]
    return strand if strand[:, 4].sum() > 0 else turned_round(strand)


def turned_round(strand: Strand) -> Strand:
    return strand[::-1] * np.array([1, 1, 1, 1, -1])


def bridged(strands: Sequence[Strand], kerbs: Curves) -> Iterator[Strand]:
    """Joins ends that face each other over free road, the best aligned first. A bridge has no strength."""
    yield from filter(is_ring, strands)
    outward = [part for strand in strands if not is_ring(strand) for part in (turned_round(strand), strand)]
    tips = np.reshape([pose_at(part, -1, baseline=8) for part in outward], (-1, 5))
    leaving = np.tanh([part[-30:, 4].sum() / 40 for part in outward])
    pairs = KDTree(tips[:, :2]).query_pairs(_MAX_GAP, output_type="ndarray")
    a, b = pairs.T
    ahead, aside, cosine = offsets(tips[a], tips[b])
    head_on, lanes = np.maximum(leaving[a] * leaving[b], 0), Curves(strands)
    usable = (ahead > 0.5) & (np.abs(aside) < 1.5 + 0.05 * ahead) & (cosine < -0.85) & (head_on < 0.5)
    for number in np.flatnonzero(usable):
        curve = connect(tips[a[number]], tips[b[number]] * TURNED)
        crowded = lanes.beside(poses_along(curve)[2:-2], MIN_SPACING, PARALLEL).curve >= 0
        usable[number] = crowded.any(axis=1).sum() <= 2 and kerbs.free_length(curve) == np.inf
    cost = ahead + 10 * np.abs(aside) + 50 * (1 + cosine) + 20 * head_on
    for entries, closed in walk(match_ends(pairs[usable], cost[usable], len(tips))):
        parts = []
        for entry, following in itertools.zip_longest(entries, entries[1:] + entries[:closed]):
            parts.append(outward[entry ^ 1])
            if following is not None:
                parts.append(
                    np.pad(connect(tips[entry ^ 1], tips[following] * TURNED)[1:-1], ((0, 0), (0, 2)))
                )
        yield np.concatenate(parts + [parts[0][:1]] * closed)
