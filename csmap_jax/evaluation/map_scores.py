"""The paper's two protocols for semantic maps, pooled over any number of cases."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from tqdm import tqdm

from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.config.evaluation import EvaluationSettings
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.map_frames import class_lines, detector_frames, keyframes, known_extent
from csmap_jax.evaluation.map_iou import frame_counts, summarise, tally, world_cells
from csmap_jax.evaluation.map_matching import attribute_errors, attribute_scores, match, mean_precision
from csmap_jax.records import Drive, Schema, VectorMap


@dataclass(frozen=True, eq=False)
class Case:
    """A map, its truth, and the drives it was made from."""

    found: VectorMap
    truth: VectorMap
    drives: Sequence[Drive] = ()


def score_maps(
    cases: Iterable[Case],
    config: EvaluationSettings | ConfigSource = None,
    *,
    protocol: str = "crowd",
    world_aligned: bool = False,
    chamfer: bool = True,
) -> dict[str, Any]:
    """IoU, precision and recall in percent, as `result["regions"]["visible"]["divider"]["iou"]`.

    Args:
        cases: The maps to score. Their counts are pooled.
        config: The evaluation settings, or all settings.
        protocol: "crowd" scores the visible, hidden and full area. "single" scores each keyframe's range.
        world_aligned: With "single", use a grid in the world's axes instead of each keyframe's.
        chamfer: Also compute Chamfer AP in each keyframe, which takes most of the time.
    """
    if protocol not in ("crowd", "single"):
        raise CsmapError(f"unknown protocol {protocol!r}: choose from crowd, single")
    settings = config if isinstance(config, EvaluationSettings) else load_settings(config).evaluation
    in_frames, cell = protocol == "single" and not world_aligned, getattr(settings, f"{protocol}_cell")
    counts = defaultdict[str, dict](lambda: defaultdict(lambda: np.zeros(3)))  # by region and class
    matches, attributes = defaultdict[str, list](list), defaultdict[str, list](list)
    sizes = np.zeros((2, 2))  # the number and the length of the known lines, in the maps and in the truths
    for found, truth, drives in ((case.found, case.truth, case.drives) for case in cases):
        if protocol == "single" and not drives:
            raise CsmapError("the single protocol scores a map in each keyframe: give --drives")
        names, known = _shared_classes(found.schema, truth), known_extent(truth)
        for name in tqdm(names, "Scoring", unit="class", leave=False, disable=None, delay=1):
            sides = class_lines(found, name), class_lines(truth, name)
            for limits, window, pair in keyframes(drives if chamfer or in_frames else (), known, sides):
                if in_frames:
                    counts["visible"][name] += frame_counts(pair, limits, cell, window)
                if chamfer:
                    matches[name].append(match(pair, window, settings.chamfer_thresholds))
            if not in_frames:
                _, drawn, true, seen = world_cells(found, truth, name, drives, cell)
                regions = ({"visible": seen > 0, "hidden": seen == 0} if drives else {}) | {"full": seen >= 0}
                for region, weights in ({"visible": seen} if protocol == "single" else regions).items():
                    counts[region][name] += tally(drawn, true, weights)
            lengths = (shapely.length(one.shapes & known if known else one.shapes) for one in sides)
            sizes += [(np.count_nonzero(own), own.sum()) for own in lengths]
        for name, errors in attribute_errors(found, truth, names, drives).items():
            attributes[name] += errors
    per_km = [1000 * count / metres if metres else None for count, metres in sizes.tolist()]
    return {
        "protocol": protocol,
        "grid": "keyframe" if in_frames else "world",
        "regions": {region: summarise(own) for region, own in counts.items()},
        **({"chamfer_ap": mean_precision(matches)} if matches else {}),
        **({"attributes": scores} if (scores := attribute_scores(attributes)) else {}),
        "lines_per_km": dict(zip(("map", "truth"), per_km, strict=True)),
    }


def score_detector(
    drives: Sequence[Drive], truth: VectorMap, config: ConfigSource = None, min_score: float = 0.4
) -> dict[str, Any]:
    """Scores the raw detections of at least `min_score` under the single protocol, as a baseline for maps."""
    settings, matches = load_settings(config).evaluation, defaultdict[str, list](list)
    counts = defaultdict[str, np.ndarray](lambda: np.zeros(3))
    for drive in drives:
        for name in _shared_classes(drive.schema, truth):
            for limits, window, pair in detector_frames(drive, truth, name, min_score):
                counts[name] += frame_counts(pair, limits, settings.single_cell, window)
                matches[name].append(match(pair, window, settings.chamfer_thresholds))
    scores = {"regions": {"visible": summarise(counts)}, "chamfer_ap": mean_precision(matches)}
    return {"protocol": "single", "grid": "keyframe", **scores}


def _shared_classes(schema: Schema, truth: VectorMap) -> list[str]:
    return [name for name in schema.names if name in truth.schema.names or name in truth.areas]
