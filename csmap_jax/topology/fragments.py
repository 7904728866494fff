"""Completes broken tracks with other tracks that they run into."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csmap_jax.geometry.polyline import resample
from csmap_jax.topology.cleaning import Stretch
from csmap_jax.topology.flow import Flow, directed

_HOPS = 8  # The most donors that one end is continued with.
_OVERLAP = (4, 30)  # The fewest and the most points, a metre apart, that are compared before a join.
_MAX_MISMATCH = 1.2  # Metres, as the mean over those points.
_NEIGHBOURS, _RADIUS = 48, 1.5  # The points of donors examined around an end, and within how many metres.
_MIN_GAIN = (0.5, 3.0)  # Metres that a donor must add, if its own end is whole and if it is broken.
_BROKEN_DONOR = 0.3  # The penalty on a donor whose own end is broken, in metres of mismatch.
_BLEND = 10.0  # Metres over which the step at a join fades.


def complete(fragments: Sequence[Stretch], donors: Sequence[Stretch]) -> list[Stretch]:
    """Continues each fragment along donor tracks. Returns those that reach an unbroken end on both sides."""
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
        distances, near = flow.tree.query(
            directed(fragment.xy)[-2], _NEIGHBOURS, distance_upper_bound=_RADIUS
        )
        offers = []
        for point in near[np.isfinite(distances)]:
            donor, index = donors[flow.curve[point]], flow.index[point]
            overlap = min(index + 1, len(fragment.xy) - 1, _OVERLAP[1])
            if overlap < _OVERLAP[0] or flow.ahead[point] < _MIN_GAIN[donor.broken[1]]:
                continue
            offsets = fragment.xy[-1 - overlap : -1] - donor.xy[index + 1 - overlap : index + 1]
            mismatch = np.hypot(*offsets.T).mean()
            if mismatch < _MAX_MISMATCH:
                # A donor with a long overlap is likely to be on the same route.
                offers.append((mismatch - overlap / _OVERLAP[1] + _BROKEN_DONOR * donor.broken[1], point))
        if not offers:
            break
        point = min(offers)[1]
        donor = donors[flow.curve[point]]
        rest = donor.xy[flow.index[point] :]
        fade = np.maximum(1 - np.arange(len(rest)) / min(_BLEND, len(rest) - 1), 0)[:, None]
        xy = np.concatenate([fragment.xy[:-2], rest + fade * (fragment.xy[-2] - rest[0])])
        fragment = replace(fragment, xy=resample(xy, 1.0), broken=(fragment.broken[0], donor.broken[1]))
    return fragment
