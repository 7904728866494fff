"""Chooses which lane leads to which: by the traffic, with the rules of the road as a prior."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.spatial import KDTree

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.distances import distance_matrix
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.lane_graph.curves import Curves, Pose, Poses, connect, offsets, poses_along, turn_between
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.passages import FEWEST, Pair, Port, Site
from csmap_jax.lane_graph.tracing import MIN_SPACING
from csmap_jax.lane_graph.traffic import Stretch
from csmap_jax.topology.confidence import track_confidences
from csmap_jax.topology.medoids import Route, cluster_tracks, mean_routes

_SAME_ARM = 6.0  # Metres sideways between neighbouring lanes.
_SHARPEST = np.radians(140)  # A sharper turn is a U-turn, which only traffic can show.
_MAX_SHIFT = 4.0  # Metres that a lane may move sideways when it goes straight on.
_SLIP = 0.3  # The share of a link's vehicles that may begin or end in the lane beside it.
_STRAYS, _STRAY_SHARE = 0.3, 0.001  # Vehicles that follow no link: a constant, and a share of the traffic.
_LAWFUL = 0.1  # Scales those for a movement that the rules of the road expect.
_MAIN = 0.75  # A movement with this share of a lane's traffic is expected too.
_SECOND_LANE = 0.15  # The share of a turn's tracks that a second turning lane needs.
_ONE_LINK = 3.0  # Metres from the medoid of a link within which tracks shape it.
_MOST_COMPARED = 32, 500  # Passages that are clustered: of one link, and of a whole junction.


class Movement(NamedTuple):
    ends: Poses
    route: Route  # If nobody drove it, its only member is a first guess.
    support: float  # Vehicles.
    own: bool  # Whether a mapping vehicle was among them.
    junction: bool


def _select_pairs(
    counts: Mapping[Pair, float],
    entries: Poses,
    exits: Poses,
    cost: float,
    lawful: Collection[Pair],
    most: Mapping[Pair, float],
) -> dict[Pair, list[Pair]]:
    """The pairs of an entry and an exit that are links, each with the pairs whose traffic it explains.

    Without a link of its own, a pair's count is Poisson. Its mean is the strays plus the vehicles that
    slip off the links beside it, up to a share of the `most` that use its lanes. A link is added if it gains
    `cost` in log-likelihood.
    """
    beside = []
    for poses in (entries, exits):
        ahead, aside, cosine = offsets(poses[:, None], poses[None])
        beside.append((np.abs(aside) < 1.5 * _SAME_ARM) & (np.abs(ahead) < 20) & (cosine > 0.7))

    def slipping(link: Pair, pair: Pair) -> float:
        share = _SLIP * (2 if turn_between(entries[link[0]], exits[link[1]]) == "straight" else 1)
        return counts[link] * math.prod(
            1 if a == b else share * t[a, b] for a, b, t in zip(link, pair, beside, strict=True)
        )

    links: dict[Pair, list[Pair]] = {}
    for pair in sorted(counts, key=lambda pair: (-counts[pair] / (_SLIP if pair in lawful else 1), pair)):
        slipped = {link: share for link in links if (share := slipping(link, pair))}
        mean = min(sum(slipped.values()), 2 * _SLIP * most[pair])
        mean = (mean + _STRAYS + _STRAY_SHARE * sum(counts.values())) * (_LAWFUL if pair in lawful else 1)
        if counts[pair] > mean and counts[pair] * (np.log(counts[pair] / mean) - 1) + mean > cost:
            links[pair] = [pair]
        elif slipped:
            links[max(slipped, key=slipped.__getitem__)].append(pair)
    return links


def find_movements(
    site: Site, kerbs: Curves, density: Density, settings: LaneSettings, *, guess: bool
) -> list[Movement]:
    """The links of a site. Each that a mapping vehicle drove is one, and with `guess` each that is lawful."""
    entries, exits = _poses(site.entries), _poses(site.exits)
    groups = site.passages
    counts = {pair: sum(passage.vehicles for passage in group) for pair, group in groups.items()}
    own = {pair for pair, group in groups.items() if any(passage.own for passage in group)}
    into, out_of = _traffic(site.entries, 0, counts, density), _traffic(site.exits, 1, counts, density)
    arms = itertools.product(_arms(entries, np.isfinite(into)), _arms(exits, np.isfinite(out_of)))
    pairs = (pair for two in arms if site.junction for pair in _lawful(*two, entries, exits, counts))
    lawful = {(a, b): curve for a, b in pairs if (curve := _on_road(entries[a], exits[b], kerbs)) is not None}
    if settings.method == "flowmap":
        routes = {pair: _clusters(group, settings)[0] for pair, group in groups.items() if counts[pair] >= 2}
    elif site.junction and (settings.method == "kmeans" or not settings.selection.by_lanes):
        routes = _clustered_together(site, settings)
    else:
        most = {(a, b): min(into[a], out_of[b]) for a, b in counts}
        main = {pair for pair, count in counts.items() if count >= _MAIN * most[pair]}
        links = _select_pairs(counts, entries, exits, settings.selection.link_cost, {*lawful, *main}, most)
        routes = dict(
            found for link, pairs in links.items() for found in _routes(link, pairs, site, settings)
        )
        routes = _distinct(routes, site, settings.selection.nms_distance)
    routes |= {pair: _clusters(groups[pair], settings)[0] for pair in own - set(routes)}
    for (a, b), curve in lawful.items():
        if (a, b) in routes or None in (site.entries[a].lane, site.exits[b].lane):
            continue
        loose = settings.join_fragments and all(a != entry for entry, _ in routes)
        if guess or (loose and density.passing(poses_along(curve)).min() > 0.5):
            routes[a, b] = Route(curve[:, :2], [curve[:, :2]], np.ones(1))
    ends = {(a, b): np.stack([entries[a], site.ends.get((a, b), exits[b])]) for a, b in sorted(routes)}
    return [
        Movement(ends[pair], routes[pair], counts.get(pair, 0), pair in own, site.junction) for pair in ends
    ]


def _routes(
    link: Pair, pairs: list[Pair], site: Site, settings: LaneSettings
) -> Iterator[tuple[Pair, Route]]:
    """The link's route, from the `pairs` that it explains, and that of a second turning lane among them.

    Vehicles choose their lane before they turn, so several that turn a lane apart have a lane of their own.
    """

    def passages(some: Sequence[Pair]) -> list[Stretch]:
        return [passage for pair in some for passage in site.passages[pair]]

    # A link with few tracks of its own is also shaped by those that slipped off it.
    route = _clusters(passages(pairs if len(site.passages[link]) < FEWEST else [link]), settings)[0]
    yield link, route
    turn = turn_between(site.entries[link[0]].pose, site.exits[link[1]].pose)
    for entry in sorted({a for a, _ in pairs} - {link[0]}) if turn != "straight" else ():
        beside = sorted((pair for pair in pairs if pair[0] == entry), key=lambda pair: pair[1] == link[1])
        if len(passages(beside)) >= max(FEWEST, _SECOND_LANE * len(site.passages[link])):
            second = _clusters(passages(beside), settings)[0]
            if distance_matrix([route.medoid], [second.medoid]).item() > MIN_SPACING:
                yield beside[0], second


def _distinct(routes: dict[Pair, Route], site: Site, nms: float) -> dict[Pair, Route]:
    """NMS of the links, which come strongest first. One that alone leads to or from a lane stays."""
    distances, kept = distance_matrix([route.medoid for route in routes.values()]), list[int]()
    pairs, ports = list(routes), (site.entries, site.exits)
    for number, pair in enumerate(pairs):
        lanes = (end for end in (0, 1) if ports[end][pair[end]].lane is not None)
        alone = any(all(other[end] != pair[end] for other in pairs if other != pair) for end in lanes)
        kept += [number] * bool(alone or distances[number, kept].min(initial=np.inf) > nms)
    return {pairs[number]: routes[pairs[number]] for number in kept}


def _poses(ports: Sequence[Port]) -> Poses:
    return np.reshape([port.pose for port in ports], (-1, 5))


def _arms(poses: Poses, real: np.ndarray) -> list[list[int]]:
    """The `real` lanes that run side by side, each group from right to left."""
    _, aside, cosine = offsets(poses[:, None], poses[None])
    abreast = (cosine > 0.85) & (np.abs(aside) < _SAME_ARM) & real & real[:, None]
    labels = components(len(poses), np.argwhere(abreast))
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[real])]
    return [sorted(group, key=lambda n: float(cross(poses[group[0], 3:], poses[n, :2]))) for group in groups]


def _lawful(
    arriving: list[int], leaving: list[int], entries: Poses, exits: Poses, counts: Mapping[Pair, float]
) -> list[Pair]:
    """A turn joins the lanes on its own side. Straight on, lanes pair up in line or as the traffic does."""
    if (turn := turn_between(entries[arriving[0]], exits[leaving[0]])) != "straight":
        return [(arriving[-1], leaving[-1]) if turn == "left" else (arriving[0], leaving[0])]
    shifts = np.minimum(np.abs(offsets(entries[arriving, None], exits[None, leaving])[1]), 1e3)
    driven = np.array([[counts.get((a, b), 0) for b in leaving] for a in arriving])
    matched = zip(*scipy.optimize.linear_sum_assignment(shifts**2 - _MAX_SHIFT * driven), strict=True)
    return [(arriving[a], leaving[b]) for a, b in matched if shifts[a, b] < _MAX_SHIFT]


def _on_road(entry: Pose, exit: Pose, kerbs: Curves) -> Chain | None:
    chord, curve = unit(exit[:2] - entry[:2]), connect(entry, exit)
    onward = entry[3:] @ exit[3:] > np.cos(_SHARPEST) and min(chord @ entry[3:], chord @ exit[3:]) > 0.1
    return curve if onward and kerbs.free_length(curve) == np.inf else None


def _clustered_together(site: Site, settings: LaneSettings) -> dict[Pair, Route]:
    """As in the paper: each cluster that NMS leaves of a junction's tracks links the lanes of its medoid."""
    pairs = [pair for pair, group in site.passages.items() for _ in group]
    passages = [passage for group in site.passages.values() for passage in group]
    tips = KDTree(np.reshape([passage.points[[0, -1], :2] for passage in passages], (-1, 4)))
    routes = _clusters(passages, settings, whole=True) if passages else []
    return {pairs[tips.query(route.medoid[[0, -1]].ravel())[1]]: route for route in routes[::-1]}


def _traffic(ports: Sequence[Port], end: int, counts: Mapping[Pair, float], density: Density) -> np.ndarray:
    """The vehicles at each entry (`end` 0) or exit (1). Infinite where too few tracks end together."""
    linked = np.bincount([pair[end] for pair in counts], list(counts.values()), len(ports))
    passing = density.passing(_poses(ports))
    at_gate = np.where(linked < FEWEST, np.inf, linked)
    return np.where([port.lane is None for port in ports], at_gate, np.maximum(linked, passing))


def _clusters(passages: Sequence[Stretch], settings: LaneSettings, *, whole: bool = False) -> list[Route]:
    """The paper's weighted k-medoids and NMS. The strongest cluster is first."""
    some = [passages[n] for n in evenly(len(passages), _MOST_COMPARED[whole])]
    curves = [passage.points[:, :2] for passage in some]
    nms, k = settings.selection.nms_distance, settings.clustering.k if settings.method == "kmeans" else 1
    if settings.method != "medoids":
        return mean_routes(curves, k, nms)
    confidences = track_confidences(curves, [passage.observed for passage in some], settings.confidence)
    return cluster_tracks(curves, confidences, settings.clustering, nms if whole else _ONE_LINK)
