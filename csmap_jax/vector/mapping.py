"""Maps drives by the vectorized method, or by the grid-voting baseline."""

from collections.abc import Iterable, Sequence

import numpy as np
import shapely
from jaxtyping import Int
from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax.config import Settings
from csmap_jax.config.vector import GridSettings, LandmarkSettings, VectorSettings, with_plain_votes
from csmap_jax.errors import warn
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import CLASSES, Drive, MapLine, Region, VectorMap
from csmap_jax.vector import landmarks
from csmap_jax.vector.association import Instance, associate, join_spans
from csmap_jax.vector.crossings import CROSSING
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.observations import SPACING, Observations
from csmap_jax.vector.pieces import join_pieces, join_sides
from csmap_jax.vector.spines import trace_spines
from csmap_jax.vector.survey import Survey, survey

_SIMPLIFY = 0.01  # metres by which a written line may leave its landmark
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
    return map_with_survey(drives, config, region=region, progress=progress)[0]


def map_with_survey(
    drives: Iterable[Drive],
    config: Settings | ConfigDict,
    *,
    region: Region | None = None,
    progress: bool = False,
) -> tuple[VectorMap, Survey]:
    """The vector map, and the survey that it was made from."""
    settings = VectorSettings.of(config.vector, "vector.")
    with tqdm(desc="evidence", total=1 + len(CLASSES), unit="step", disable=not progress, leave=False) as bar:
        seen = survey(drives, settings, region.window if region else None)
        observations, sampled, evidence, *_ = seen
        bar.update()
        bar.set_description("association")
        instances = []
        for index in range(len(CLASSES)):
            # Crossings are counted from their outlines, which only the sample has.
            instances += associate(observations, sampled if index == CROSSING else evidence, index, settings)
            bar.update()
    _warn_of_disagreement(instances, observations, region)
    lines = _fit(instances, observations, evidence, settings.landmarks, progress) if instances else []
    return VectorMap(tuple(lines), city=seen.city), seen


def grid_map(
    drives: Iterable[Drive], config: Settings | ConfigDict, *, region: Region | None = None
) -> VectorMap:
    """The baseline: lines through the cells that enough frames vote for.

    The arguments are those of `vector_map`. A line's `drives` counts those that covered it, since detections
    are not associated with lines.
    """
    grid = GridSettings.of(config.grid, "grid.")
    settings = with_plain_votes(VectorSettings.of(config.vector, "vector."), grid)
    seen = survey(drives, settings, region.window if region else None)
    evidence = seen.evidence
    lines = [
        _line(index, spine, evidence, int(evidence.drives.nearest(spine).max()))
        for index, hits in enumerate(evidence.hits)
        for spine in trace_spines(hits, evidence.for_class(index), grid.alpha, smoothed=False)
        if polyline.length(spine) >= grid.min_length
    ]
    return VectorMap(tuple(lines), city=seen.city)


def _warn_of_disagreement(
    instances: Sequence[Instance], observations: Observations, region: Region | None
) -> None:
    positions = observations.poses[:, :2] + observations.anchor
    if region is not None:  # A region that frames see only from outside has too few detections to judge.
        positions = positions[shapely.intersects_xy(shapely.box(*region.core), positions)]
    detected = (observations.weights * observations.steps[observations.detection_of]).sum()
    used = sum(instance.spans.weights.sum() for instance in instances)
    if len(positions) > 1 and used < _FEW_USED * detected:
        warn(
            f"only {used / detected:.0%} of the detections agree with each other. Check the poses. "
            "For a weak detector, lower alpha and core_alpha under --config.vector.association"
        )


def _fit(
    instances: Sequence[Instance],
    observations: Observations,
    evidence: Evidence,
    settings: LandmarkSettings,
    progress: bool,
) -> list[MapLine]:
    spines = [instance.spine[piece.rows] for instance in instances for piece in instance.pieces]
    spans, first_piece = join_spans(instances)
    with tqdm(desc="landmarks", total=len(spines), unit="piece", disable=not progress, leave=False) as bar:
        fitted, agrees = landmarks.fit_landmarks(spines, spans, settings, bar.update)
    first_span = np.searchsorted(spans.piece, first_piece)
    lines = []
    for number, instance in enumerate(instances):
        own = slice(*first_span[number : number + 2])
        drives = _drive_count(observations, spans.detection[own][agrees[own]])
        if drives:
            join = join_sides if instance.straight_sided else join_pieces
            points = join(instance.spine, instance.pieces, fitted[slice(*first_piece[number : number + 2])])
            lines.append(_line(instance.class_index, points, evidence, drives))
    return lines


def _drive_count(observations: Observations, detections: Int[np.ndarray, "n"]) -> int:
    return len(np.unique(observations.drive_of[observations.frame_of[detections]]))


def _line(class_index: int, points: Points, evidence: Evidence, drives: int) -> MapLine:
    """A line in the world. Its confidence is the mean share of its class in the evidence along it."""
    along = polyline.resample(points, 2 * SPACING)
    seen = evidence.exposure_for(class_index, along)
    confidence = np.mean(
        np.minimum(evidence.hits[class_index].sample(along), seen) / (seen + _EXTRA_BACKGROUND)
    )
    simple = shapely.get_coordinates(shapely.simplify(shapely.linestrings(points), _SIMPLIFY))
    return MapLine(
        CLASSES[class_index], simple + evidence.anchor, confidence=float(confidence), drives=drives
    )
