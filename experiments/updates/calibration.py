"""Fits the weights of `csmap_jax.update.confidence`, and judges them on worlds that the fit did not see."""

from unittest import mock

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from csmap_jax.config import load_settings
from csmap_jax.update.changes import Comparison
from csmap_jax.update.confidence import WEIGHTS, judged
from csmap_jax.update.evidence import weigh
from csmap_jax.update.strands import Strands
from csmap_jax.update.tally import Places, tally
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.mapping import vector_map
from csmap_jax.vector.sampling import sampled
from experiments.updates.outdating import outdated

_RIDGE = 0.15
_SHORT = 1.6  # metres
_BANDS = (0.6, 0.7, 0.9, 0.99)  # of confidence


def examples(truth, drives, seeds, apart):
    """For each outdated copy of a map, every candidate change and whether it is real."""
    settings, evenly = load_settings(), sampled(drives)
    new = Strands(dict(enumerate(vector_map(evenly, settings).lines)), evenly.schema)
    for seed in seeds:
        base, sites = outdated(truth, drives, seed, apart)
        old = Strands(dict(enumerate(base.lines)), evenly.schema)
        rows = np.arange(len(old.points) + len(new.points))
        points, classes = np.r_[old.points, new.points], np.r_[old.classes, new.classes]
        looks = tally(
            Places(points, classes, rows < len(old.points), rows >= 0), base.lines, evenly, Detector()
        )
        comparison = Comparison(*weigh(old, new, list(looks), evenly.paths), evenly.schema, settings.update)
        yield [(one, any(site.holds(one.change) for site in sites)) for one in comparison.findings()]


def held_out(worlds):
    """Yields each world's rows of confidence, applied and real, under weights fitted to the other worlds."""
    settings = load_settings().update
    for world in worlds:
        others = [row for other in worlds if other is not world for run in other for row in run]
        with mock.patch.dict(WEIGHTS, fitted_weights(others)):
            runs = [sorted(run, key=lambda row: -row[0].log_odds) for run in world]
            changes = [change for run in runs for change in judged([one for one, _ in run], settings)]
        labels = [real for run in runs for _, real in run]
        yield [
            (change.confidence, change.applied, real) for change, real in zip(changes, labels, strict=True)
        ]


def bands(labelled):
    """The applied changes and each band's precision, from rows of confidence, applied and real."""
    confidence, applied, real = np.array(labelled, float).reshape(-1, 3).T
    yield {"changes applied": int(applied.sum()), "of which false": int(applied @ (1 - real))}
    for band, least in enumerate(_BANDS, 1):
        if (own := np.digitize(confidence, _BANDS) == band).any():
            mean, precision = (round(float(column[own].mean()), 3) for column in (confidence, real))
            yield {"from": least, "changes": int(own.sum()), "confidence": mean, "precision": precision}


def fitted_weights(labelled):
    """Logistic regression with a weak ridge.

    No simulated move is short. A short one inside a site may be part of it or a detector's error, so it is
    left out.
    """
    labelled = [(one, real) for one, real in labelled if not (real and 0 < one.change.distance < _SHORT)]
    table = np.array([[finding.features()[name] for name in WEIGHTS] for finding, _ in labelled], float)
    look_alike, real = np.array([(finding.look_alike, label) for finding, label in labelled]).T

    def loss(weights):
        scores = table @ weights
        logits = -np.logaddexp(-scores, look_alike)
        value = (np.logaddexp(0, logits) - real * logits).sum() + _RIDGE * weights @ weights
        return value, table.T @ ((expit(logits) - real) * expit(-scores - look_alike)) + 2 * _RIDGE * weights

    return dict(
        zip(WEIGHTS, minimize(loss, np.zeros(len(WEIGHTS)), jac=True).x.round(2).tolist(), strict=True)
    )
