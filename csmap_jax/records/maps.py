"""The one map model, which every reader fills and every writer empties."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float

from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import Lane, LaneGraph, with_heights
from csmap_jax.records.schema import DEFAULT_SCHEMA, Schema

if TYPE_CHECKING:  # Training imports the records where only the JAX stack is installed.
    import shapely


@dataclass(frozen=True, eq=False)
class MapLine:
    """A line in the world, with what supports it. A ring repeats its first point."""

    class_name: str
    points: Float[np.ndarray, "n 2"]
    source: Literal["observed", "generated", "base"] = "observed"
    confidence: float = 1.0
    drives: int = 0
    properties: Mapping[str, Any] = field(default_factory=dict)  # further GeoJSON properties
    heights: Float[np.ndarray, "n"] | None = None  # each point's z
    marking: str | None = None  # one of MARKINGS, left to right along `points`
    colour: str | None = None
    id: str | None = None
    seen_by: tuple[str, ...] = ()  # the names of those drives, which no published file holds

    def __post_init__(self) -> None:
        if self.heights is not None and len(self.heights) != len(self.points):
            raise ValueError(f"a line of {len(self.points)} points has {len(self.heights)} heights")

    @property
    def xyz(self) -> Float[np.ndarray, "n 3"]:
        """The points with their heights, which are NaN where not known."""
        return with_heights(self.points, self.heights)


@dataclass(frozen=True, eq=False)
class Rule:
    """A traffic rule, such as a light or a right of way, or another relation among a survey's parts."""

    kind: str
    lanes: tuple[int, ...] = ()  # those that must obey it, by index in the map's `lanes`
    members: tuple[tuple[str, str, str], ...] = ()  # role, "way" (line) or "relation" (lane, rule), id
    id: str | None = None
    properties: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class VectorMap:
    """Lines, polygons by class, lanes and rules. Outside its `known` polygons an HD map asserts nothing."""

    lines: tuple[MapLine, ...] = ()
    areas: Mapping[str, tuple["shapely.Polygon", ...]] = field(default_factory=dict)
    city: str | None = None
    schema: Schema = DEFAULT_SCHEMA
    lanes: LaneGraph | None = None
    rules: tuple[Rule, ...] = ()
    georeference: Georeference | None = None
    guessed_areas: frozenset["shapely.Polygon"] = frozenset()  # those of `areas` that the prior generated
    version: int = 1  # rises with each change to the map

    @property
    def all_lanes(self) -> tuple[Lane, ...]:
        return self.lanes.lanes if self.lanes else ()

    def curves(self, class_name: str) -> list[Float[np.ndarray, "n 2"]]:
        return [line.points for line in self.lines if line.class_name == class_name]

    def with_geometry(self, made: Callable[[Any, np.ndarray], tuple[np.ndarray, Any]]) -> "VectorMap":
        """Gives each line, bound and lane the points and heights that are `made` from it and its points."""

        def remade(part: Any, name: str = "points", **others: Any) -> Any:
            points, heights = made(part, getattr(part, name))
            return replace(part, **{name: points}, heights=heights, **others)

        lanes = (remade(x, "centerline", left=remade(x.left), right=remade(x.right)) for x in self.all_lanes)
        graph = self.lanes and replace(self.lanes, lanes=tuple(lanes))
        return replace(self, lines=tuple(map(remade, self.lines)), lanes=graph)

    def transformed(self, move: Callable[[np.ndarray], np.ndarray]) -> "VectorMap":
        """This map with its x and y in another frame."""
        import shapely

        areas = {name: tuple(shapely.transform(x, move) for x in own) for name, own in self.areas.items()}
        return replace(self, areas=areas).with_geometry(lambda part, points: (move(points), part.heights))

    def keeping_lanes(self, wanted: Callable[[Lane], bool]) -> "VectorMap":
        """This map with only some of its lanes."""
        if self.lanes is None:
            return self
        kept = [number for number, lane in enumerate(self.lanes.lanes) if wanted(lane)]
        new = {old: number for number, old in enumerate(kept)}
        rules = (replace(rule, lanes=tuple(new[n] for n in rule.lanes if n in new)) for rule in self.rules)
        return replace(self, lanes=self.lanes.subset(kept), rules=tuple(rules))
