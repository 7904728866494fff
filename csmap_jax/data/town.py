"""A procedural town, drawn by the conventions of nuScenes' maps."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import shapely

from csmap_jax.data.town_frontage import add_side_streets, driveway_aprons, lay_by
from csmap_jax.data.town_junctions import Arm, connectors, lay_arms, slip_roads, taper, tarmac
from csmap_jax.data.town_lattice import Flyover, plan_lattice
from csmap_jax.data.town_streets import Junction, Plan
from csmap_jax.data.town_variety import plan_varied
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.poses import rotate
from csmap_jax.records import DEFAULT_SCHEMA, MapLine, Schema, VectorMap

MIN_SIZE = 200.0
_TOLERANCE = 0.02
_SIDE_STREET_REACH = 16.0
_SOLID_APPROACH = 15.0  # metres before a stop line

Layers = defaultdict[str, list[shapely.Geometry]]


def generate_town(
    seed: int = 0, size: float = 500.0, *, varied: bool = False, markings: bool = False, flyover: bool = False
) -> VectorMap:
    """The HD map of a square town, `size` metres a side, about the origin.

    It has the three classes, directed `centerline`s that meet end to start, and `road` and `known`
    polygons. The seed also picks the style: straight or winding, and which side traffic keeps to.

    A plain town is a bent lattice with one roundabout. A `varied` one, for training a prior, is an
    irregular network that may have a motorway with slip roads, roundabouts of any size, skewed and
    many-armed junctions, turn pockets, lane drops, traffic islands and driveways.

    `markings` adds stop lines, and gives each divider a marking and a colour. `flyover` gives a plain
    town heights, and a street whose ramps take it over the avenue.
    """
    if seed < 0:
        raise CsmapError(f"a town's seed cannot be negative, and {seed} is")
    if not MIN_SIZE <= size < np.inf:
        raise CsmapError(f"a town's size must be finite and at least {MIN_SIZE:g} m, not {size:g}")
    if varied and flyover:
        raise CsmapError("only a plain town can have a flyover")
    rng = np.random.default_rng(seed)
    plan = plan_varied(rng, size) if varied else plan_lattice(rng, size, flyover)
    add_side_streets(rng, plan, _SIDE_STREET_REACH if varied else Junction.reach)
    bridge = Flyover.of(plan) if flyover else None
    layers = _draw(rng, plan, bridge)
    for street in plan.streets if varied else ():
        if not street.profile.motorway and rng.random() < (0.1 if street.profile.median else 0.25):
            layers["tarmac"] += driveway_aprons(rng, street)
    known = shapely.box(-size / 2, -size / 2, size / 2, size / 2)
    road = _road(layers["tarmac"], layers["island"])
    blocks = shapely.STRtree(shapely.get_parts(shapely.difference(known.buffer(200), road)))
    crossings = [_between_kerbs(crossing, blocks) for crossing in layers["crossing"]]
    classes = {
        "ped_crossing": shapely.get_rings(shapely.get_parts(shapely.union_all(crossings))),
        "divider": _joined(layers["divider"]),
        "boundary": shapely.get_rings(shapely.get_parts(road)),
        "centerline": layers["centerline"],
    }
    classes |= {"stop_line": layers["stop_line"]} if markings else {}
    if bridge:  # The ramps' ends are open, since the deck carries on from them.
        ends = [bridge.surface(at - 0.1, at + 0.1, 0.5) for at in (bridge.start, bridge.stop)]
        classes["boundary"] = _joined(shapely.difference(classes["boundary"], shapely.union_all(ends)))
    mirror, angle = np.array([rng.choice([-1.0, 1.0]), 1.0]), rng.uniform(-0.3, 0.3)

    def placed(points: np.ndarray) -> np.ndarray:
        return rotate(points * mirror, angle)

    def drawn(name: str, geometry: shapely.Geometry, on_top: bool) -> Iterator[MapLine]:
        painted = _painted(geometry, layers) if markings and name == "divider" else [(geometry, None)]
        for stretch, marking in painted:
            colour = marking and ("yellow" if marking == "double_solid" else "white")
            for part in _inside(stretch, known):
                xy = shapely.get_coordinates(part.simplify(_TOLERANCE).segmentize(4.0 if bridge else np.inf))
                z = bridge.heights(xy, on_top=on_top) if bridge else None
                yield MapLine(name, placed(xy), heights=z, marking=marking, colour=colour)

    lines = []
    for name, geometries in classes.items():
        lines += [line for one in geometries for line in drawn(name, one, False)]
        lines += [line for one in layers[f"top {name}"] for line in drawn(name, one, True)]
    road = road | bridge.surface(bridge.start - 1, bridge.stop + 1) if bridge else road
    known, road = shapely.transform([known, road.intersection(known).simplify(_TOLERANCE)], placed)
    schema = DEFAULT_SCHEMA.joined(Schema.of(["stop_line"] * markings))
    return VectorMap(tuple(lines), {"known": (known,), "road": tuple(shapely.get_parts(road))}, schema=schema)


def _painted(divider: shapely.LineString, layers: Layers) -> Iterator[tuple[shapely.LineString, str]]:
    """A divider's stretches, each with its marking. It is dashed outside the zones of the solid ones."""
    for marking in ("double_solid", "solid"):
        zones = np.array(layers[marking], object)
        zone = shapely.union_all(zones[shapely.intersects(divider, zones)])
        yield from ((part, marking) for part in _joined([divider & zone]) if part.length > 1)
        divider -= zone
    yield from ((part, "dashed") for part in _joined([divider]) if part.length > 1)


def _draw(rng: np.random.Generator, plan: Plan, bridge: Flyover | None) -> Layers:
    layers: Layers = defaultdict(list, tarmac=list(plan.car_parks))
    arms_at = {}
    for node in dict.fromkeys(node for street in plan.streets for node in (street.start, street.end)):
        junction, streets = plan.junctions[node], plan.leaving(node)
        arms = arms_at[node] = lay_arms(rng, plan, streets)
        lanes, centre = connectors(junction, arms), shapely.Point(streets[0].axis[0, :2])
        layers["centerline"] += map(shapely.LineString, lanes)
        if junction.taper:
            for name, parts in taper(*arms).items():
                layers[name] += parts
        elif len(arms) > 1:
            layers["tarmac"].append(tarmac(junction, arms, lanes))
            layers["island"].append(centre.buffer(junction.roundabout_radius - junction.ring_width))
            layers["crossing"] += [arm.crossing for arm in arms if arm.crossing is not None]
            minor = [arm for arm in arms if arm.street.end in plan.side_streets]
            for arm in minor or (arms if len(arms) > 2 and not junction.roundabout_radius else ()):
                _draw_stop_line(layers, arm)
            if junction.ring_lanes > 1:
                layers["divider"].append(centre.buffer((junction.ring(0) + junction.ring(1)) / 2).exterior)
            for slip in map(shapely.LineString, slip_roads(rng, junction, arms)):
                layers["tarmac"].append(slip.buffer(2.3, cap_style="flat"))
    for street in plan.streets:  # A junction's arms are in this order too.
        first, last = arms_at[street.start].pop(0), arms_at[street.end].pop(0)
        if bridge and street is bridge.street:
            _draw_flyover(rng, layers, first, last, bridge)
        else:
            _draw_street(rng, layers, first, last)
    return layers


def _draw_stop_line(layers: Layers, arm: Arm) -> None:
    """Across the lanes that arrive, where they end. The lines between those lanes turn solid before it."""
    street, profile = arm.street, arm.street.profile
    if arm.paint_setback and profile.painted and profile.backward:
        edges = np.array([profile.inner_edge + profile.median, profile.half_width - profile.shoulder])
        layers["stop_line"].append(shapely.LineString(street.poses(np.full(2, arm.setback), edges)[:, :2]))
        layers["solid"].append(street.band(0, arm.setback + _SOLID_APPROACH, edges[0] - 0.5, edges[1]))


def _draw_flyover(rng: np.random.Generator, layers: Layers, first: Arm, last: Arm, bridge: Flyover) -> None:
    """The ramps join the town's tarmac. The deck's kerbs, the paint and the lanes are kept on top."""
    own: Layers = defaultdict(list)
    _draw_street(rng, own, first, last)
    street, half_width = bridge.street, bridge.street.profile.half_width
    layers["tarmac"] += [bridge.surface(0, bridge.start), bridge.surface(bridge.stop, street.length)]
    layers["top divider"], layers["top centerline"] = own["divider"], own["centerline"]
    layers["top boundary"] = [
        shapely.LineString(street.line(bridge.start - 0.1, bridge.stop + 0.1, side * half_width))
        for side in (-1, 1)
    ]


def _draw_street(rng: np.random.Generator, layers: Layers, first: Arm, last: Arm) -> None:
    street, profile = first.street, first.street.profile
    kerbs, inner = (-profile.half_width, profile.half_width), profile.inner_edge
    layers["tarmac"].append(street.band(first.tarmac_setback, street.length - last.tarmac_setback, *kerbs))
    for near, far in ((first, last), (last, first)):
        for offset in near.street.profile.lane_offsets():
            lane = near.street.line(near.setback, street.length - far.setback, offset)
            layers["centerline"].append(shapely.LineString(lane))

    start, stop = first.paint_setback, street.length - last.paint_setback
    spans = [(start, stop)]
    if stop - start > 50 and not profile.motorway and rng.random() < 0.12:
        middle, depth = rng.uniform(start + 18, stop - 22), rng.uniform(2.5, 4.0)
        layers["crossing"].append(street.band(middle, middle + depth, *kerbs))
        spans = [(start, middle - 1.5), (middle + depth + 1.5, stop)]
    elif stop - start > 60 and rng.random() < 0.25:
        layers["tarmac"].append(lay_by(rng, street, rng.uniform(start + 8, stop - 50)))

    if profile.backward and profile.forward + profile.backward > 2 and not profile.median:
        layers["double_solid"].append(street.band(start, stop, inner - 1, inner + 1))
    if profile.median:
        # The median's rounded end stops before a junction, unless the median continues through it.
        nose = [profile.median / 2 * (arm.paint_setback > arm.tarmac_setback) for arm in (first, last)]
        if stop - start > sum(nose) + 2:
            spine = street.line(start + nose[0], stop - nose[1], inner + profile.median / 2)
            layers["island"].append(shapely.LineString(spine).buffer(profile.median / 2))
    offsets = [*profile.lane_lines(), *-profile.reversed().lane_lines(), *profile.centre_line()]
    for (begin, end), offset in itertools.product(spans, offsets):
        if profile.painted and end - begin > 3:
            layers["divider"].append(shapely.LineString(street.line(begin, end, offset)))


def _road(surfaces: list[shapely.Geometry], islands: list[shapely.Geometry]) -> shapely.Geometry:
    """The union of the surfaces, less the islands, with the slivers between neighbours closed."""
    joined = shapely.union_all(surfaces).buffer(0.3, join_style="mitre").buffer(-0.3, join_style="mitre")
    solid = [
        shapely.Polygon(part.exterior, [hole for hole in part.interiors if shapely.Polygon(hole).area > 5])
        for part in shapely.get_parts(joined)
    ]
    return shapely.difference(shapely.MultiPolygon(solid), shapely.union_all(islands))


def _between_kerbs(crossing: shapely.Polygon, blocks: shapely.STRtree) -> shapely.Polygon:
    """The crossing, clipped to the outer kerbs but not to a median."""
    for block in blocks.geometries[blocks.query(crossing, "intersects")]:
        crossing = crossing.difference(block)
    parts = [part for part in shapely.get_parts(crossing) if part.area > 6]
    return shapely.MultiPolygon(parts).convex_hull.simplify(0.4) if parts else shapely.Polygon()


def _joined(lines: list[shapely.LineString]) -> list[shapely.LineString]:
    """Joins lines that meet end to end, once rounding has made their ends equal."""
    rounded = [shapely.get_coordinates(line).round(4) for line in shapely.get_parts(lines) if line.length]
    return list(shapely.get_parts(shapely.line_merge(shapely.MultiLineString(rounded))))


def _inside(line: shapely.LineString, known: shapely.Polygon) -> list[shapely.LineString]:
    if known.contains(line):
        return [line]
    parts = [part for part in shapely.get_parts(line.intersection(known)) if part.length > 0]
    merged = shapely.line_merge(shapely.MultiLineString(parts), directed=True)
    return [part for part in shapely.get_parts(merged) if part.length > 1]
