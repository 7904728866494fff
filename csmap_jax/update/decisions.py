"""Gives changes ids that last from run to run, and the statuses that a person decided on."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.geometry import levels
from csmap_jax.records.changes import Change, Decision
from csmap_jax.update.confidence import LIKELY

DECIDED = ("accepted", "rejected")
_CELL = 128.0  # metres within which a change's middle may wander, and still give it the same id
_SAME_PLACE = 1.0  # metres between two runs' lines of one change
_REVIEWED = 0.7  # share of a change that must lie on what was accepted


def named(changes: Sequence[Change], origin: np.ndarray, taken: Iterable[str | None]) -> list[Change]:
    """The changes with ids that follow from their kind, class and place alone, and are not yet `taken`."""
    ids, taken = dict[Change, str](), set(taken)
    for change in sorted(changes, key=lambda one: (one.confidence < LIKELY, np.nan_to_num(one.first_seen))):
        middle = (change.points.min(axis=0) + change.points.max(axis=0)) / 2 - origin
        cell = (middle + _CELL / 3 if change.line is None else np.array(change.span[:1]) + _CELL / 3) // _CELL
        text = f"{change.class_name} {change.base_id or change.line} {cell.astype(int).tolist()}"
        while (name := f"{change.kind}-{hashlib.sha256(text.encode()).hexdigest()[:8]}") in taken:
            text += "+"
        taken.add(ids.setdefault(change, name))
    return [replace(change, id=ids[change]) for change in changes]


def following(
    changes: Sequence[Change], given: Sequence[Decision], remembered: Sequence[Decision] = ()
) -> tuple[list[Change], list[Decision]]:
    """The changes with the ids and decisions of their earlier records, and the decisions that fit no change.

    More drives move a change's ends, so the two are matched by place. A change that has grown well beyond
    what was accepted is undecided again. One that was found in parts shares its decision among them.
    What is `given` comes before what is `remembered`, and the status "proposed" takes a decision back.
    """
    known = {one.id for one in remembered}
    given = [one for one in given if one.status in (*DECIDED, "proposed") or one.id not in known]
    renewed = {one.id for one in given if one.id}
    earlier = [*given, *(one for one in remembered if one.id not in renewed)]
    pairs = sorted(_overlaps(changes, earlier), key=lambda pair: (pair[2] >= len(given), -pair[0]))
    found, used, names = dict[int, Change](), set[int](), {one.id for one in earlier}
    for _, index, number, covered in pairs:
        change, other = changes[index], earlier[number]
        if index not in found and (number not in used or other.status in DECIDED):
            if other.id and number not in used:
                change = replace(change, id=other.id)
            grown = other.status == "accepted" and covered < _REVIEWED
            found[index] = decided(change, "proposed" if grown else other.status)
            used.add(number)
    result = [found.get(index, change) for index, change in enumerate(changes)]
    for index, change in enumerate(result):  # No new change may take the id of another.
        if index not in found and change.id in names:
            result[index] = named([change], np.zeros(2), names | {one.id for one in result})[0]
    return result, [one for number, one in enumerate(earlier) if number not in used and one.status in DECIDED]


def decided(change: Change, status: str) -> Change:
    """The change under a person's decision, if `status` is one."""
    if status == "accepted":
        return replace(change, status="accepted", withheld=None)
    return replace(change, status="rejected", withheld="it was rejected") if status == "rejected" else change


def _overlaps(
    changes: Sequence[Change], earlier: Sequence[Decision]
) -> Iterator[tuple[float, int, int, float]]:
    """For each pair that is the same change: how well it fits, both indices, and the change's share in it."""
    tree = shapely.STRtree([shapely.LineString(one.points[:, :2]) for one in earlier])
    for index, ours in enumerate(map(Decision.of, changes)):
        line = shapely.LineString(ours.points[:, :2])
        for number in tree.query(line, "dwithin", _SAME_PLACE).tolist():
            theirs, pair = earlier[number], (line, tree.geometries[number])
            shares = [
                (a & b.buffer(_SAME_PLACE, cap_style="flat")).length / a.length for a, b in (pair, pair[::-1])
            ]
            rise = np.asarray(ours.points[:, 2].mean() - theirs.points[:, 2].mean())
            if ours[1:3] == theirs[1:3] and max(shares) > 0.5 and not levels.apart(rise):
                yield sum(shares) + (ours.id == theirs.id), index, number, shares[0]
