"""Gives changes the statuses that a person decided on, and ids that last from run to run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.geometry import levels
from csmap_jax.geometry.identity import Curve, lasting_ids
from csmap_jax.records import MapLine
from csmap_jax.records.changes import Change, Decision

DECIDED = ("accepted", "rejected")
_SAME_PLACE = 1.0  # metres between two runs' lines of one change
_REVIEWED = 0.7  # share of a change that must lie on what was accepted


def named(changes: Sequence[Change], earlier: Sequence[Decision], base: Iterable[MapLine]) -> list[Change]:
    """Each change gets the id of its earlier record, or else that of its place, and never a base line's."""
    curves = [Curve(f"{one.kind} {one.class_name}", one.xyz) for one in changes]
    known = [Curve(f"{one.kind} {one.class_name}", one.points, id=one.id) for one in earlier if one.id]
    known += [Curve("base", line.xyz, id=line.id) for line in base if line.id]
    return [replace(one, id=name) for one, name in zip(changes, lasting_ids(curves, known), strict=True)]


def following(
    changes: Sequence[Change], given: Sequence[Decision], remembered: Sequence[Decision] = ()
) -> tuple[list[Change], list[Decision]]:
    """The changes under the decisions, and the decisions that fit no change.

    More drives move a change's ends, so the two are matched by place. A change that has grown well beyond
    what was accepted is undecided again. One that was found in parts shares its decision among them.
    What is `given` comes before what is `remembered`, and the status "proposed" takes a decision back.
    """
    given = [one for one in given if one.status in (*DECIDED, "proposed")]
    renewed = {one.id for one in given}
    earlier = [*given, *(one for one in remembered if one.status in DECIDED and one.id not in renewed)]
    tree = shapely.STRtree([shapely.LineString(one.points[:, :2]) for one in earlier])
    result, used = [], set()
    for change in changes:
        fits = []
        for number in tree.query(shapely.LineString(change.points), "dwithin", _SAME_PLACE).tolist():
            pair = Decision.of(change), (other := earlier[number])
            if max(shares := (_share(*pair), _share(*pair[::-1]))) > 0.5:
                grown = other.status == "accepted" and shares[0] < _REVIEWED
                fits.append((number < len(given), sum(shares), "proposed" if grown else other.status))
                used.add(number)
        result.append(decided(change, max(fits)[-1]) if fits else change)
    return result, [one for number, one in enumerate(earlier) if number not in used and one.status in DECIDED]


def decided(change: Change, status: str) -> Change:
    """The change under a person's decision, if `status` is one."""
    if status == "accepted":
        return replace(change, status="accepted", withheld=None)
    return replace(change, status="rejected", withheld="it was rejected") if status == "rejected" else change


def _share(one: Decision, other: Decision) -> float:
    """The share of a change that lies on another of its kind, class and level."""
    rise = np.asarray(one.points[:, 2].mean() - other.points[:, 2].mean())
    if (one.kind, one.class_name) != (other.kind, other.class_name) or levels.apart(rise):
        return 0.0
    ours, theirs = (shapely.LineString(change.points[:, :2]) for change in (one, other))
    return (ours & theirs.buffer(_SAME_PLACE, cap_style="flat")).length / ours.length
