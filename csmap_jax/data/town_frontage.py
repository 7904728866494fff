"""What lines the procedural town's streets: side streets, car parks, lay-bys and driveways."""

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.data.town_streets import Junction, Plan, Profile, Street, street_along
from csmap_jax.geometry.polyline import Points


def add_side_streets(rng: np.random.Generator, plan: Plan, reach: float) -> None:
    """Cuts the streets where dead ends and driveways leave them, wherever there is room for one."""
    through, plan.streets = plan.streets, []
    surfaces = shapely.STRtree([street.surface() for street in through])
    taken = np.empty(0, object)
    mean_gap = rng.uniform(15, 60)
    for number, street in enumerate(through):
        cut, start = 0, street.start
        station = plan.junctions[start].reach + rng.exponential(mean_gap / 2)
        while station < street.length - plan.junctions[street.end].reach and not street.profile.motorway:
            at = round(station / street.length * (len(street.axis) - 1))
            axis, profile, car_park = _side_street(rng, street.axis[at], street.profile.half_width)
            room = shapely.union(shapely.LineString(axis).buffer(profile.half_width), car_park).buffer(3.0)
            blocked = set(surfaces.query(room.buffer(9.0), "intersects")) - {number}
            if not blocked and not shapely.intersects(taken, room).any():
                taken = np.append(taken, room)
                minor = not profile.painted
                radius = rng.uniform(1.0, 4.0) if minor else rng.uniform(3.0, 6.0)
                crossed, unbroken = 0.08 if minor else 0.3, rng.random() < (0.6 if minor else 0.25)
                mouth = plan.add_junction(Junction(radius, crossed, unbroken=unbroken, reach=reach))
                dead_end = plan.add_junction(Junction(0.0))
                plan.side_streets.add(dead_end)
                plan.streets.append(Street(street.axis[cut : at + 1], street.profile, start, mouth))
                plan.streets.append(street_along(axis, profile, mouth, dead_end))
                plan.car_parks += [] if car_park.is_empty else [car_park]
                cut, start = at, mouth
            station += 24 + rng.exponential(mean_gap)
        plan.streets.append(Street(street.axis[cut:], street.profile, start, street.end))


def _side_street(
    rng: np.random.Generator, mouth: Float[np.ndarray, "3"], main_half_width: float
) -> tuple[Points, Profile, shapely.Polygon]:
    """The axis and profile of a dead end, and the car park it leads to, which may be empty."""
    driveway = rng.random() < 0.6
    reach = main_half_width + (rng.uniform(7, 18) if driveway else rng.uniform(16, 55))
    heading = mouth[2] + rng.choice([-1, 1]) * np.pi / 2 + np.clip(rng.normal(0, 0.15), -0.35, 0.35)
    headings = heading + (not driveway) * rng.normal(0, 0.3) * np.linspace(0, 1, 40) ** 2
    steps = reach / 40 * np.column_stack([np.cos(headings), np.sin(headings)])
    axis = mouth[:2] + np.vstack([[0, 0], np.cumsum(steps, axis=0)])
    width = rng.uniform(2.4, 3.4) if driveway else rng.uniform(3.0, 3.8)
    profile = Profile(1, 1, width, painted=not driveway)
    if not driveway or rng.random() > 0.3:
        return axis, profile, shapely.Polygon()
    ahead = steps[-1] / np.hypot(*steps[-1])
    across, depth = np.array([-ahead[1], ahead[0]]), rng.uniform(10, 30)
    left, right = profile.half_width + rng.uniform(0, 16, 2)
    corners = [(-1, left), (-1, -right), (depth, -right), (depth, left)]
    return axis, profile, shapely.Polygon([axis[-1] + a * ahead + b * across for a, b in corners])


def lay_by(rng: np.random.Generator, street: Street, start: float) -> shapely.Polygon:
    side, reach, taper = rng.choice([-1.0, 1.0]), rng.uniform(24, 42), rng.uniform(2, 10)
    along = np.linspace(0, reach, 43)
    depth = rng.uniform(2.2, 3.2) * np.minimum(1, np.minimum(along, reach - along) / taper)
    kerb = street.poses(start + along, side * (street.profile.half_width + depth))[:, :2]
    return shapely.Polygon([*kerb, *street.line(start, start + reach, 0.0)[::-1]])


def driveway_aprons(rng: np.random.Generator, street: Street) -> list[shapely.Geometry]:
    """The short entrances of houses, a few metres deep, on both sides of a street."""
    aprons, gap, depth = [], rng.uniform(4, 30), rng.uniform(1.5, 4.0)
    for side in (-1, 1):
        station = 14 + rng.exponential(gap)
        while station < street.length - 20:
            width, flare = rng.uniform(3, 6.5), rng.uniform(0, 1)
            along = station + np.array([-flare, 0, width, width + flare])
            out = street.profile.half_width + np.array([-0.6, 1, 1, -0.6]) * [1, depth, depth, 1]
            aprons.append(shapely.Polygon(street.poses(along, side * out)[:, :2]).convex_hull)
            station += width + 3 + rng.exponential(gap)
    return aprons
