"""Maps drives by the vectorized method, or by the grid-voting baseline."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import shapely
from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax.config import Settings
from csmap_jax.config.vector import VectorSettings, with_plain_votes
from csmap_jax.errors import warn
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import Drive, MapLine, Region, VectorMap
from csmap_jax.vector import landmarks
from csmap_jax.vector.association import Instance, associate, join_spans
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.layers import by_level
from csmap_jax.vector.observations import Observations
from csmap_jax.vector.pieces import join_pieces, join_sides
from csmap_jax.vector.sampling import SPACING
from csmap_jax.vector.spines import trace_votes
from csmap_jax.vector.survey import Survey, survey

_SIMPLIFY = 0.01  # metres by which a written line may leave its landmark
_GRID_ALPHA = 0.5  # the paper's: a cell needs a third of the votes
_SHORTEST_VOTED = 1.0  # metres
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
    return by_level(drives, lambda level: map_with_survey(level, config, region=region, progress=progress)[0])


def map_with_survey(
    drives: Iterable[Drive],
    config: Settings | ConfigDict,
    *,
    region: Region | None = None,
    progress: bool = False,
) -> tuple[VectorMap, Survey]:
    """The flat vector map of one or more drives on one level, and the survey that it was made from."""
    settings = Settings.of(config).vector
    observations, of_sample, evidence, *_ = seen = survey(drives, settings, region.window if region else None)
    instances = []
    for index, kind in enumerate(
        tqdm(evidence.schema.kinds, "association", disable=not progress, leave=False)
    ):
        # Rings are counted from their outlines, which only the sample has.
        if kind != "area":
            instances += associate(observations, evidence if kind == "line" else of_sample, index, settings)
    _warn_of_disagreement(instances, observations, region)
    lines = _fit(instances, observations, evidence, settings) if instances else []
    return VectorMap(tuple(lines), _areas(evidence), seen.city, evidence.schema), seen


def grid_map(
    drives: Iterable[Drive], config: Settings | ConfigDict, *, region: Region | None = None
) -> VectorMap:
    """The baseline: lines through the cells that enough frames vote for.

    The arguments are those of `vector_map`. A line's `drives` counts those that covered it, since detections
    are not associated with lines.
    """
    settings = Settings.of(config)

    def voted(level: Iterable[Drive]) -> VectorMap:
        seen = survey(
            level, with_plain_votes(settings.vector, settings.grid), region.window if region else None
        )
        evidence = seen.evidence
        lines = tuple(
            replace(_line(index, spine, evidence), drives=int(evidence.drives.nearest(spine).max()))
            for index, kind in enumerate(evidence.schema.kinds)
            if kind != "area"
            for spine in trace_votes(evidence.hits[index], evidence.for_class(index), _GRID_ALPHA)
            if polyline.length(spine) >= _SHORTEST_VOTED
        )
        return VectorMap(lines, _areas(evidence), seen.city, evidence.schema)

    return by_level(drives, voted)


def _areas(evidence: Evidence) -> dict[str, tuple[shapely.Polygon, ...]]:
    """For each class of area, the polygons that enough of the covering frames filled."""
    return {
        evidence.schema.names[index]: tuple(
            shapely.transform(polygon, lambda xy: xy + evidence.anchor)
            for polygon in evidence.for_class(index).shares(hits).blurred(hits.cell).polygons(_FILLED)
            if polygon.area >= _SMALLEST_AREA
        )
        for index, hits in enumerate(evidence.hits)
        if evidence.schema.kinds[index] == "area"
    }


def _warn_of_disagreement(
    instances: Sequence[Instance], observations: Observations, region: Region | None
) -> None:
    positions = observations.poses[:, :2] + observations.anchor
    if region is not None:  # A region that frames see only from outside has too few detections to judge.
        positions = positions[shapely.intersects_xy(shapely.box(*region.core), positions)]
    drawn = np.array(observations.schema.kinds)[observations.classes] != "area"
    detected = observations.weights @ (observations.steps * drawn)[observations.detection_of]
    used = sum(instance.spans.weights.sum() for instance in instances)
    if len(positions) > 1 and used < _FEW_USED * detected:
        warn(
            f"only {used / detected:.0%} of the detections agree with each other. Check the poses. "
            "For a weak detector, lower alpha and core_alpha under --config.vector.association"
        )


def _fit(
    instances: Sequence[Instance], observations: Observations, evidence: Evidence, settings: VectorSettings
) -> list[MapLine]:
    spines = [instance.spine[piece.rows] for instance in instances for piece in instance.pieces]
    spans, first_piece = join_spans(instances)
    fitted, agrees = landmarks.fit_landmarks(spines, spans, settings)
    first_span = np.searchsorted(spans.piece, first_piece)
    lines = []
    for number, instance in enumerate(instances):
        own = slice(*first_span[number : number + 2])
        drives = np.unique(observations.drive_of[observations.frame_of[spans.detection[own][agrees[own]]]])
        if len(drives):
            join = join_sides if instance.straight_sided else join_pieces
            points = join(instance.spine, instance.pieces, fitted[slice(*first_piece[number : number + 2])])
            line, names = (
                _line(instance.class_index, points, evidence),
                [observations.names[n] for n in drives],
            )
            lines.append(replace(line, drives=len(names), seen_by=tuple(names)))
    return lines


def _line(class_index: int, points: Points, evidence: Evidence) -> MapLine:
    """A line in the world. Its confidence is the mean share of its class in the evidence along it."""
    along = polyline.resample(points, 2 * SPACING)
    seen = evidence.for_class(class_index).exposure.sample(along)
    confidence = np.mean(
        np.minimum(evidence.hits[class_index].sample(along), seen) / (seen + _EXTRA_BACKGROUND)
    )
    simple = shapely.get_coordinates(shapely.simplify(shapely.linestrings(points), _SIMPLIFY))
    return MapLine(evidence.schema.names[class_index], simple + evidence.anchor, confidence=float(confidence))
