"""Completes broken tracks with other tracks that they run into."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csmap_jax.geometry.polyline import resample
from csmap_jax.topology.cleaning import Stretch
from csmap_jax.topology.flow import Flow, directed

_HOPS = 8
_OVERLAP = (4, 30)  # The fewest and the most points, a metre apart, that are compared before a join.
_MAX_MISMATCH = 1.2
_BLEND = 10.0  # Metres over which the step at a join fades.


def complete(fragments: Sequence[Stretch], donors: Sequence[Stretch]) -> list[Stretch]:
    """Those of the fragments that could be continued at both ends, continued."""
    for _ in ("forwards", "backwards"):
        if fragments:
            flow = Flow([donor.xy for donor in donors])
            continued = (_continue(fragment, donors, flow) for fragment in fragments)
            fragments = [fragment.reversed() for fragment in continued if not fragment.broken[1]]
            donors = [donor.reversed() for donor in donors]
    return list(fragments)


def _continue(fragment: Stretch, donors: Sequence[Stretch], flow: Flow) -> Stretch:
    for _ in range(_HOPS):
        if not fragment.broken[1]:
            break
        distances, near = flow.tree.query(directed(fragment.xy)[-2], 48, distance_upper_bound=1.5)
        offers = []
        for point in near[np.isfinite(distances)]:
            donor, index = donors[flow.curve[point]], flow.index[point]
            overlap = min(index + 1, len(fragment.xy) - 1, _OVERLAP[1])
            if overlap < _OVERLAP[0] or flow.ahead[point] < (3.0 if donor.broken[1] else 0.5):
                continue
            offsets = fragment.xy[-1 - overlap : -1] - donor.xy[index + 1 - overlap : index + 1]
            mismatch = np.hypot(*offsets.T).mean()
            if mismatch < _MAX_MISMATCH:
                # A long shared past and a donor that finishes the job are each worth some mismatch.
                offers.append((mismatch - overlap / _OVERLAP[1] + 0.3 * donor.broken[1], point))
        if not offers:
            break
        point = min(offers)[1]
        donor = donors[flow.curve[point]]
        rest = donor.xy[flow.index[point] :]
        fade = np.maximum(1 - np.arange(len(rest)) / min(_BLEND, len(rest) - 1), 0)[:, None]
        xy = np.concatenate([fragment.xy[:-2], rest + fade * (fragment.xy[-2] - rest[0])])
        fragment = replace(fragment, xy=resample(xy, 1.0), broken=(fragment.broken[0], donor.broken[1]))
    return fragment
