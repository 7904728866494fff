"""Settings of vector mapping and of the voting baseline. Lengths are in metres."""

import math
from typing import Any

from ml_collections import ConfigDict

from csmap_jax.config.limits import check_ranges
from csmap_jax.errors import CsmapError

# The least and the most that each setting may be.
_LIMITS = {
    "vector.min_score": (0, 1),
    "vector.score_power": (0, 10),
    "vector.stop_radius": (0, 100),
    "vector.most_frames": (2, 1e12),
    "vector.evidence.cell": (0.05, 2),
    "vector.evidence.smoothing": (0, 2),
    "vector.evidence.prior": (0, 100),
    "vector.association.alpha": (0.01, 100),
    "vector.association.core_alpha": (0, 100),
    "vector.association.lone_frame": (0.01, 1),
    "vector.association.min_core": (0, 1000),
    "vector.association.min_length": (0, 1000),
    "vector.association.max_gap": (0, 50),
    "vector.association.min_separation": (0, 5),
    "vector.association.ghost_separation": (0, 5),
    "vector.association.reach": (0.3, 10),
    "vector.crossings.min_overlap": (0.01, 0.99),
    "vector.crossings.min_share": (0, 1),
    "vector.crossings.min_quadrilateral_fit": (0, 1),
    "vector.landmarks.piece_length": (3, 100),
    "vector.landmarks.max_order": (1, 10),
    "vector.landmarks.length_per_order": (0.1, 100),
    "vector.landmarks.tolerance": (0, 10),
    "vector.landmarks.truncation": (0.01, 100),
    "vector.landmarks.growth": (1.01, 4),
    "vector.landmarks.max_iterations": (1, 1000),
    "vector.landmarks.chamfer_truncation": (0.1, 100),
    "grid.cell": (0.05, 2),
    "grid.min_score": (0, 1),
    "grid.alpha": (0.01, 100),
    "grid.min_length": (0, 1000),
}


def defaults() -> dict[str, Any]:
    return {
        "vector": {
            "min_score": 0.0,  # weaker detections are ignored
            "score_power": 1.5,  # a detection weighs its score to this power
            "half_weight_range": (12.0, 8.0),  # ahead and aside; empty: no weighting by range
            "stop_radius": 2.0,  # a drive's frames this close together share one vote
            "anchor": (),  # x, y of one cell's centre; empty: where the earliest frame was
            "most_frames": 3000,  # that shape a region's lines; all count in its evidence
            "evidence": {
                "cell": 0.25,
                "smoothing": 0.4,  # a Gaussian's sigma; 0 counts plain votes
                "prior": 0.02,  # background that every place starts with, in frames
            },
            "association": {
                "alpha": 0.3,  # a cell is foreground where class > alpha * background
                "core_alpha": 0.4,  # an instance needs `min_core` of its length above this
                "min_core": 3.0,
                "lone_frame": 0.5,  # share of both thresholds that holds where one frame alone looked
                "min_length": 4.0,
                "max_gap": 5.0,  # bridged between two ends that point at each other
                "min_separation": 1.0,  # of two parallel lines closer than this, the weaker goes
                "ghost_separation": 2.2,  # and up to this, if hardly any frame saw both
                "reach": 1.2,  # how far an instance's cells extend from its spine, at most
            },
            "crossings": {
                "min_overlap": 0.33,  # intersection over union at which two outlines are one crossing
                "min_share": 0.35,  # of the frames that covered it
                "min_quadrilateral_fit": 0.75,  # intersection over union; 1 keeps every outline free-form
            },
            "landmarks": {
                "piece_length": 24.0,
                "max_order": 6,
                "length_per_order": 1.5,  # a piece may rise one order for each such length
                "tolerance": 0.08,  # and stops rising once it follows its spine this well
                "truncation": 1.5,  # c of the truncated least squares
                "growth": 1.4,  # of GNC's mu
                "max_iterations": 50,
                "chamfer_truncation": 2.0,
            },
        },
        "grid": {"cell": 0.5, "min_score": 0.4, "alpha": 0.5, "min_length": 1.0},
    }


def plain_votes(cell: float, min_score: float) -> dict[str, Any]:
    """Changes to the `vector` group that give every frame one equal vote in each cell."""
    return {
        "min_score": min_score,
        "score_power": 0.0,
        "half_weight_range": (),
        "stop_radius": 0.01,  # but a parked car still votes only once
        "evidence": {"cell": cell, "smoothing": 0.0, "prior": 0.0},
    }


def paper() -> dict[str, Any]:
    # The paper states alpha, c and GNC's schedule. It gives neither a cell size nor a score threshold.
    association = {
        "alpha": 0.5,
        "core_alpha": 0.0,
        "min_core": 0.0,
        "lone_frame": 1.0,
        "max_gap": 0.0,
        "min_separation": 0.0,
        "ghost_separation": 0.0,
    }
    return {
        "vector": plain_votes(cell=0.5, min_score=0.4)
        | {
            "association": association,
            "crossings": {"min_share": 1 / 3, "min_quadrilateral_fit": 1.0},
            "landmarks": {"tolerance": 0.0, "truncation": 1.5, "growth": 1.4, "max_iterations": 50},
        }
    }


def check(config: ConfigDict) -> None:
    """Refuses settings that are out of range."""
    check_ranges(config, _LIMITS)
    for name, least in (("half_weight_range", 1.0), ("anchor", -1e8)):
        pair = config.vector[name]
        numeric = all(isinstance(value, int | float) and least <= value < math.inf for value in pair)
        if len(pair) not in (0, 2) or not numeric:
            raise CsmapError(f"setting vector.{name} must be empty, or two numbers of at least {least:g}")
    evidence = config.vector.evidence
    if evidence.smoothing and not 0.8 * evidence.cell <= evidence.smoothing <= 4 * evidence.cell:
        raise CsmapError(
            "setting vector.evidence.smoothing must be 0, or 0.8 to 4 times vector.evidence.cell"
        )
