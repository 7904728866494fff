"""The heights of a procedural town: rolling ground, and one street that climbs over another."""

from dataclasses import dataclass

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.data.town_streets import Plan, Street
from csmap_jax.geometry.polyline import Points

_CLEARANCE = 6.5  # metres
_LEVEL_APPROACH = 28.0  # metres from a junction, before the ramp starts


@dataclass(frozen=True)
class Flyover:
    street: Street
    start: float  # of the deck, in metres along the street
    stop: float

    @classmethod
    def of(cls, plan: Plan) -> "Flyover":
        (street,) = (street for street in plan.streets if street.profile.elevated)
        apart = (other for other in plan.streets if not {other.start, other.end} & {street.start, street.end})
        below = next(other for other in apart if other.shape.crosses(street.shape))
        middle, half = street.shape.project(street.shape & below.shape), below.profile.half_width + 10
        return cls(street, middle - half, middle + half)

    def surface(self, start: float, stop: float, margin: float = 0.0) -> shapely.Polygon:
        half_width = self.street.profile.half_width + margin
        return self.street.band(start, stop, -half_width, half_width)

    def heights(self, points: Points, *, on_top: bool) -> Float[np.ndarray, "n"]:
        """`on_top` says which level is meant where there are two."""
        places = shapely.points(points)
        station = shapely.line_locate_point(self.street.shape, places)
        knots = (_LEVEL_APPROACH, self.start, self.stop, self.street.length - _LEVEL_APPROACH)
        rise = np.interp(station, knots, (0, _CLEARANCE, _CLEARANCE, 0))
        beside = shapely.dwithin(self.street.shape, places, self.street.profile.half_width + 1)
        on_ramp = beside & ((station < self.start + 1) | (station > self.stop - 1))
        return 40 + 0.01 * points[:, 0] + np.sin(points[:, 1] / 90) + rise * (on_top | on_ramp)
