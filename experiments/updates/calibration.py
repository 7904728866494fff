"""Fits the weights of `csmap_jax.update.confidence`."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from csmap_jax.config import load_settings
from csmap_jax.update.changes import Comparison
from csmap_jax.update.confidence import WEIGHTS
from csmap_jax.update.evidence import places_to_count, weigh
from csmap_jax.update.strands import Strands
from csmap_jax.update.tally import tally
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.mapping import vector_map
from csmap_jax.vector.sampling import sampled
from experiments.updates.outdating import outdated

_RIDGE = 0.05
_SHORT = 1.6  # metres


def examples(truth, drives, seeds, apart):
    """Every candidate change to some outdated copies of a map, and whether it is real."""
    settings, evenly = load_settings(), sampled(drives)
    fresh, schema = vector_map(evenly, settings).lines, evenly.schema
    for seed in seeds:
        old, sites = outdated(truth, drives, seed, apart)
        strands = [Strands(dict(enumerate(lines)), schema) for lines in (old.lines, fresh)]
        places = places_to_count(*strands)
        tallies = [(np.arange(len(places.points)), tally(places, old.lines, evenly, Detector()))]
        for finding in Comparison(
            *weigh(*strands, places, tallies, evenly.paths), schema, settings.update
        ).findings():
            yield finding, any(site.holds(finding.change) for site in sites)


def fitted_weights(labelled):
    """Logistic regression with a weak ridge.

    No simulated move is short. A short one inside a site may be part of it or a detector's error, so it is
    left out.
    """
    labelled = [(one, real) for one, real in labelled if not (real and 0 < one.change.distance < _SHORT)]
    table = np.array(
        [[finding.features().get(name, 0) for name in WEIGHTS] for finding, _ in labelled], float
    )
    real = np.array([label for _, label in labelled])

    def loss(weights):
        logits = table @ weights
        value = (np.logaddexp(0, logits) - real * logits).sum() + _RIDGE * weights @ weights
        return value, table.T @ (expit(logits) - real) + 2 * _RIDGE * weights

    return dict(
        zip(WEIGHTS, minimize(loss, np.zeros(len(WEIGHTS)), jac=True).x.round(2).tolist(), strict=True)
    )
