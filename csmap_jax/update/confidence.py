"""The probability that a change is real, and whether that is enough to apply it unasked.

A detector repeats some errors on every pass, so the likelihood ratio alone is far too sure. A logistic
regression calibrates it. `python -m experiments.updates fit` gives the weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from csmap_jax.config.update import UpdateSettings
from csmap_jax.records import Change

LIKELY = 0.6  # the least confidence of a change that is reported; most of those just below it are false
_USUAL_SCATTER = 0.06  # metres, for a learnt detector
_MOST_DRIVES = 12  # More add nothing, since an error that these share is one that every drive would make.
_CLEAR_SHIFT = 20  # times the scatter, beyond which a detector's error is seldom the cause of a move
_USUAL_SHARE, _USUAL_COUNT = (
    0.75,
    5,
)  # of real changes among those that were fitted to, and its weight
WEIGHTS = {
    "added": -0.16,
    "removed": -0.67,
    "moved": -1.05,
    "outline": 0.61,
    "added paint": -2.0,
    "evidence": 1.65,
    "strength and drives": 0.44,
    "many drives": 3.27,
    "loose ends": -0.29,
    "joined ends": 6.66,
    "exact detector": 2.43,
    "short shift": -6.4,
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
        drives = min(self.drives, _MOST_DRIVES)
        shift = change.distance / (_CLEAR_SHIFT * self.scatter) if change.kind == "moved" else 1
        return {
            change.kind: 1,
            "outline": self.outline,
            "added paint": change.kind == "added" and change.class_name == "divider",
            "evidence": np.arcsinh(2 * self.evidence),
            "strength and drives": strength * np.log1p(drives),
            "many drives": np.log(max(drives / 4, 1)),
            "loose ends": max(self.cost, 0) / 8,
            "joined ends": max(-self.cost, 0) / 8,
            "exact detector": np.clip(np.log(_USUAL_SCATTER / self.scatter), 0, 1.5),
            "short shift": max(-np.log(shift), 0),
        }

    @property
    def log_odds(self) -> float:
        """That it is real, in a map as outdated as those that the weights were fitted to."""
        return float(sum(WEIGHTS[name] * value for name, value in self.features().items()))


def judged(findings: Sequence[Finding], settings: UpdateSettings) -> list[Change]:
    """The changes with their confidences, most confident first. Those that are not settled are proposals.

    The better a base map is, the more of its apparent changes are the detector's errors. So the share of real
    ones is estimated by expectation maximisation, and lowers every confidence if it is unusually small.
    """
    log_odds, shift, changes = np.array([finding.log_odds for finding in findings]), 0.0, []
    for _ in range(50):
        real = (expit(log_odds + shift).sum() + _USUAL_COUNT * _USUAL_SHARE) / (len(findings) + _USUAL_COUNT)
        shift = min(logit(real) - logit(_USUAL_SHARE), 0)
    for finding, confidence in zip(findings, expit(log_odds + shift).tolist(), strict=True):
        change = replace(finding.change, confidence=confidence, status="proposed")
        if finding.drives < settings.min_drives:
            reason = f"it needs {settings.min_drives} independent drives, and has {finding.drives}"
            changes.append(replace(change, withheld=reason))
        elif confidence < settings.min_confidence:
            changes.append(replace(change, withheld=f"its confidence is below {settings.min_confidence:g}"))
        else:
            changes.append(replace(change, status="applied"))
    return sorted(changes, key=lambda change: -change.confidence)
