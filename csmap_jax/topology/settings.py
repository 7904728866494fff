"""Refuses lane settings that are out of range, before any work is done."""

import math

from ml_collections import ConfigDict

from csmap_jax.config.limits import check_choices, check_ranges
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.cdtw_matrix import METRICS
from csmap_jax.topology.medoids import WEIGHTINGS
from csmap_jax.topology.refinement import SOLVERS
from csmap_jax.topology.trajax_backend import load_trajax

_CHOICES = {
    "method": ("medoids", "kmeans", "flowmap"),
    "clustering.distance": tuple(METRICS),
    "clustering.weighting": WEIGHTINGS,
    "refinement.backend": (*SOLVERS, "none"),
}
# Any other number must be positive and finite.
_RANGES = {
    "region_radius": (20, 1000),
    "confidence.observed_weight": (0, 1),
    "confidence.heading_weight": (0, 1),
    "confidence.smoothness_weight": (0, 1),
    "clustering.samples": (8, 512),
    "clustering.sample_size": (2, 10_000),
    "selection.nms_distance": (0, 100),
    "selection.turn_share": (0, 1),
    "selection.branch_share": (0, 1),
    "refinement.steps": (16, 1024),
    "refinement.members": (1, 1024),
    "refinement.max_steering": (0.01, 1.4),
}


def check_settings(settings: ConfigDict) -> None:
    check_choices(settings, _CHOICES, "lanes.")
    check_ranges(settings, _RANGES, "lanes.")
    _check_positive(settings, "")
    confidence, refinement = settings.confidence, settings.refinement
    if not confidence.observed_weight + confidence.heading_weight + confidence.smoothness_weight:
        raise CsmapError("the three weights of lanes.confidence cannot all be zero")
    if not refinement.min_speed <= refinement.speed <= refinement.max_speed:
        raise CsmapError("lanes.refinement.speed must lie between min_speed and max_speed")
    if refinement.backend == "trajax":
        load_trajax()


def _check_positive(group: ConfigDict, prefix: str) -> None:
    for name, value in group.items():
        path = prefix + name
        if isinstance(value, ConfigDict):
            _check_positive(value, path + ".")
        elif path in _CHOICES or path in _RANGES:
            continue
        elif not isinstance(value, bool) and not 0 < value < math.inf:
            raise CsmapError(f"lanes.{path} must be positive and finite, not {value}")
