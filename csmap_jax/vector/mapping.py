"""Maps drives by the vectorized method, or by the grid-voting baseline."""

from collections.abc import Iterable, Sequence

import numpy as np
import shapely
from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax.config import Settings
from csmap_jax.config.vector import VectorSettings, with_plain_votes
from csmap_jax.errors import warn
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.smoothing import smooth
from csmap_jax.records import Drive, MapLine, Region, VectorMap
from csmap_jax.vector.association import SIMPLIFY, associate
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.layers import by_level
from csmap_jax.vector.observations import AREA_CELL
from csmap_jax.vector.rings import find_rings
from csmap_jax.vector.sampling import SampledDrives, sampled
from csmap_jax.vector.survey import Survey, survey
from csmap_jax.vector.tracing import trace_lines, voted_ridges

_GRID_ALPHA = 0.5  # the paper's: a cell needs a third of the votes
_SHORTEST_VOTED = 1.0  # metres
_BESIDE_RING = 2.0  # metres within which an open line is a side of a ring
_FILLED = 0.4  # share of the weighted frames that makes a cell part of an area
_SMALLEST_AREA = 4.0  # square metres
_FEW_USED = 0.25  # share of the detections in lines, below which the input is suspect
_EXTRA_BACKGROUND = 0.5  # frames added when computing confidence, so that one detection cannot give 1


def vector_map(
    drives: Iterable[Drive],
    config: Settings | ConfigDict,
    *,
    region: Region | None = None,
    progress: bool = False,
) -> VectorMap:
    """The map of one city's drives, with their poses as given: the paper's vectorized mapping.

    `drives` is iterated more than once, so it cannot be a generator. `config` is the whole configuration.
    With a `region`, only detections within its window are used. `progress` shows progress bars.
    """
    settings = Settings.of(config)
    return by_level(
        drives, lambda level: map_with_survey(level, settings, region=region, progress=progress)[0]
    )


def map_with_survey(
    drives: Iterable[Drive], config: Settings, *, region: Region | None = None, progress: bool = False
) -> tuple[VectorMap, Survey]:
    """The flat vector map of one or more drives on one level, and the survey that it was made from."""
    drives, settings = sampled(drives), config.vector
    seen = survey(drives, settings, region.window if region else None)
    classes = tqdm(range(len(drives.schema)), "association", disable=not progress, leave=False)
    traced = [
        trace_lines(seen.strokes[n], seen.evidence.for_class(n), settings, seen.lengths[n]) for n in classes
    ]
    kerbs = dict(zip(drives.schema.names, traced, strict=True)).get("boundary", [])
    lines = [line for n, own in enumerate(traced) for line in _of_class(seen, n, own, kerbs, settings)]
    if settings.as_published and lines:
        from csmap_jax.vector.landmarks import fit_landmarks  # Only this setting pays for starting JAX.

        lines = fit_landmarks(lines, drives, settings)
    found, used = _finished(lines, drives, seen.evidence, settings)
    detected = seen.detected[np.array(drives.schema.kinds) != "area"].sum()
    positions = np.concatenate([path.poses[:, :2] for path in drives.paths])
    if region is not None:  # A region that frames see only from outside has too few detections to judge.
        positions = positions[shapely.intersects_xy(shapely.box(*region.core), positions)]
    if len(positions) > 1 and used < _FEW_USED * detected:
        warn(
            f"only {used / detected:.0%} of the detections agree with each other. Check the poses. "
            "For a weak detector, lower alpha and core_alpha under --config.vector.association"
        )
    return found, seen


def grid_map(
    drives: Iterable[Drive], config: Settings | ConfigDict, *, region: Region | None = None
) -> VectorMap:
    """The baseline: lines through the cells that enough frames vote for. See `vector_map`."""
    settings = with_plain_votes(Settings.of(config).vector, Settings.of(config).grid)

    def voted(level: SampledDrives) -> VectorMap:
        evidence = survey(level, settings, region.window if region else None).evidence
        lines = [
            _line(index, ridge, evidence)
            for index, hits in enumerate(evidence.hits)
            if evidence.schema.kinds[index] != "area"
            for ridge in voted_ridges(hits, evidence.for_class(index), _GRID_ALPHA)
            if polyline.length(ridge) >= _SHORTEST_VOTED
        ]
        return _finished(lines, level, evidence, settings)[0]

    return by_level(drives, voted)


def _of_class(
    seen: Survey, index: int, traced: Sequence[Points], kerbs: Sequence[Points], settings: VectorSettings
) -> list[MapLine]:
    """The rings of one class, and the traced lines that no ring explains."""
    evidence = seen.evidence.for_class(index)
    curves = list(find_rings(seen.outlines[index], kerbs, evidence, settings))
    rings = shapely.STRtree([shapely.Polygon(ring) for ring in curves])
    for line in traced:
        if not len(rings.query(shapely.Point(line[len(line) // 2]), "dwithin", _BESIDE_RING)):
            curves.append(smooth(line))
    return [_line(index, curve, evidence) for curve in curves]


def _line(index: int, points: Points, evidence: Evidence) -> MapLine:
    """A line in the world. Its confidence is the mean share of its class in the evidence along it."""
    along = polyline.resample(points, 1.0)
    seen = evidence.for_class(index).exposure.sample(along)
    confidence = np.mean(np.minimum(evidence.hits[index].sample(along), seen) / (seen + _EXTRA_BACKGROUND))
    world = polyline.simplify(points, SIMPLIFY) + evidence.anchor
    return MapLine(evidence.schema.names[index], world, confidence=float(confidence))


def _finished(
    lines: Sequence[MapLine], drives: SampledDrives, evidence: Evidence, settings: VectorSettings
) -> tuple[VectorMap, float]:
    """The map, with its areas and the drives that saw each line, and the weight of the detections on them."""
    supported, used = associate(lines, drives, settings)
    filled = (index for index, kind in enumerate(drives.schema.kinds) if kind == "area")
    areas = {drives.schema.names[index]: _polygons(evidence.for_class(index), index) for index in filled}
    return VectorMap(tuple(supported), areas, drives.paths[0].city, drives.schema), used


def _polygons(evidence: Evidence, index: int) -> tuple[shapely.Polygon, ...]:
    """The areas that enough of the covering frames filled."""
    shares = evidence.shares(evidence.hits[index]).blurred(AREA_CELL)
    polygons = (one for one in shares.polygons(_FILLED) if one.area >= _SMALLEST_AREA)
    return tuple(shapely.transform(one, lambda xy: xy + evidence.anchor) for one in polygons)
