"""Gives changes the statuses that a person decided on, and ids that last from run to run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from csmap_jax.geometry import polyline
from csmap_jax.geometry.identity import Curve, lasting_ids, overlapping
from csmap_jax.records import MapLine
from csmap_jax.records.changes import Change, Decision

DECIDED = ("accepted", "rejected")
_REVIEWED = 0.7  # share of a change's length that must have been accepted


def named(changes: Sequence[Change], earlier: Sequence[Decision], base: Iterable[MapLine]) -> list[Change]:
    """Each change gets the id of its earlier record, or else that of its place, and never a base line's."""
    curves, known = _curves(map(Decision.of, changes)), _curves(one for one in earlier if one.id)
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
    statuses, pairs = dict[int, str](), overlapping(_curves(map(Decision.of, changes)), _curves(earlier))
    for index, number in sorted(pairs, key=lambda pair: pair[1] >= len(given)):
        one, reviewed = earlier[number], _REVIEWED * polyline.length(changes[index].points)
        grown = one.status == "accepted" and polyline.length(one.points) < reviewed
        statuses.setdefault(index, "proposed" if grown else one.status)
    used = {number for _, number in pairs}
    unused = [one for number, one in enumerate(earlier) if number not in used and one.status in DECIDED]
    return [decided(change, statuses.get(index)) for index, change in enumerate(changes)], unused


def decided(change: Change, status: str | None) -> Change:
    """The change under a person's decision, if `status` is one."""
    if status == "accepted":
        return replace(change, status="accepted", withheld=None)
    return replace(change, status="rejected", withheld="it was rejected") if status == "rejected" else change


def _curves(records: Iterable[Decision]) -> list[Curve]:
    return [Curve(f"{one.kind} {one.class_name}", one.points, id=one.id or None) for one in records]
