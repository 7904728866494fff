"""Training examples for the cross-section model: evidence as a fleet would gather it, and the true lanes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from csmap_jax.data.fleet_routes import lane_network, random_route
from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.polyline import interpolate, length, resample, tangents
from csmap_jax.geometry.vectors import cross, dot, normals
from csmap_jax.lane_graph.layout import OFFSETS, TRUSTED, oncoming_on_left
from csmap_jax.lane_graph.sections import Samples, gather_samples, place_sections, profiles
from csmap_jax.lane_graph.traffic import Flow, Stretch, pooled
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import with_heights

_SPREAD = 0.6  # Metres. The target is a Gaussian of the distance to a true lane.
_DETECTED = {"ped_crossing": 0.8, "divider": 0.88, "boundary": 0.93}  # The share of episodes with each class.
_TURN = 0.35  # Radians between a lane and a section at which the target has fallen to 1/e.


class Examples(NamedTuple):
    evidence: np.ndarray  # Profiles, in 255ths.
    targets: np.ndarray  # [sections, offsets, 2], in 255ths.
    known: np.ndarray  # [sections, offsets]


def joined(parts: Sequence[Examples]) -> Examples:
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def labelled(
    rng: np.random.Generator,
    samples: Samples,
    lanes: Sequence[np.ndarray],
    known: shapely.Geometry,
    count: int,
) -> Examples:
    """Up to `count` of the sections that mapping would take."""
    seeds = place_sections(samples)
    seeds = seeds[rng.permutation(len(seeds))[:count]]
    curves = [resample(lane, 0.5) for lane in lanes]
    xy, headings = (np.concatenate([np.zeros((0, 2)), *map(f, curves)]) for f in (np.asarray, tangents))
    pairs = KDTree(seeds[:, :2]).sparse_distance_matrix(KDTree(xy), TRUSTED + 2, output_type="ndarray")
    axes, steps = seeds[pairs["i"], 3:], xy[pairs["j"]] - seeds[pairs["i"], :2]
    abreast = np.abs((axes * steps).sum(axis=1)) < 0.26
    section, axes, steps, own = (
        pairs["i"][abreast],
        axes[abreast],
        steps[abreast],
        headings[pairs["j"][abreast]],
    )
    ridges = np.exp(-(((cross(axes, steps)[:, None] - OFFSETS) / _SPREAD) ** 2) / 2)
    ridges *= np.exp(-((cross(axes, own) / _TURN) ** 4))[:, None]
    targets = np.zeros((len(seeds), 2, len(OFFSETS)))
    np.maximum.at(targets, (section, ((axes * own).sum(axis=1) < 0).astype(int)), ridges)
    places = seeds[:, None, :2] + OFFSETS[:, None] * normals(seeds[:, 3:])[:, None]
    shapely.prepare(known)
    evidence, targets = (np.rint(255 * x).astype(np.uint8) for x in (profiles(seeds, samples), targets))
    return Examples(evidence, targets.swapaxes(1, 2), shapely.contains_xy(known, *np.moveaxis(places, -1, 0)))


def episodes(
    rng: np.random.Generator, survey: VectorMap, count: int, widened: float = 0.0
) -> Iterator[Examples]:
    """Short drives over a survey, each with its own scale, detector quality and amount of traffic.

    The share `widened` of them get parking strips and cycle lanes, which most open maps lack.
    """
    survey = _keeping_right(replace(survey, lines=tuple(replace(x, heights=None) for x in survey.lines)))
    network, known = lane_network(rng, survey, 0.0), known_extent(survey)
    lines = [replace(line, points=resample(line.points, 1.0)) for line in survey.lines]
    tree = shapely.STRtree([shapely.LineString(line.points) for line in lines])
    for _ in range(count):
        path, start = random_route(rng, network, 160.0)
        ahead = interpolate(path, start + np.arange(0, min(160.0, length(path) - start) + 1))
        seen = shapely.LineString(ahead).simplify(0.5).buffer(rng.choice([14, 15, 16, 24, 40]), quad_segs=2)
        near = [lines[n] for n in np.sort(tree.query(seen, "intersects"))]
        clipped = [
            replace(line, points=line.points[run])
            for line in near
            for run in runs(shapely.contains_xy(seen, *line.points.T))
            if run.stop - run.start > 1
        ]
        scale = rng.uniform(0.9, 1.12)
        visible = VectorMap(tuple(replace(line, points=scale * line.points) for line in clipped))
        lanes = visible.curves("centerline")
        if lanes and rng.random() < widened:
            visible = VectorMap(tuple(_with_verges(rng, visible)))
        traffic = _traffic(rng, scale * ahead, visible)
        samples = gather_samples(_detected(rng, visible), _flow(traffic), with_heights(_parked(rng, visible)))
        # Unseen ground has no lanes, so that the model does not invent them beyond the evidence.
        trusted = seen.buffer(TRUSTED) if known is None else seen.buffer(TRUSTED) & known
        yield labelled(rng, samples, lanes, shapely.transform(trusted, lambda xy, s=scale: s * xy), 160)


def _with_verges(rng: np.random.Generator, visible: VectorMap) -> Iterator[MapLine]:
    """Moves the boundaries back from the lanes where there is room, and may leave paint there."""
    middles, usual = KDTree(np.concatenate(visible.curves("centerline"))), rng.uniform(1.2, 4.2)
    painted = rng.random() < 0.3
    for line in visible.lines:
        if line.class_name == "boundary" and len(line.points) > 8 and rng.random() < 0.85:
            room, nearest = middles.query(line.points)
            left = normals(gaussian_filter1d(tangents(line.points), 2.0, axis=0, mode="nearest"))
            away = np.sign(np.median(dot(left, line.points - middles.data[nearest]))) * left
            width = usual * rng.uniform(0.75, 1.15)
            moved = line.points + width * away
            if np.quantile(middles.query(moved)[0] - room, 0.1) > 0.6 * width and np.median(room) < 2.8:
                yield from [replace(line, class_name="divider")] * painted
                line = replace(line, points=moved)
        yield line


def _flow(paths: Sequence[np.ndarray]) -> Flow:
    return pooled(
        Stretch(with_heights(resample(path, 1.0)), trust=min(length(path) / 20, 1))
        for path in paths
        if length(path) > 0
    )


def _keeping_right(survey: VectorMap) -> VectorMap:
    lanes = _flow(survey.curves("centerline")).poses
    if oncoming_on_left(lanes[::20], lanes).sum() >= 0:
        return survey
    flip = np.array([1.0, -1.0])
    known = tuple(shapely.transform(area, lambda xy: xy * flip) for area in survey.areas.get("known", ()))
    return VectorMap(
        tuple(replace(line, points=line.points * flip) for line in survey.lines), {"known": known}
    )


def _wave(rng: np.random.Generator, count: int, metres: float) -> np.ndarray:
    """Noise of unit variance along a line, which changes over about `metres`."""
    margin = int(3 * metres)
    smooth = gaussian_filter1d(rng.standard_normal(count + 2 * margin), metres)[margin:-margin]
    return smooth * np.sqrt(2 * np.sqrt(np.pi) * metres)


def _strayed(rng: np.random.Generator, points: np.ndarray, error: float) -> np.ndarray:
    return points + error * _wave(rng, len(points), 12.0)[:, None] * normals(tangents(points))


def _detected(rng: np.random.Generator, visible: VectorMap) -> VectorMap:
    """The lines, displaced and with gaps. Some episodes are exact, and some lack a class altogether."""
    error, gaps = (0.0, -9.0) if rng.random() < 0.4 else (rng.uniform(0.1, 0.45), rng.uniform(-2.0, -0.7))
    kept = [name for name, odds in _DETECTED.items() if rng.random() < odds]
    lines = []
    for line in visible.lines:
        if line.class_name in kept and not (line.class_name == "divider" and rng.random() < 0.06):
            points, confidence = _strayed(rng, line.points, error), 1 - rng.uniform(0, 1.5) * error
            for run in runs(_wave(rng, len(points), 8.0) > gaps):
                if run.stop - run.start > 2:
                    lines.append(MapLine(line.class_name, points[run], confidence=confidence))
    return VectorMap(tuple(lines))


def _traffic(rng: np.random.Generator, ego: np.ndarray, visible: VectorMap) -> list[np.ndarray]:
    paths = [ego] * rng.choice([0, 1, 1, 1, 3])
    if sum(map(length, visible.curves("centerline"))) > 50:
        network = lane_network(rng, visible, 0.0)
        for _ in range(rng.choice([0, 0, 1, 3, 8, 25])):
            path, start = random_route(rng, network, distance := rng.uniform(8, 80))
            paths.append(interpolate(path, start + np.arange(min(distance, length(path) - start))))
    return [_strayed(rng, path, rng.uniform(0.1, 0.5)) for path in paths if len(path) > 5]


def _parked(rng: np.random.Generator, visible: VectorMap) -> np.ndarray:
    """Vehicles beside the boundaries where no lane is, a few off the road, and a few waiting in lanes."""
    kerbs, lanes = visible.curves("boundary"), visible.curves("centerline")
    if not kerbs or not lanes or rng.random() < 0.5:
        return np.zeros((0, 2))
    sides = np.concatenate([k + side * normals(tangents(k)) for k in kerbs for side in (-1.1, 1.1)])
    middles = np.concatenate(lanes)
    room = KDTree(middles).query(sides)[0]
    nearest = KDTree(np.concatenate(kerbs)).query(middles)[0][KDTree(middles).query(sides)[1]]
    odds = np.where((room > 2.2) & (room < nearest), rng.uniform(0, 0.12), 0.002)
    places = np.concatenate([sides[rng.random(len(sides)) < odds], middles[rng.random(len(middles)) < 0.004]])
    return places + rng.normal(0, 0.3, places.shape)
