"""The probability that a change is real, and whether that is enough to apply it unasked.

A detector repeats some errors on every pass, so the likelihood ratio alone is far too sure. A logistic
regression calibrates it. `python -m experiments.updates fit` gives the weights.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from csmap_jax.config.update import UpdateSettings
from csmap_jax.records import Change

LIKELY = 0.5  # the least confidence of a change that is reported
_USUAL_SCATTER = 0.06  # metres, for a learnt detector
_CLEAR_SHIFT = 20  # times the scatter, beyond which a detector's error is seldom the cause of a move
WEIGHTS = {
    "added": -0.06,
    "removed": -1.19,
    "moved": -0.9,
    "outline": 1.09,
    "added paint": -2.02,
    "evidence": 1.93,
    "strength and drives": 0.35,
    "loose ends": -0.47,
    "joined ends": 6.33,
    "exact detector": 3.54,
    "short shift": -6.72,
}


class Finding(NamedTuple):
    """A change, and what its confidence rests on."""

    change: Change
    outline: bool
    evidence: float  # the mean log-odds of its own stations
    stations: int  # of the whole stretch that it is part of
    cost: float  # of that stretch's two ends. It is negative if they meet other lines.
    drives: int  # independent ones that support three quarters of its length
    scatter: float  # metres: the lower quartile of the new lines' offsets from the whole base map

    def features(self) -> dict[str, float]:
        change, strength = self.change, np.log1p(max(self.evidence * self.stations - self.cost, 0))
        shift = change.distance / (_CLEAR_SHIFT * self.scatter) if change.kind == "moved" else 1
        return {
            change.kind: 1,
            "outline": self.outline,
            "added paint": change.kind == "added" and change.class_name == "divider",
            "evidence": np.arcsinh(2 * self.evidence),
            "strength and drives": strength * np.log1p(self.drives),
            "loose ends": max(self.cost, 0) / 8,
            "joined ends": max(-self.cost, 0) / 8,
            "exact detector": np.clip(np.log(_USUAL_SCATTER / self.scatter), 0, 1.5),
            "short shift": max(-np.log(shift), 0),
        }

    @property
    def confidence(self) -> float:
        return float(expit(sum(WEIGHTS[name] * value for name, value in self.features().items())))

    def judged(self, settings: UpdateSettings) -> Change:
        """The change with its confidence, as a proposal unless the evidence settles it."""
        confidence, reason = self.confidence, None
        if self.drives < settings.min_drives:
            reason = f"it needs {settings.min_drives} independent drives, and has {self.drives}"
        elif confidence < settings.min_confidence:
            reason = f"its confidence is below {settings.min_confidence:g}"
        return replace(
            self.change, confidence=confidence, withheld=reason, status="proposed" if reason else "applied"
        )
