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
from csmap_jax.evaluation.map_attributes import attribute_errors
from csmap_jax.evaluation.map_chamfer import Matches, average_precision, match
from csmap_jax.evaluation.map_frames import Lines, class_lines, cut, detector_views, known_extent, windows
from csmap_jax.evaluation.map_iou import frame_counts, summarise, tally, world_cells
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
    pool = _Pool(config, protocol, protocol == "single" and not world_aligned, chamfer)
    sizes = np.zeros((2, 2))  # the number and the length of the known lines, in the maps and in the truths
    for found, truth, drives in ((case.found, case.truth, case.drives) for case in cases):
        if protocol == "single" and not drives:
            raise CsmapError("the single protocol scores a map in each keyframe: give --drives")
        names, known = _shared_classes(found.schema, truth), known_extent(truth)
        for name in tqdm(names, "Scoring", unit="class", leave=False, disable=None, delay=1):
            ours, theirs = class_lines(found, name), class_lines(truth, name)
            for drive in drives if chamfer or pool.in_frames else ():
                pool.add_frames(name, drive, ours.views(drive), theirs, known)
            if not pool.in_frames:
                _, drawn, true, seen = world_cells(found, truth, name, drives, pool.cell)
                regions = ({"visible": seen > 0, "hidden": seen == 0} if drives else {}) | {"full": seen >= 0}
                for region, weights in ({"visible": seen} if protocol == "single" else regions).items():
                    pool.counts[region][name] += tally(drawn, true, weights)
            lengths = (shapely.length(one.shapes & known if known else one.shapes) for one in (ours, theirs))
            sizes += [(np.count_nonzero(own), own.sum()) for own in lengths]
        if any(line.marking or line.colour or line.heights is not None for line in truth.lines):
            for name, errors in attribute_errors(found, truth, names, drives).items():
                pool.attributes[name] += errors
    per_km = [1000 * count / metres if metres else None for count, metres in sizes.tolist()]
    return pool.summary() | {"lines_per_km": dict(zip(("map", "truth"), per_km, strict=True))}


def score_detector(
    drives: Sequence[Drive], truth: VectorMap, config: ConfigSource = None, min_score: float = 0.4
) -> dict[str, Any]:
    """Scores the raw detections of at least `min_score` under the single protocol, as a baseline for maps."""
    pool, known = _Pool(config, "single", in_frames=True, chamfer=True), known_extent(truth)
    true = {name: class_lines(truth, name) for name in (*truth.schema.names, *truth.areas)}
    for drive in drives:
        for name in _shared_classes(drive.schema, truth):
            pool.add_frames(name, drive, detector_views(drive, name, min_score), true[name], known)
    return pool.summary()


def _shared_classes(schema: Schema, truth: VectorMap) -> list[str]:
    return [name for name in schema.names if name in truth.schema.names or name in truth.areas]


class _Pool:
    def __init__(self, config: Any, protocol: str, in_frames: bool, chamfer: bool) -> None:
        settings = config if isinstance(config, EvaluationSettings) else load_settings(config).evaluation
        self.protocol, self.in_frames, self.chamfer = protocol, in_frames, chamfer
        self.cell, self.thresholds = getattr(settings, f"{protocol}_cell"), settings.chamfer_thresholds
        self.counts: dict[str, dict[str, np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(3)))
        self.matches: dict[str, list[Matches]] = defaultdict(list)
        self.attributes: dict[str, list] = defaultdict(list)

    def add_frames(
        self, name: str, drive: Drive, found: Iterable[Lines], true: Lines, known: shapely.Geometry | None
    ) -> None:
        frames = zip(drive.ranges, windows(drive, known), found, true.views(drive), strict=True)
        for limits, window, ours, theirs in frames:
            if self.in_frames:
                self.counts["visible"][name] += frame_counts(ours, theirs, limits, self.cell, window)
            if self.chamfer:
                self.matches[name].append(match(cut(ours, window), cut(theirs, window), self.thresholds))

    def summary(self) -> dict[str, Any]:
        summary = dict[str, Any](protocol=self.protocol, grid="keyframe" if self.in_frames else "world")
        summary["regions"] = {region: summarise(counts) for region, counts in self.counts.items()}
        if by_class := {name: average_precision(frames) for name, frames in self.matches.items()}:
            scored = [value for value in by_class.values() if value is not None]
            summary["chamfer_ap"] = {"mean": float(np.mean(scored)) if scored else None} | by_class
        for name, errors in self.attributes.items():
            if errors:
                figure = np.nanquantile(errors, 0.9) if name == "height" else 100 * np.mean(errors)
                summary.setdefault("attributes", {})[name] = float(figure)
        return summary
