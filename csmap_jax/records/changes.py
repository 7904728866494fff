"""The result of comparing drives with a base map."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.records.maps import MapLine

ChangeKind = Literal["added", "removed", "moved"]
# The map holds the changes that are "applied", which the evidence settles, and those that a person
# "accepted". An "unsafe" change would damage the map, so it cannot be accepted.
Status = Literal["applied", "proposed", "accepted", "rejected", "unsafe"]
Span = tuple[float, float]  # metres along a line


class Votes(NamedTuple):
    """How many of the frames and drives that had a line's place in view detected it, and how many did not."""

    frames_saw: int
    frames_missed: int
    drives_saw: int
    drives_missed: int


@dataclass(frozen=True, eq=False)
class Change:
    """A difference between a base map and what the drives saw."""

    kind: ChangeKind
    class_name: str
    old: Float[np.ndarray, "n 2"] | None  # the stretch of the base map; None if added
    new: Float[np.ndarray, "m 2"] | None  # None if removed
    confidence: float  # the probability that the road has changed
    drives: tuple[str, ...]  # the names of those that support it
    first_seen: float
    last_seen: float
    line: int | None = None  # index of the base map's line that `old` is part of
    span: Span = (0.0, 0.0)  # where `old` starts and ends on that line
    base_id: str | None = None  # that line's id in the base map's file
    withheld: str | None = None  # why the change is not in the map
    id: str = ""
    status: Status = "applied"
    old_votes: Votes | None = None  # for a line at `old`
    new_votes: Votes | None = None  # for a line at `new`
    distance: float = 0.0  # metres by which it moved
    effect: str | None = None  # what applying it does to the lanes or rules, such as "splits lanelet 12"
    heights: Float[np.ndarray, "m"] | None = None  # of `points`
    marking: str | None = None  # of an added line
    colour: str | None = None

    @property
    def applied(self) -> bool:
        """Whether the updated map holds it."""
        return self.status in ("applied", "accepted")

    @property
    def points(self) -> Float[np.ndarray, "_k 2"]:
        """The new line, or the old one if it was removed."""
        points = self.old if self.new is None else self.new
        assert points is not None
        return points

    @property
    def xyz(self) -> Float[np.ndarray, "_k 3"]:
        return self.as_line().xyz

    def as_line(self) -> MapLine:
        """`points` as a line of a map, with what supports it."""
        line = MapLine(self.class_name, self.points, "observed", self.confidence, len(self.drives))
        line = replace(line, heights=self.heights, marking=self.marking, colour=self.colour)
        return replace(line, id=self.id, seen_by=self.drives)


class Decision(NamedTuple):
    """A stored change: what a later run needs to recognise it, and its status."""

    id: str
    kind: ChangeKind
    class_name: str
    status: Status
    points: Float[np.ndarray, "n 3"]  # with NaN for unknown heights
    properties: dict[str, Any] | None = None  # all that a file states about it

    @classmethod
    def of(cls, change: Change) -> "Decision":
        """Names no drive, so that a state can forget one."""
        return cls(change.id, change.kind, change.class_name, change.status, change.xyz)
