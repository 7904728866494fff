"""Chooses which lane leads to which: by the traffic, with the rules of the road as a prior."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.spatial import KDTree

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.lane_graph.curves import (
    Curves,
    Pose,
    Poses,
    components,
    connect,
    offsets,
    pose_at,
    poses_along,
    turn_angle,
    turn_of,
)
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.passages import Port, Site
from csmap_jax.lane_graph.traffic import Stretch
from csmap_jax.topology.baselines import mean_routes
from csmap_jax.topology.confidence import track_confidences
from csmap_jax.topology.medoids import Route, cluster_tracks

Pair = tuple[int, int]  # An entry and an exit.

_SLIP = 0.3  # The share of a link's vehicles that may begin or end in the lane beside it.
_STRAYS, _STRAY_SHARE = 0.3, 0.001  # Vehicles that follow no link: a constant, and a share of the traffic.
_LAWFUL = 0.1  # Scales those for a movement that the rules of the road expect.
_FEWEST = 3  # Tracks that must end together to show a lane.
_SHARPEST = np.radians(140)  # A sharper turn is a U-turn, which only traffic can show.
_SAME_ARM = 6.0  # Metres sideways between neighbouring lanes.
_MAX_SHIFT = 4.0  # Metres that a lane may move sideways when it goes straight on.
_TIGHTNESS = (1.0, 0.7, 0.45)  # The arcs that are tried, until one stays on the road.
_MOST_COMPARED = 32, 500  # Passages that are clustered: of one link, and of a whole junction.


class Movement(NamedTuple):
    entry: Port
    exit: Port
    route: Route  # If nobody drove it, its only member is a first guess.
    support: float  # Vehicles.
    junction: bool


def select_pairs(
    counts: Mapping[Pair, float],
    entries: Poses,
    exits: Poses,
    lawful: set[Pair],
    cost: float,
    most: Mapping[Pair, float],
) -> list[Pair]:
    """The pairs of an entry and an exit whose traffic the stronger pairs do not explain.

    Without a link of its own, a pair's count is Poisson. Its mean is the strays plus the vehicles that
    slip off the links beside it, up to a share of the `most` that use its lanes. A link is added if it gains
    `cost` in log-likelihood.
    """
    beside = []
    for poses in (entries, exits):
        ahead, aside, cosine = offsets(poses[:, None], poses[None])
        beside.append((np.abs(aside) < 1.5 * _SAME_ARM) & (np.abs(ahead) < 20) & (cosine > 0.7))

    def slipping(link: Pair, pair: Pair) -> float:
        share = _SLIP * (2 if turn_of(turn_angle(entries[link[0]], exits[link[1]])) == "straight" else 1)
        return counts[link] * math.prod(
            1 if a == b else share * t[a, b] for a, b, t in zip(link, pair, beside, strict=True)
        )

    kept: list[Pair] = []
    for pair in sorted(counts, key=lambda pair: (-counts[pair] / (_SLIP if pair in lawful else 1), pair)):
        slipped = min(sum(slipping(link, pair) for link in kept), 2 * _SLIP * most.get(pair, np.inf))
        mean = (_STRAYS + _STRAY_SHARE * sum(counts.values()) + slipped) * (_LAWFUL if pair in lawful else 1)
        if counts[pair] > mean and counts[pair] * (np.log(counts[pair] / mean) - 1) + mean > cost:
            kept.append(pair)
    return kept


def find_movements(
    site: Site, kerbs: Curves, density: Density, settings: LaneSettings, *, guess: bool
) -> list[Movement]:
    """The links of a site. Each that a mapping vehicle drove is one, and with `guess` each that is lawful."""
    entries, exits = (np.reshape([port.pose for port in ports], (-1, 5)) for ports in site[:2])
    groups: dict[Pair, list[Stretch]] = defaultdict(list)
    for entry, exit, passage in site.passages:
        groups[entry, exit].append(passage)
    counts = {pair: sum(passage.vehicles for passage in group) for pair, group in groups.items()}
    guesses = {
        (a, b): curve
        for a, b in itertools.product(range(len(entries)), range(len(exits)))
        if (curve := _on_road(entries[a], exits[b], kerbs)) is not None
    }
    into, out_of = (_traffic(site[end], end, counts, density) for end in (0, 1))
    most = {(a, b): min(into[a], out_of[b]) for a, b in counts}
    lawful = (
        _by_rule(entries, exits, np.isfinite(into), np.isfinite(out_of)) & set(guesses)
        if site.junction
        else set()
    )
    main = {pair for pair, count in counts.items() if count > 2 * _SLIP * most[pair]}
    if settings.method == "flowmap":
        routes = {pair: _clusters(group, settings)[0] for pair, group in groups.items() if counts[pair] >= 2}
    elif (settings.selection.by_lanes and settings.method == "medoids") or not site.junction:
        chosen = select_pairs(counts, entries, exits, lawful | main, settings.selection.link_cost, most)
        routes = {pair: _clusters(groups[pair], settings)[0] for pair in chosen}
    else:
        routes, tips = {}, KDTree(np.reshape([p.points[[0, -1], :2] for *_, p in site.passages], (-1, 4)))
        for route in (
            _clusters([passage for *_, passage in site.passages], settings, whole=True) if groups else ()
        ):
            routes.setdefault(site.passages[tips.query(route.medoid[[0, -1]].ravel())[1]][:2], route)
    for pair, group in groups.items():
        if pair not in routes and any(passage.own for passage in group):
            routes[pair] = _clusters(group, settings)[0]
    on_lanes = {(a, b) for a, b in guesses if None not in (site.entries[a].lane, site.exits[b].lane)}
    for pair in sorted(
        _completed(lawful, set(routes), on_lanes, entries, exits) & on_lanes if site.junction else ()
    ):
        pieced = settings.join_fragments and density.passing(poses_along(guesses[pair])).min() > 0.5
        if pair not in routes and (guess or (pieced and not any(a == pair[0] for a, _ in routes))):
            routes[pair] = Route(guesses[pair][:, :2], [guesses[pair][:, :2]], np.ones(1))
    return [
        Movement(
            _own(site.entries[a], route, 0),
            _own(site.exits[b], route, -1),
            route,
            counts.get((a, b), 0),
            site.junction,
        )
        for (a, b), route in sorted(routes.items())
    ]


def _traffic(ports: Sequence[Port], end: int, counts: Mapping[Pair, float], density: Density) -> np.ndarray:
    """The vehicles at each entry (`end` 0) or exit (1). Infinite where too few tracks end together."""
    linked = np.bincount([pair[end] for pair in counts], list(counts.values()), len(ports))
    passing = density.passing(np.reshape([port.pose for port in ports], (-1, 5)))
    return np.where(
        [port.lane is None for port in ports],
        np.where(linked < _FEWEST, np.inf, linked),
        np.maximum(linked, passing),
    )


def _own(port: Port, route: Route, end: int) -> Port:
    """Where the view ends, each link ends where its own tracks typically do."""
    if port.lane is not None:
        return port
    tips = np.array([pose_at(member, end, 3) for member in route.members])
    middle = tips[np.linalg.norm(tips[:, None] - tips, axis=-1).sum(axis=1).argmin()]
    ahead = (tips[:, :2] - middle[:2]) @ middle[2:]
    mean = tips[np.abs(ahead) < 3].mean(axis=0)
    return port._replace(pose=np.r_[mean[:2], port.pose[2], unit(mean[2:])])


def _clusters(passages: Sequence[Stretch], settings: LaneSettings, *, whole: bool = False) -> list[Route]:
    """The paper's weighted k-medoids and NMS. The strongest cluster is first."""
    some = [passages[n] for n in evenly(len(passages), _MOST_COMPARED[whole])]
    curves = [passage.points[:, :2] for passage in some]
    if settings.method != "medoids":
        return mean_routes(
            curves,
            settings.clustering.k if settings.method == "kmeans" else 1,
            settings.selection.nms_distance,
        )
    confidences = track_confidences(curves, [passage.observed for passage in some], settings.confidence)
    return cluster_tracks(curves, confidences, settings.clustering, settings.selection.nms_distance)


def _on_road(entry: Pose, exit: Pose, kerbs: Curves) -> Chain | None:
    chord = unit(exit[:2] - entry[:2])
    if abs(turn_angle(entry, exit)) > _SHARPEST or min(chord @ entry[3:], chord @ exit[3:]) < 0.1:
        return None
    guesses = (connect(entry, exit, tightness) for tightness in _TIGHTNESS)
    return next((guess for guess in guesses if kerbs.free_length(guess) == np.inf), None)


def _arms(poses: Poses, real: np.ndarray) -> list[list[int]]:
    """The lanes that run side by side, each group from right to left."""
    _, aside, cosine = offsets(poses[:, None], poses[None])
    labels = components(
        len(poses), np.argwhere((cosine > 0.85) & (np.abs(aside) < _SAME_ARM) & real & real[:, None])
    )
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[real])]
    return [sorted(group, key=lambda n: float(cross(poses[group[0], 3:], poses[n, :2]))) for group in groups]


def _shift(entries: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The sideways distance that one circular arc between two poses does not account for."""
    return np.abs(cross(unit(entries[..., 3:] + exits[..., 3:]), exits[..., :2] - entries[..., :2]))


def _by_rule(entries: Poses, exits: Poses, real_entries: np.ndarray, real_exits: np.ndarray) -> set[Pair]:
    """Straight on, lanes pair up in line. A turn joins the lanes on its own side of both arms."""
    chosen = set()
    for arriving, leaving in itertools.product(_arms(entries, real_entries), _arms(exits, real_exits)):
        turn = turn_of(turn_angle(entries[arriving[0]], exits[leaving[0]]))
        if turn == "straight":
            shifts = _shift(entries[arriving, None], exits[None, leaving])
            matched = zip(*scipy.optimize.linear_sum_assignment(shifts**2), strict=True)
            chosen |= {(arriving[a], leaving[b]) for a, b in matched if shifts[a, b] < _MAX_SHIFT}
        else:
            side = -1 if turn == "left" else 0
            chosen.add((arriving[side], leaving[side]))
    return chosen


def _completed(
    lawful: set[Pair], driven: set[Pair], possible: set[Pair], entries: Poses, exits: Poses
) -> set[Pair]:
    """The lawful pairs and, for each lane that is left without a link, the one that bends least."""

    def bend(pair: Pair) -> float:
        return (
            abs(turn_angle(entries[pair[0]], exits[pair[1]]))
            + float(_shift(entries[pair[0]], exits[pair[1]])) / 10
        )

    chosen = set(lawful)
    for pair in sorted(sorted(possible), key=bend):
        if any(all(pair[end] != other[end] for other in chosen | driven) for end in (0, 1)):
            chosen.add(pair)
    return chosen
