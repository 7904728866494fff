"""The probability that a change is real, and whether that is enough to apply it unasked.

A detector repeats some errors along a line and on every pass, so the likelihood ratio alone is far too sure.
A logistic regression calibrates it, and `python -m experiments.updates fit` gives the weights. An error may
also look just like a change, which only more drives can rule out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from csmap_jax.config.update import UpdateSettings
from csmap_jax.records.changes import Change, Status

LIKELY = 0.6  # the least confidence of a change that is reported; most of those just below it are false
_LONG, _MOST_DRIVES = 20, 12  # Further stations and drives add nothing, since they would share an error.
_LOOK_ALIKE = 0.02  # the odds that one drive's change is an error, however clear it is
_BOTH_ENDS = -7.0  # the cost below which both ends of a stretch meet other lines
_GLIMPSES = 0.05  # share of the frames that may still detect a line which is removed unasked
_USUAL_SCATTER = 0.06  # metres, for a learnt detector
_CLEAR_SHIFT, _SCATTERS = 2.0, 35  # a move that is seldom a detector's error: in metres, and in its scatter
_USUAL_SHARE, _USUAL_COUNT = 0.82, 5  # of real changes among those that were fitted to, and its weight
WEIGHTS = {
    "any change": 2.39,
    "paint": -1.88,
    "strength": 0.92,
    "added by many": 1.3,
    "ends that meet a line": 2.01,
    "old line glimpsed": -1.24,
    "short addition": -2.06,
    "short shift": -5.5,
    "exact detector": 0.92,
}


class Finding(NamedTuple):
    """A change, and what its confidence rests on."""

    change: Change
    drives: int  # independent ones that support three quarters of its length
    evidence: float  # the mean log-odds of its own stations
    stations: int  # of the whole stretch that it is part of
    cost: float  # of that stretch's two ends. It is negative if they meet other lines.
    scatter: float  # metres: the lower quartile of the new lines' offsets from the whole base map

    def features(self) -> dict[str, float]:
        """A line that the detector mostly misses is still glimpsed now and then, unlike one that is gone."""
        change, old = self.change, self.change.old_votes
        added, clear = change.kind == "added", min(_CLEAR_SHIFT, _SCATTERS * self.scatter)
        strength = np.log1p(max(self.evidence - self.cost / self.stations, 0) * min(self.stations, _LONG))
        return {
            "any change": 1,
            "paint": change.class_name == "divider",
            "strength": strength,
            "added by many": added * strength * np.log(np.clip(self.drives, 2, _MOST_DRIVES) / 2),
            "ends that meet a line": (self.cost < 0) + (self.cost < _BOTH_ENDS),
            "old line glimpsed": np.log(20 * (old.frames_saw + 0.5) / (sum(old[:2]) + 1)) if old else 0,
            "short addition": added * np.log(max(_LONG / self.stations, 1)),
            "short shift": np.log(max(clear / (change.distance or clear), 1)),
            "exact detector": np.clip(np.log(_USUAL_SCATTER / self.scatter), 0, 1.5),
        }

    @property
    def look_alike(self) -> float:
        """The log-odds that it is an error which no feature shows."""
        return float(np.log(_LOOK_ALIKE / max(self.drives, 1) ** 2))

    @property
    def log_odds(self) -> float:
        """That it is real, in a map as outdated as those that the weights were fitted to."""
        score = sum(WEIGHTS[name] * value for name, value in self.features().items())
        return float(-np.logaddexp(-score, self.look_alike))


def judged(findings: Sequence[Finding], settings: UpdateSettings) -> list[Change]:
    """The changes with their confidences, most confident first. Those that are not settled are proposals.

    The better a base map is, the more of its apparent changes are the detector's errors. So the share of real
    ones is estimated by expectation maximisation, and lowers every confidence if it is unusually small.
    """
    log_odds, shift, changes = np.array([finding.log_odds for finding in findings]), 0.0, []
    for _ in range(50):
        real = (expit(log_odds + shift).sum() + _USUAL_COUNT * _USUAL_SHARE) / (len(findings) + _USUAL_COUNT)
        shift = min(logit(real) - logit(_USUAL_SHARE), 0)
    least = settings.min_confidence
    for finding, confidence in zip(findings, expit(log_odds + shift).tolist(), strict=True):
        reason = None if confidence >= least else f"its confidence is below {least:g}"
        old = finding.change.old_votes
        if finding.change.kind == "removed" and old and old.frames_saw > _GLIMPSES * sum(old[:2]):
            reason = f"the line is still detected in {old.frames_saw} frames"
        if finding.drives < settings.min_drives:
            reason = f"it needs {settings.min_drives} independent drives, and has {finding.drives}"
        status: Status = "proposed" if reason else "applied"
        changes.append(replace(finding.change, confidence=confidence, status=status, withheld=reason))
    return sorted(changes, key=lambda change: -change.confidence)
