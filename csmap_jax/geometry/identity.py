"""Ids for curves that last from one version of a map to the next."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import direction, yaw_of

FIRST_ID = 10**9  # Ids are below twice this: above those that writers count out, and within 32 bits.
_REACH = 1.5  # metres between two versions of one curve, which is under half a lane
_SHARED = 0.6  # of the shorter version's length
_NEIGHBOURS = 8  # samples within that reach, since the links of a junction overlap
_CELLS = (16.0, 8.0, 4.0, 2.0, 1.0, 0.25)  # metres
_OFF_CENTRE = 0.37  # of a cell, so that round coordinates and headings do not lie on a border


class Curve(NamedTuple):
    kind: str  # only curves of one kind can be the same
    xyz: Chain  # z is NaN where it is not known
    directed: bool = False
    id: str | None = None


def lasting_ids(curves: Sequence[Curve], earlier: Sequence[Curve] = ()) -> list[str]:
    """A distinct id for each curve: its own, or that of the earlier curve that it follows, or its place's."""
    ids = [curve.id for curve in curves]
    taken = set(ids)
    unchanged = {(old.kind, old.xyz.tobytes()): old.id for old in earlier if old.id not in taken}
    ids = [curve.id or unchanged.pop((curve.kind, curve.xyz.tobytes()), None) for curve in curves]
    taken.update(ids)
    rest, free = [n for n, name in enumerate(ids) if name is None], [x for x in earlier if x.id not in taken]
    for new, old in overlapping([curves[n] for n in rest], free):
        if ids[rest[new]] is None and free[old].id not in taken:
            ids[rest[new]] = free[old].id
            taken.add(free[old].id)
    taken |= {curve.id for curve in earlier}  # The id of a curve that has gone must not name another.
    unnamed = [n for n in rest if ids[n] is None]
    for index, place in zip(unnamed, _places([curves[n] for n in unnamed]), strict=True):
        text = repr(place)
        while ids[index] is None:
            text = hashlib.sha256(text.encode()).hexdigest()
            if (name := str(FIRST_ID + int(text, 16) % FIRST_ID)) not in taken:
                ids[index] = name
                taken.add(name)
    return list(map(str, ids))


def overlapping(curves: Sequence[Curve], earlier: Sequence[Curve]) -> list[list[int]]:
    """Pairs of a curve and an earlier one that run together, those with the most in common first."""
    if not curves or not earlier:
        return []
    both = [*curves, *earlier]
    offsets = np.cumsum([0, *(len(curve.xyz) for curve in both)])
    xyz, offsets = polyline.resample_each(np.concatenate([curve.xyz for curve in both]), offsets, 1.0)
    owner, rank = ragged_range(sizes := np.diff(offsets))
    steps = np.diff(xyz[:, :2], axis=0, append=0)[np.arange(len(xyz)) - (rank == sizes[owner] - 1)]
    headings = direction(yaw_of(steps) * np.where([curve.directed for curve in both], 1, 2)[owner])
    kind = np.unique([curve.kind for curve in both], return_inverse=True)[1][owner]
    # Heights tell stacked roads apart, if both versions have them. They are less exact than positions.
    level = xyz[:, 2] / 3 if np.isfinite(xyz[:, 2]).all() else np.zeros(len(xyz))
    ours, theirs = np.split(np.c_[xyz[:, :2], level, headings, 2 * _REACH * kind], [offsets[len(curves)]])
    distances, near = KDTree(theirs).query(ours, _NEIGHBOURS, distance_upper_bound=_REACH)
    sample, column = np.nonzero(np.isfinite(distances))
    other = owner[len(ours) + near[sample, column]]
    first = np.unique(sample * len(both) + other, return_index=True)[1]  # each earlier curve's nearest sample
    pairs, pair = np.unique(np.c_[owner[sample], other][first], axis=0, return_inverse=True)
    closeness = np.bincount(pair, 2 * _REACH - distances[sample, column][first]) / sizes[pairs].max(axis=1)
    enough = np.bincount(pair) >= _SHARED * sizes[pairs].min(axis=1)
    return (pairs[enough][np.argsort(-closeness[enough], kind="stable")] - [0, len(curves)]).tolist()


def _places(curves: Sequence[Curve]) -> list[tuple[object, ...]]:
    """Each curve's kind, rough heading and middle, in the largest cell that it shares with no similar curve.

    A large cell is the most likely to hold the curve again after it has moved a little.
    """

    def place(curve: Curve, cell: float) -> tuple[object, ...]:
        xy = curve.xyz[:, :2]
        sector = int(yaw_of(xy[-1] - xy[0]) / (np.pi / 2) + 4 + _OFF_CENTRE) % (4 if curve.directed else 2)
        return curve.kind, sector, cell, *(((xy.min(0) + xy.max(0)) / 2 / cell + _OFF_CENTRE) // 1).tolist()

    places, waiting = dict[int, tuple[object, ...]](), list(range(len(curves)))
    for cell in _CELLS:
        places |= {index: place(curves[index], cell) for index in waiting}
        uses = Counter(places[index] for index in waiting)
        waiting = [index for index in waiting if uses[places[index]] > 1]
    return list(places.values())
