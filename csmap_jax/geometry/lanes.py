"""The lane graph as the stages and the writers exchange it. Metres, in float64."""

from dataclasses import dataclass
from typing import Literal

from csmap_jax.geometry.polyline import Points, length

BoundKind = Literal["divider", "boundary", "virtual"]
LaneSource = Literal["driven", "inferred", "surveyed"]
Turn = Literal["left", "right", "straight"]


@dataclass(frozen=True, eq=False)
class Bound:
    """One side of a lane, in the lane's direction. Lanes that share a bound give it the same `id`."""

    id: int
    points: Points
    kind: BoundKind  # The class of the mapped line that it follows, or virtual if there is none.


@dataclass(frozen=True, eq=False)
class Lane:
    """A directed lane with no fork or merge inside it. Other lanes are named by index in `LaneGraph.lanes`.

    A successor's centerline and bounds start exactly where this lane's end.
    """

    centerline: Points
    left: Bound
    right: Bound
    successors: tuple[int, ...] = ()
    left_neighbour: int | None = None  # Runs the same way and shares the bound. A lane change is allowed.
    right_neighbour: int | None = None
    turn: Turn | None = None  # Set only on the links inside a junction.
    source: LaneSource = "inferred"
    confidence: float = 1.0
    support: int = 0  # Vehicles that drove it.
    routes: tuple[int, ...] = ()  # The ids of the `csmap lanes` routes that use it.


@dataclass(frozen=True, eq=False)
class LaneGraph:
    """All lanes of one map."""

    lanes: tuple[Lane, ...] = ()
    city: str | None = None

    def summary(self) -> str:
        """One line for a log or a report."""
        links = sum(lane.turn is not None for lane in self.lanes)
        total = sum(length(lane.centerline) for lane in self.lanes)
        driven = sum(length(lane.centerline) for lane in self.lanes if lane.source == "driven")
        counts = f"{len(self.lanes) - links} lanes and {links} junction links"
        return f"{counts}, {total / 1000:.2f} km, {driven / max(total, 1e-9):.0%} driven"
