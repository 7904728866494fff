"""The lane graph as the stages and the writers exchange it. Metres, in float64."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from csmap_jax.records.schema import reversed_marking

BoundKind = Literal["divider", "boundary", "virtual"]
LaneSource = Literal["driven", "inferred", "surveyed"]
Turn = Literal["left", "right", "straight"]
SIDES = ("left", "right")
KMH = 3.6  # in a metre a second
VEHICLE_USES = ("road", "highway", "play_street", "bus_lane")


def with_heights(xy: Float[np.ndarray, "n 2"], heights: np.ndarray | None = None) -> Float[np.ndarray, "n 3"]:
    """The heights are NaN where they are not known."""
    curve = np.empty((len(xy), 3))
    curve[:, :2], curve[:, 2] = xy, np.nan if heights is None else heights
    return curve


@dataclass(frozen=True, eq=False)
class Bound:
    """One side of a lane, in the lane's direction. Lanes that share a bound give it the same `id`."""

    id: int
    points: Float[np.ndarray, "n 2"]
    kind: BoundKind  # The class of the mapped line that it follows, or virtual if there is none.
    heights: Float[np.ndarray, "n"] | None = None
    marking: str | None = None  # One of MARKINGS, left to right along `points`.
    colour: str | None = None
    properties: Mapping[str, Any] = field(default_factory=dict)  # What else a survey says of it.
    backward: bool = False  # It runs against the survey's own line, which `properties` describe.

    @property
    def xyz(self) -> Float[np.ndarray, "n 3"]:
        return with_heights(self.points, self.heights)

    def reversed(self) -> "Bound":
        """The same line in the opposite direction."""
        heights = None if self.heights is None else self.heights[::-1]
        marking = reversed_marking(self.marking)
        return replace(
            self, points=self.points[::-1], heights=heights, marking=marking, backward=not self.backward
        )

    def forward(self) -> "Bound":
        return self.reversed() if self.backward else self


@dataclass(frozen=True, eq=False)
class Lane:
    """A directed lane with no fork or merge inside it. Other lanes are named by index in `LaneGraph.lanes`.

    A successor's centerline and bounds start exactly where this lane's end.
    """

    centerline: Float[np.ndarray, "n 2"]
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
    id: str | None = None
    heights: Float[np.ndarray, "n"] | None = None  # Of the centerline's points.
    routable: bool = True  # False for a guess, which exports open to cars only on request.
    use: str = "road"  # Lanelet2's subtype, such as highway, bus_lane or bicycle_lane.
    two_way: bool = False  # For vehicles, each direction is a lane, and the two have the same bounds.
    speed_limit: float | None = None  # In metres a second.
    properties: Mapping[str, Any] = field(default_factory=dict)  # What else a survey says of it.

    @property
    def bounds(self) -> tuple[Bound, Bound]:
        return self.left, self.right

    @property
    def for_vehicles(self) -> bool:
        return self.use in VEHICLE_USES

    @property
    def length(self) -> float:
        return float(np.hypot(*np.diff(self.centerline, axis=0).T).sum())


@dataclass(frozen=True, eq=False)
class LaneGraph:
    """All lanes of one map."""

    lanes: tuple[Lane, ...] = ()
    city: str | None = None
    left_hand_traffic: bool | None = None  # None if it is not known.

    def subset(self, indices: Iterable[int]) -> "LaneGraph":
        """These lanes, in this order, without their links to the others."""
        new: dict[int | None, int] = {old: number for number, old in enumerate(indices)}
        lanes = (
            replace(
                lane,
                successors=tuple(new[after] for after in lane.successors if after in new),
                left_neighbour=new.get(lane.left_neighbour),
                right_neighbour=new.get(lane.right_neighbour),
            )
            for lane in (self.lanes[old] for old in new if old is not None)
        )
        return replace(self, lanes=tuple(lanes))

    def summary(self) -> str:
        """One line for a log or a report."""
        links = sum(lane.turn is not None for lane in self.lanes)
        total = sum(lane.length for lane in self.lanes)
        driven = sum(lane.length for lane in self.lanes if lane.source == "driven")
        counts = f"{len(self.lanes) - links} lanes and {links} junction links"
        return f"{counts}, {total / 1000:.2f} km, {driven / max(total, 1e-9):.0%} driven"
