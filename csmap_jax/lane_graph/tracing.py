"""Links the crests of the lane probability or of the traffic into strands."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import is_ring, link_points
from csmap_jax.geometry.neighbours import strongest
from csmap_jax.geometry.polyline import length, quadratic_fit, resample, tangents
from csmap_jax.lane_graph.curves import PARALLEL, offsets

# A pose, its strength (a probability or a number of vehicles), and the log-odds that the lane runs that way.
Crests = Float[np.ndarray, "_ 7"]
# A point about every metre, with that strength and log-odds.
Strand = Float[np.ndarray, "_ _columns"]

MIN_SPACING = 2.3  # Metres between the middles of two lanes.
_STEP, _REACH = 1.4, 4.5  # The least and the most metres between a lane's crests.
_MIN_LENGTH = 4.0  # Metres.
_SMOOTHING, _STRAIGHTENING = 17, 51  # Metres in the smoothing windows.
_WANDER = 0.2  # Metres from the longer window's curve within which a lane is drawn towards it.


def trace_strands(crests: Crests, spacing: float, *, directed: bool) -> list[Strand]:
    """The chains of crests, each in its likelier direction.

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
    return [_strand(chain) for chain in chains if length(chain) >= _MIN_LENGTH]


def _strand(chain: Crests) -> Strand:
    forward = np.sign((tangents(chain[:, :2]) * chain[:, 3:5]).sum(axis=1))
    strand = resample(np.column_stack([chain[:, [0, 1, 2, 5]], forward * chain[:, 6]]), 1.0)
    if len(known := np.flatnonzero(~np.isnan(strand[:, 2]))):
        strand[:, 2] = np.interp(np.arange(len(strand)), known, strand[known, 2])
    margin = min(_SMOOTHING, len(strand) - 2) * is_ring(chain)  # A ring is smoothed across its seam.
    around = np.vstack([strand[-1 - margin : -1, :2], strand[:, :2], strand[1 : 1 + margin, :2]])
    smooth, straight = (
        quadratic_fit(around, min(w, (len(around) - 1) | 1)) for w in (_SMOOTHING, _STRAIGHTENING)
    )
    pull = np.exp(-(((straight - smooth) / _WANDER) ** 2).sum(axis=1, keepdims=True))
    strand[:, :2] = (smooth + pull * (straight - smooth))[margin:][: len(strand)]
    strand[-1] = strand[0 if margin else -1]
    return strand if strand[:, 4].sum() > 0 else strand[::-1] * [1, 1, 1, 1, -1]
