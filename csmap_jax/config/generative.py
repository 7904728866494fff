"""Settings of generative mapping. Lengths are in metres."""

from typing import Any

from ml_collections import ConfigDict

from csmap_jax.config.limits import check_choices, check_ranges
from csmap_jax.errors import CsmapError

_CHOICES = {
    "initial_map": ("vector", "grid", "random"),
    "likelihood.target": ("vector", "counts"),
    "sampler.solver": ("dpm", "ddim"),
    "optimiser.method": ("projected", "guidance"),
    "optimiser.parameterisation": ("basis", "sphere", "clean", "linear", "l2"),
    "starts.selection": ("posterior", "likelihood"),
}
_RANGES = {
    "submaps_at_once": (1, 4096),
    "submaps.spacing": (3, 1000),
    "submaps.longest_link": (0, 1000),
    "submaps.overhang": (0, 1000),
    "submaps.sd_reach": (0, 1e6),
    "likelihood.empty_weight": (0, 1),
    "likelihood.foreground": (0, 1),
    "likelihood.background_percentile": (0, 100),
    "optimiser.bases": (1, 1e6),
    "optimiser.basis_seed": (0, 2**63),
    "optimiser.iterations": (0, 1e6),
    "optimiser.step_size": (0, 10),
    "optimiser.momentum": (0, 0.999),
    "starts.count": (1, 4096),
    "starts.perturbation": (0, 1),
    "starts.prior_weight": (0, 1),
    "starts.prior_timesteps": (1, 1000),
    "starts.least_likelihood": (0, 1),
    "starts.temperature": (0, 1e6),
    "graph.consistency_weight": (0, 1e6),
    "graph.joint_iterations": (0, 1e6),
    "tracing.repair": (0, 1),
    "tracing.smoothing": (0, 3),
    "tracing.guess_smoothing": (0, 100),
    "tracing.shortest": (0, 1000),
    "tracing.furthest_guess": (0, 1e6),
}


def defaults() -> dict[str, Any]:
    return {
        "generative": {
            "seed": 0,
            "initial_map": "vector",  # or grid, or random
            "conditioned": True,  # the denoiser is shown the initial map, and where it was seen from
            "mixed_precision": True,  # bfloat16 products
            "submaps_at_once": 1,  # on each device; raise it on an accelerator
            "submaps": {
                "spacing": 40.0,
                "longest_link": 130.0,  # frames further apart than this are not taken to share a road
                "overhang": 30.0,  # how far submaps go on past the end of a drive
                "sd_reach": 60.0,  # and how far they follow an SD map's roads away from any drive
            },
            "likelihood": {
                "target": "vector",  # or counts: the binarised counts under the reliability mask
                "empty_weight": 0.2,  # of seen cells where the vector map has no line: it misses some
                "foreground": 0.33,
                "background_percentile": 75.0,
            },
            "sampler": {"solver": "dpm", "steps": 2, "inversion_steps": 5, "remat": False},
            "optimiser": {
                "method": "projected",  # or guidance, the classifier-guidance baseline
                "parameterisation": "basis",  # or sphere, clean, linear, l2
                "bases": 256,
                "basis_seed": 0,
                "unit_anchor": True,  # the basis's first vector, the start, is scaled to a Gaussian's norm
                "iterations": 0,  # for each submap in turn, before the joint ones
                "step_size": 0.03,  # RMS change of the latent in the first step
                "momentum": 0.5,
                "l2_weight": 0.01,
                "guidance_steps": 25,
                "guidance_scale": 0.3,
            },
            "starts": {
                "count": 8,
                "perturbation": 0.95,  # share of the inverted latent, in RMS, that noise replaces
                "mirrored": True,  # starts see the tile's mirror images, where the prior errs differently
                "redraw_unseen": True,  # inversion would otherwise keep unseen ground empty
                "selection": "likelihood",  # or posterior, which adds the prior score
                "prior_weight": 0.5,
                "prior_timesteps": 5,
                "least_likelihood": 0.6,  # of the best start's, below which a start is discarded
                "temperature": 1.0,  # of the softmax that blends starts; 0 keeps the best alone
            },
            "graph": {"consistency_weight": 0.3, "joint_iterations": 1},
            "tracing": {
                "keep_observed": True,  # keep the vector map's lines, and add the prior's where it has none
                "repair": 0.5,  # share of the way by which they move toward the prior's
                "smoothing": 0.4,
                # The least strength of a guess, by class: crossing, divider, boundary.
                "thin_threshold": (0.07, 0.25, 0.25),  # beside lines that one frame saw
                "surveyed_threshold": (0.15, 0.35, 0.35),  # beside lines that five or more did
                "guess_smoothing": 12.0,  # along generated lines
                "shortest": 3.0,
                "furthest_guess": 40.0,  # from ground that was seen or from a road of the SD map
                "observed_only": False,
            },
        }
    }


def paper() -> dict[str, Any]:
    return {
        "generative": {
            "conditioned": False,
            "likelihood.target": "counts",
            "sampler.steps": 3,
            "optimiser.unit_anchor": False,
            "optimiser.iterations": 60,
            "optimiser.step_size": 0.05,
            "starts.selection": "posterior",
            "starts": {
                "count": 1,
                "perturbation": 0.3,
                "mirrored": False,
                "redraw_unseen": False,
                "temperature": 0.0,
            },
            "graph": {"consistency_weight": 1.0, "joint_iterations": 10},
            "tracing": {
                "keep_observed": False,
                "thin_threshold": (0.4,) * 3,
                "surveyed_threshold": (0.4,) * 3,
            },
        }
    }


def check(config: ConfigDict) -> None:
    settings = config.generative
    check_choices(settings, _CHOICES, "generative.")
    check_ranges(settings, _RANGES, "generative.")
    for name in ("tracing.surveyed_threshold", "tracing.thin_threshold"):
        if len(settings[name]) != 3 or min(settings[name]) <= 0:
            raise CsmapError(
                f"setting generative.{name} takes three positive values: crossing, divider, boundary"
            )
