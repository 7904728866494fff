"""The paper's two protocols for semantic maps, pooled over any number of cases."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax.config import Settings
from csmap_jax.config.evaluation import EvaluationSettings
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.map_chamfer import Matches, average_precision, match
from csmap_jax.evaluation.map_frames import (
    View,
    class_lines,
    cut,
    detector_views,
    in_frame,
    known_extent,
    map_views,
)
from csmap_jax.evaluation.map_iou import frame_counts, summarise, world_counts
from csmap_jax.geometry.poses import footprints
from csmap_jax.records import CLASSES, Drive, VectorMap

PROTOCOLS = ("crowd", "single")


@dataclass(frozen=True, eq=False)
class Case:
    """A map, its truth, and the drives it was made from."""

    found: VectorMap
    truth: VectorMap
    drives: Sequence[Drive] = ()


def score_maps(
    cases: Iterable[Case],
    config: EvaluationSettings | Settings | ConfigDict,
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
    if protocol not in PROTOCOLS:
        raise CsmapError(f"unknown protocol {protocol!r}: choose from {', '.join(PROTOCOLS)}")
    settings = _section(config)
    tally = _Tally(settings, in_frames=protocol == "single" and not world_aligned, chamfer=chamfer)
    sizes = np.zeros((2, 2))
    for case in cases:
        if protocol == "single" and not case.drives:
            raise CsmapError(
                "the single protocol scores a map in each keyframe: give the drives with --drives"
            )
        known = known_extent(case.truth)
        found, true = ([class_lines(one, name) for name in CLASSES] for one in (case.found, case.truth))
        for drive in tqdm(case.drives, "Scoring", unit="drive", leave=False, disable=None, delay=1):
            tally.add_drive(drive, map_views(found, drive), map_views(true, drive), known)
        if not tally.in_frames:
            subsets = {"visible": "per_frame"} if protocol == "single" else {"full": "full"}
            if protocol == "crowd" and case.drives:
                subsets = {name: name for name in ("visible", "hidden", "full")}
            for label in range(len(CLASSES)):
                counts = world_counts(
                    found[label], true[label], case.drives, getattr(settings, f"{protocol}_cell"), known
                )
                for subset, source in subsets.items():
                    tally.counts[subset][label] += counts[source]
        sizes += [_count_and_length(classes, known) for classes in (found, true)]
    per_km = [1000 * count / metres if metres else None for count, metres in sizes.tolist()]
    header = {"protocol": protocol, "grid": "keyframe" if tally.in_frames else "world"}
    return header | tally.summary() | {"lines_per_km": dict(zip(("map", "truth"), per_km, strict=True))}


def score_detector(
    drives: Sequence[Drive],
    truth: VectorMap,
    config: EvaluationSettings | Settings | ConfigDict,
    min_score: float = 0.4,
) -> dict[str, Any]:
    """Scores the raw detections of at least `min_score` under the single protocol, as a baseline for maps."""
    tally = _Tally(_section(config), in_frames=True)
    known, true = known_extent(truth), [class_lines(truth, name) for name in CLASSES]
    for drive in drives:
        tally.add_drive(drive, detector_views(drive, min_score), map_views(true, drive), known)
    return {"protocol": "single", "grid": "keyframe"} | tally.summary()


class _Tally:
    def __init__(self, settings: EvaluationSettings, in_frames: bool, chamfer: bool = True) -> None:
        self.settings, self.in_frames, self.chamfer = settings, in_frames, chamfer
        self.counts: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros((len(CLASSES), 3)))
        self.matches: defaultdict[str, list[Matches]] = defaultdict(list)

    def add_drive(
        self, drive: Drive, found: Iterator[View], true: Iterator[View], known: shapely.Geometry | None
    ) -> None:
        if not (self.in_frames or self.chamfer):
            return
        covered = shapely.polygons(footprints(drive.poses, drive.ranges))
        for pose, limits, footprint, ours, theirs in zip(
            drive.poses, drive.ranges, covered, found, true, strict=True
        ):
            window, partly = shapely.box(*limits[::2], *limits[1::2]), None
            if known is not None and not known.covers(footprint):
                window = partly = in_frame(known.intersection(footprint), pose)
            for label, name in enumerate(CLASSES):
                pair = ours[label], theirs[label]
                if self.in_frames:
                    self.counts["visible"][label] += frame_counts(
                        *pair, limits, self.settings.single_cell, partly
                    )
                if self.chamfer:
                    pieces = [cut(lines, window, close_rings=name == "ped_crossing") for lines in pair]
                    self.matches[name].append(match(pieces[0], pieces[1], self.settings.chamfer_thresholds))

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {
            "regions": {subset: summarise(counts) for subset, counts in self.counts.items()}
        }
        if self.matches:
            by_class = {name: average_precision(frames) for name, frames in self.matches.items()}
            scored = [value for value in by_class.values() if value is not None]
            summary["chamfer_ap"] = {"mean": float(np.mean(scored)) if scored else None} | by_class
        return summary


def _count_and_length(classes: View, known: shapely.Geometry | None) -> tuple[float, float]:
    shapes = np.concatenate([lines.shapes for lines in classes])
    lengths = shapely.length(shapes if known is None else shapely.intersection(shapes, known))
    return float(np.count_nonzero(lengths)), float(lengths.sum())


def _section(config: EvaluationSettings | Settings | ConfigDict) -> EvaluationSettings:
    if isinstance(config, EvaluationSettings):
        return config
    return EvaluationSettings.of(config.evaluation, "evaluation.")
