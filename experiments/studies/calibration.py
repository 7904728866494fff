"""Fits the weights of `csmap_jax.generative.acceptance` to surveyed areas."""

from itertools import product

import numpy as np
import shapely
from scipy.special import expit

import csmap_jax
from csmap_jax.config import load_settings
from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.generative.acceptance import FEATURES, WEIGHTS, features
from csmap_jax.generative.mapping import estimate_rasters, layers_of
from csmap_jax.generative.method import choose_method
from experiments.studies import areas
from experiments.studies.figures import chart

_NEAR = 1.0  # metres from a true line
_RIDGE = 10.0


def calibration(run):
    """The fitted weights for each kind of raster, beside those that csmap has."""
    config, places = run.settings(), areas.map_areas(run.config)

    def measure(name):
        method, examples = choose_method(name, run.prior, load_settings(config).generative), []
        for area, protocol in product(places, run.config.protocols):
            scene = csmap_jax.observe(area.drives[protocol], prior=run.prior, config=config)
            examples += examples_of(scene, estimate_rasters(scene, run.prior, method.estimator), area.truth)
        weights = fit(np.concatenate([np.zeros((0, len(FEATURES) + 1)), *examples]))
        return {"kind": method.raster_kind, "weights": weights}

    fitted = [run.row({"method": name}, measure, name) for name in run.chosen(["generative", "latent"])]
    rows = [
        {"method": one["method"], "feature": feature, "fitted": weight, "in csmap": held}
        for one in fitted
        for feature, weight, held in zip(FEATURES, one["weights"], WEIGHTS[one["kind"]], strict=True)
    ]
    return rows, chart(rows, "feature", ["fitted", "in csmap"], "method")


def examples_of(scene, rasters, truth):
    """For each candidate, a row for each surveyed point: its features, and whether it is near a true line."""
    known = known_extent(truth)
    for layer in layers_of(scene, rasters):
        true = shapely.MultiLineString(truth.curves(layer.name))
        shapely.prepare(true)
        for candidate in layer.candidates() if layer.kind != "area" else ():
            rows = np.c_[
                features(candidate, scene), shapely.dwithin(true, shapely.points(candidate.points), _NEAR)
            ]
            yield rows if known is None else rows[shapely.contains_xy(known, *candidate.points.T)]


def fit(rows):
    """Logistic regression of the last column on the others, by Newton's method."""
    x, y, weights = rows[:, :-1], rows[:, -1], np.zeros(rows.shape[1] - 1)
    for _ in range(10):
        chance = expit(x @ weights)
        curvature = (x.T * chance * (1 - chance)) @ x + _RIDGE * np.eye(len(weights))
        weights += np.linalg.solve(curvature, x.T @ (y - chance) - _RIDGE * weights)
    return weights
