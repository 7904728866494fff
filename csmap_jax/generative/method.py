"""Chooses the prior and the estimator of a mapping run."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from csmap_jax.config.generative import GenerativeSettings
from csmap_jax.errors import CsmapError
from csmap_jax.generative.estimators import Estimator
from csmap_jax.generative.expectation import posterior_mean
from csmap_jax.generative.latent import LatentOptimiser
from csmap_jax.generative.parameterisations import make_parameterisation
from csmap_jax.prior.model import Prior
from csmap_jax.prior.store import DEFAULT, describe_prior, load_prior

_COARSEST_CELL = 1.5  # metres; beyond it, neighbouring lanes' lines run together


@dataclass(frozen=True, eq=False)
class Method:
    """An estimator with its prior. `record` says what they are, in values that JSON can hold."""

    estimator: Estimator
    prior: Prior
    record: dict[str, Any]

    @property
    def raster_kind(self) -> str:
        """Which of `acceptance.WEIGHTS` suit the estimator's rasters."""
        return "mean" if self.estimator is posterior_mean else "samples"


def choose_method(method: str | Estimator, prior: Any, settings: GenerativeSettings) -> Method:
    """`prior` is a name, a folder or a prior. Of the settings, only `estimator` has a say in the choice."""
    source = {"prior": type(prior).__name__}
    if prior is None or isinstance(prior, str | os.PathLike):
        source = {"prior": Path(prior or DEFAULT).name, "weights": describe_prior(prior)["sha256"][:12]}
        prior = load_prior(prior, mixed=settings.mixed_precision and _has_bfloat16())
    _check_prior(prior)
    estimator = _named_estimator(method, prior, settings) if isinstance(method, str) else method
    if estimator is posterior_mean:
        return Method(estimator, prior, {"method": "generative", "estimator": "mean"} | source)
    if not isinstance(estimator, LatentOptimiser):
        # A new function for each run, so that `jit` cannot reuse values that the last run's closed over.
        fresh = partial(estimator)
        vars(fresh)["prepare"] = getattr(estimator, "prepare", None)
        return Method(fresh, prior, {"method": "custom", "estimator": _name(estimator)} | source)
    parts = ("likelihood", "sampler", "parameterisation", "starts", "iterations", "joint_iterations")
    record = {"method": "latent", "estimator": _name(estimator)}
    return Method(
        estimator, prior, record | {part: _name(getattr(estimator, part)) for part in parts} | source
    )


def latent_optimiser(settings: GenerativeSettings, prior: Prior) -> LatentOptimiser:
    """The estimator of `--method latent` under these settings."""
    optimiser, starts, graph = settings.optimiser, settings.starts, settings.graph
    shape = prior.spec.latent_shape
    return LatentOptimiser(
        sampler=settings.sampler.steps,
        parameterisation=make_parameterisation(optimiser.parameterisation, shape, bases=optimiser.bases),
        starts=starts.count,
        iterations=optimiser.iterations,
        step_size=optimiser.step_size,
        momentum=optimiser.momentum,
        perturbation=1.0 if settings.initial_map == "random" else starts.perturbation,
        selection=starts.selection,
        conditioned=settings.conditioned,
        consistency_weight=graph.consistency_weight,
        joint_iterations=graph.joint_iterations,
    )


def _named_estimator(method: str, prior: Prior, settings: GenerativeSettings) -> Estimator:
    if (method, settings.estimator) == ("latent", "mean"):
        raise CsmapError("--method latent cannot go with the setting generative.estimator=mean")
    if method == "generative" and settings.estimator != "latents":
        if prior.spec.denoiser.raster_head:
            return posterior_mean
        if settings.estimator == "mean":
            raise CsmapError("the mean needs a prior with prior.denoiser.raster_head: use --method latent")
    return latent_optimiser(settings, prior)


def _check_prior(prior: Prior) -> None:
    if not hasattr(prior, "spec") or jax.tree_util.all_leaves([prior]):
        raise CsmapError(
            f"a prior must be a pytree with a `spec`, as `Prior` is, not a {type(prior).__name__}"
        )
    tile = prior.spec.tile
    if tile.cell > _COARSEST_CELL or tile.line_sigma < 0.7 * tile.cell:
        raise CsmapError(
            f"the prior's resolution does not fit: tracing needs cells of at most {_COARSEST_CELL} m and a "
            f"line_sigma of at least 0.7 cells, and it has {tile.cell} m and {tile.line_sigma} m"
        )


def _has_bfloat16() -> bool:
    """Other CPUs emulate it, which is slower than float32."""
    extensions = np.show_config("dicts")["SIMD Extensions"].get("found", ())
    return jax.default_backend() != "cpu" or "AVX512_SPR" in extensions


def _name(part: Any) -> str | int:
    return part if isinstance(part, str | int) else getattr(part, "__name__", type(part).__name__)
