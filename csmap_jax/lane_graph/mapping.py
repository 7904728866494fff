"""From a map's lines, the traffic on it, or both, to the lane graph."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.config import Settings
from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.lattice import Lattice
from csmap_jax.lane_graph.bounds import assemble
from csmap_jax.lane_graph.curves import TURNED, Curves, pose_at, poses_along
from csmap_jax.lane_graph.density import CARRIAGEWAY, LANE_LEVEL, Density, traffic_crests
from csmap_jax.lane_graph.directions import directed_lanes
from csmap_jax.lane_graph.driving_side import Side, driving_side
from csmap_jax.lane_graph.evidence import gather_samples
from csmap_jax.lane_graph.field import HALO, lane_crests
from csmap_jax.lane_graph.junctions import Junctions, conflicts, extended
from csmap_jax.lane_graph.layout import shipped_weights
from csmap_jax.lane_graph.links import joined, shape_links
from csmap_jax.lane_graph.matching import Matcher
from csmap_jax.lane_graph.movements import find_movements
from csmap_jax.lane_graph.neighbours import cut_abreast
from csmap_jax.lane_graph.network import Edge, fused, with_tapers
from csmap_jax.lane_graph.passages import find_sites
from csmap_jax.lane_graph.tracing import MIN_SPACING, Crests, Strand, bridged, trace_strands
from csmap_jax.lane_graph.traffic import Traffic
from csmap_jax.records import Memo, Track, VectorMap
from csmap_jax.records.lanes import LaneGraph

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # `map`, here or on other machines.

_PROBABLE = 0.55  # The probability that a lane between lines must reach somewhere.
_ONE_VEHICLE = (
    0.8  # The traffic that a driven lane must reach somewhere. A short track counts as less than 1.
)
# Within these metres of a lane with this many vehicles, one vehicle alone makes no lane under this length.
_STRAY_REACH, _BUSY, _STRAY_LENGTH = 30.0, 10, 150
_FRAGMENT = 15  # Metres. A shorter driven lane is left to a link, if its traffic goes on beyond a loose end.
_ABREAST = 7.0  # Metres within which traffic at an angle shows a junction.
_DRIVEN_SHARE = 0.6  # Of a lane that traffic must cover for it to count as driven.


class Network(NamedTuple):
    edges: list[Edge]
    density: Density
    spacing: (
        float  # Metres that two lanes must be apart. It is more if the tracks are too noisy to show lanes.
    )
    side: Side | None  # None without lines.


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
    observed = replace(
        vector_map, lines=tuple(line for line in vector_map.lines if line.source != "generated")
    )
    with tempfile.TemporaryFile() as file:
        network = build_network(observed, Traffic(ego_paths, tracks, settings.lanes, file), settings, memo)
    return finished(network, observed)


def build_network(
    vector_map: VectorMap, traffic: Traffic, settings: Settings, memo: Memo | None = None, each: Each = map
) -> Network:
    """The connected centerlines: lanes between the lines, lanes that only traffic shows, and their links."""
    dividers, kerbs = (Curves.of(vector_map, name) for name in ("divider", "boundary"))
    density, lined, side = Density(traffic.flow), [], None
    by_square = partial(_by_square, Lattice((0.0, 0.0), settings.lanes.square_size, HALO), memo, each)
    if vector_map.lines:
        samples, weights = (
            gather_samples(vector_map, traffic.flow, traffic.parked),
            shipped_weights(settings.lane_graph.model),
        )
        side = (
            driving_side(samples, weights)
            if settings.lane_graph.driving_side == "auto"
            else settings.lane_graph.driving_side
        )
        strands = trace_strands(
            by_square(lane_crests, samples, side=side, weights=weights),
            _PROBABLE,
            MIN_SPACING,
            directed=False,
        )
        lined = list(bridged(strands, kerbs))
    crossings = conflicts([extended(strand, kerbs) for strand in lined])
    junctions = Junctions(crossings)
    lined = directed_lanes([part for s in lined for part in junctions.outside(s, dividers, kerbs)])

    width = LANE_LEVEL if density.shows_lanes() else CARRIAGEWAY
    spacing = MIN_SPACING * width / LANE_LEVEL
    strands = trace_strands(
        by_square(traffic_crests, traffic.flow, width=width), _ONE_VEHICLE, spacing, directed=True
    )
    driven = list(_driven_lanes(strands, Matcher(lined, spacing), junctions, density, own_only=bool(lined)))
    junctions = Junctions(np.vstack([crossings, conflicts(driven, _ABREAST)]))
    driven = [part for strand in driven for part in junctions.outside(strand, dividers, kerbs)]
    lanes = [*lined, *(lane for lane in driven if not _is_fragment(lane, junctions, kerbs, density))]

    sites, _ = find_sites(lanes, junctions, kerbs, traffic, spacing)
    movements = [
        m for site in sites for m in find_movements(site, kerbs, density, settings.lanes, guess=bool(lined))
    ]
    refinement = (
        settings.lanes.refinement
        if settings.lanes.method == "medoids"
        else replace(settings.lanes.refinement, backend="none")
    )
    edges = joined(lanes, movements, shape_links(movements, kerbs, refinement))
    return Network(fused(with_tapers(edges, kerbs)), density, spacing, side)


def finished(network: Network, vector_map: VectorMap) -> LaneGraph:
    """The network's lanes with their support, bounds and neighbours."""
    edges = []
    for edge in cut_abreast(network.edges, vector_map):
        support = round(edge.support if edge.turn else support_of(edge, network))
        edges.append(replace(edge, support=support, source="driven" if support else "inferred"))
    return replace(assemble(edges, vector_map), left_hand_traffic=network.side and network.side == "left")


def support_of(edge: Edge, network: Network) -> float:
    """The vehicles that drove most of a lane."""
    passing = network.density.passing(
        poses_along(edge.points), 0.65 * network.spacing, network.density.flow.metres
    )
    return float(np.quantile(passing, 1 - _DRIVEN_SHARE))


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


def _driven_lanes(
    strands: Sequence[Strand], lined: Matcher, junctions: Junctions, density: Density, own_only: bool
) -> Iterator[Strand]:
    """The parts of the traffic's strands that no lane or junction accounts for, without strays."""
    busy = KDTree(
        np.concatenate([np.zeros((0, 2)), *(strand[strand[:, 3] >= _BUSY, :2] for strand in strands)])
    )
    for strand in strands:
        poses = poses_along(strand)
        own = density.passing(poses, values=density.flow.own) > 0.5
        alone = np.median(strand[:, 3]) < 1.5 and len(strand) < _STRAY_LENGTH and own.mean() < 0.5
        to_busy = busy.query(strand[:, :2])[0]
        if not (
            alone
            and to_busy.min() < _STRAY_REACH
            and (len(strand) < 2 * _FRAGMENT or to_busy.max() > _ABREAST)
        ):
            new = np.isinf(lined.nearest(poses)[1]) & (junctions.at(strand) < 0) & (own | (not own_only))
            yield from (strand[run] for run in runs(new) if run.stop - run.start > 4)


def _is_fragment(lane: Strand, junctions: Junctions, kerbs: Curves, density: Density) -> bool:
    tips = {1: pose_at(lane, -1, 5), -1: pose_at(lane, 0, 5)}
    return len(lane) < _FRAGMENT and any(
        junctions.ahead_of(tip if sign > 0 else tip * TURNED, kerbs) < 0
        and density.goes_on(tip[None], sign)[0]
        for sign, tip in tips.items()
    )
