"""From a map's lines, the traffic on it, or both, to the lane graph."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csmap_jax.config import Settings
from csmap_jax.geometry.lattice import Lattice
from csmap_jax.lane_graph.bounds import assemble
from csmap_jax.lane_graph.curves import Curves
from csmap_jax.lane_graph.density import CARRIAGEWAY, LANE_LEVEL, Density, traffic_crests
from csmap_jax.lane_graph.directions import bridged, directed_lanes
from csmap_jax.lane_graph.driven import driven_lanes
from csmap_jax.lane_graph.junctions import Junctions, conflicts, extended
from csmap_jax.lane_graph.layout import HALO, lane_crests, shipped_weights, traffic_keeps_left
from csmap_jax.lane_graph.links import shape_links
from csmap_jax.lane_graph.movements import find_movements
from csmap_jax.lane_graph.neighbours import cut_abreast
from csmap_jax.lane_graph.network import Change, Edge, connected
from csmap_jax.lane_graph.passages import Sites
from csmap_jax.lane_graph.rating import cut_where_drives_end, rated
from csmap_jax.lane_graph.sections import gather_samples
from csmap_jax.lane_graph.tracing import MIN_SPACING, Crests, Strand, trace_strands
from csmap_jax.lane_graph.traffic import Traffic
from csmap_jax.records import Memo, Track, VectorMap
from csmap_jax.records.lanes import LaneGraph

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # `map`, here or on other machines.

# The probability that a quarter of a lane must reach, by its length in metres. A long, faint lane is mostly a
# shoulder, and a short one the mouth of a side street.
_LENGTHS, _PROBABLE = (10, 50), (0.45, 0.65)
_ONE_VEHICLE = 0.8  # The traffic that a driven lane must reach somewhere. A short track counts as less.


class Network(NamedTuple):
    edges: list[Edge]
    changes: list[Change]
    density: Density
    spacing: float  # Metres between two lanes, at least. More if the tracks are too noisy to show lanes.
    keeps_left: bool | None  # None without lines.


def build_lane_graph(
    vector_map: VectorMap,
    ego_paths: Sequence[Track],
    tracks: Sequence[Track],
    settings: Settings,
    *,
    memo: Memo | None = None,
) -> LaneGraph:
    """The lanes of one city's map, with bounds, neighbours and junction links.

    Args:
        vector_map: Dividers, boundaries and crossings, in metres. There may be none.
        ego_paths: The positions of the vehicles that made the map, in the same metres.
        tracks: Other vehicles. They may be short, parked or false, and there may be none.
        settings: Its `lane_graph` and `lanes` sections are used.
        memo: Caches the work square by square, so that only changed squares are computed again.
    """
    observed = replace(vector_map, lines=tuple(x for x in vector_map.lines if x.source != "generated"))
    network = build_network(observed, Traffic(ego_paths, tracks, settings.lanes), settings, memo)
    return finished(network, observed)


def build_network(
    vector_map: VectorMap, traffic: Traffic, settings: Settings, memo: Memo | None = None, each: Each = map
) -> Network:
    """The connected centerlines: lanes between the lines, lanes that only traffic shows, and their links."""
    own, density = settings.lanes, Density(traffic.flow)
    by_square = partial(_by_square, Lattice((0.0, 0.0), own.square_size, HALO), memo, each)
    strands, keeps_left = (
        _between_lines(vector_map, traffic, settings, by_square) if vector_map.lines else ([], None)
    )
    kerbs, lines = Curves.of(vector_map, "boundary"), Curves.of(vector_map, "divider", "boundary")
    junctions = Junctions(conflicts([extended(strand, lines) for strand in strands]), vector_map)
    lined = [part for strand in strands for part in junctions.outside(strand)]
    lined = bridged(list(directed_lanes(lined, density, junctions, bool(keeps_left))), junctions)

    width = LANE_LEVEL if density.shows_lanes() else CARRIAGEWAY
    spacing, crests = MIN_SPACING * width / LANE_LEVEL, by_square(traffic_crests, traffic.flow, width=width)
    strands = [s for s in trace_strands(crests, spacing, directed=True) if s[:, 3].max() >= _ONE_VEHICLE]
    driven, junctions = driven_lanes(strands, lined, junctions, density, spacing)

    sites = Sites(lanes := lined + driven, junctions, density)
    movements = [
        movement
        for site in sites.passed_by(traffic, spacing)
        for movement in find_movements(site, kerbs, density, own, guess=bool(lined))
    ]
    refinement = own.refinement if own.method == "medoids" else replace(own.refinement, backend="none")
    edges = connected([*map(Edge, lanes), *shape_links(movements, kerbs, refinement)], kerbs)
    return Network(edges, sites.changes, density, spacing, keeps_left)


def finished(network: Network, vector_map: VectorMap) -> LaneGraph:
    """The network's lanes with their ratings, bounds and neighbours."""
    if not network.edges:
        return LaneGraph(city=vector_map.city)
    lines = Curves.of(vector_map, "divider", "boundary") if vector_map.lines else None
    density, spacing = network.density, network.spacing
    edges = [part for edge in network.edges for part in cut_where_drives_end(edge, density, spacing)]
    edges = rated(cut_abreast(edges, vector_map), density, spacing, lines)
    return replace(assemble(edges, vector_map, network.changes), left_hand_traffic=network.keeps_left)


def _between_lines(
    vector_map: VectorMap, traffic: Traffic, settings: Settings, by_square: Callable[..., Crests]
) -> tuple[list[Strand], bool]:
    """The strands that the cross-section model finds, and whether traffic keeps left."""
    samples, side = gather_samples(vector_map, traffic.flow, traffic.parked), settings.lane_graph.driving_side
    weights = shipped_weights(settings.lane_graph.model)
    keeps_left = traffic_keeps_left(samples, weights) if side == "auto" else side == "left"
    crests = by_square(lane_crests, samples, keeps_left=keeps_left, weights=weights)
    strands = trace_strands(crests, MIN_SPACING, directed=False)
    probable = [s for s in strands if np.quantile(s[:, 3], 0.75) >= np.interp(len(s), _LENGTHS, _PROBABLE)]
    return probable, keeps_left


def _by_square(
    lattice: Lattice, memo: Memo | None, each: Each, find: Callable[..., Crests], table: Any, **options: Any
) -> Crests:
    """The crests of a table whose first column starts with x and y, found in one square at a time."""
    rows, find = lattice.seen_from(table[0][:, :2]), partial(find, **options)

    def part(own: np.ndarray) -> Any:
        return type(table)(*(column[own] for column in table))

    def recalled(some: Any) -> Crests:
        return find(some) if memo is None else memo(find.func.__name__, [some, options], partial(find, some))

    found = each(find if memo is None else recalled, map(part, rows.values()))
    owned = (
        some[(lattice.square_of(some[:, :2]) == square).all(axis=1)]
        for square, some in zip(rows, found, strict=True)
    )
    return np.concatenate([np.zeros((0, 7)), *owned])
