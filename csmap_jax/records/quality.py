"""How good a map is, judged with no survey."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.records.maps import MapLine


class Stretch(NamedTuple):
    """A short piece of a line, and what the drives saw of it."""

    line: MapLine
    span: tuple[float, float]  # in metres along the line
    points: Float[np.ndarray, "n 2"]
    drives: int
    disagreement: float | None  # standard deviation of where two or more drives put it, in metres
    age_days: float | None  # from its last detection to the map's newest frame

    @property
    def length(self) -> float:
        return self.span[1] - self.span[0]

    @property
    def middle(self) -> Float[np.ndarray, "2"]:
        return self.points[len(self.points) // 2]


class Fault(NamedTuple):
    """A place where a route through the routable lanes breaks."""

    kind: Literal["dead_end", "no_entry", "head_on"]
    lane: str
    xy: tuple[float, float]
    at_edge: bool  # A drive starts or ends nearby, so the lane may only have run out of data.


class Place(NamedTuple):
    """Where another drive would help."""

    xy: tuple[float, float]
    need: float  # metres of line, times the drives that they lack
    reason: str


@dataclass(frozen=True, eq=False)
class Quality:
    stretches: Sequence[Stretch] = ()
    faults: Sequence[Fault] = ()
    places: Sequence[Place] = ()  # the neediest first
    metres: float = 0.0  # of all lines; those of a base map far from the drives are in no stretch
    newest: float | None = None  # the time of the newest frame
    networks: int = 0  # groups of routable lanes that no link joins

    def coverage(self) -> dict[str, float]:
        """The share of the lines' length that no drive, one, two, and three or more saw."""
        drives = np.array([min(one.drives, 3) for one in self.stretches], int)
        shares = np.bincount(drives, [one.length for one in self.stretches], 4)[1:] / max(self.metres, 1e-9)
        rest = max(1 - shares.sum(), 0) if self.metres else 0.0
        return dict(zip(("0", "1", "2", "3+"), map(float, (rest, *shares)), strict=True))

    def percentiles(self, field: Literal["disagreement", "age_days"]) -> dict[str, float] | None:
        """Over the length of the stretches that have this value."""
        rows = [(value, one.length) for one in self.stretches if (value := getattr(one, field)) is not None]
        if not rows:
            return None
        values, lengths = np.transpose(rows)
        found = np.percentile(values, [50, 95, 100], weights=lengths, method="inverted_cdf")
        return dict(zip(("median", "95%", "most"), found.tolist(), strict=True))

    def summary(self) -> str:
        coverage, spread = self.coverage(), self.percentiles("disagreement")
        parts = [f"{1 - coverage['0']:.0%} of the lines seen, {coverage['3+']:.0%} by three or more drives"]
        parts += [f"they disagree by {spread['median']:.2f} m (median)"] if spread else []
        inner = sum(not fault.at_edge for fault in self.faults)
        parts += [f"{inner} fault(s) in the routable lanes"] if self.networks else []
        return "quality: " + "; ".join(parts if self.metres else ["the map has no line"])
