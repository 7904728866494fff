"""The methods that the benchmarks compare, and the maps that they make."""

from functools import partial

import jax

import csmap_jax
from csmap_jax.config import generative
from csmap_jax.config import vector as vector_settings
from csmap_jax.evaluation.map_scores import Case
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.generative.expectation import posterior_mean
from csmap_jax.prior.model import untrained_prior, weights_of, with_weights
from csmap_jax.vector.survey import gather_evidence
from experiments.studies import areas
from experiments.studies.extension import extend_straight
from experiments.studies.guidance import classifier_guidance

NO_STEPS = {"generative": {"optimiser.iterations": 0, "graph.joint_iterations": 0}}
# What `csmap_jax.map` is given as its method, then each change to the settings in turn.
METHODS = {
    "grid": ("grid",),
    "vector_paper": ("vector", vector_settings.paper()),
    "vector": ("vector",),
    "extension": ("vector",),
    "untrained": ("generative",),
    "paper_recipe": ("latent", generative.paper()),
    "guidance": (classifier_guidance,),
    "no_steps": ("latent", NO_STEPS),
    "latents": ("latent",),
    "generative": ("generative",),
    "generative_sd": ("generative",),
}
# For a prior that knows the test tiles, but not their mirror images: every line comes from its rasters.
REDRAWN = {"generative.tracing.keep_observed": False}
OVERLAP_METHODS = {
    "latents_redrawn": ("latent", REDRAWN),
    "mean_redrawn": (partial(posterior_mean, mirrored=False), REDRAWN),
}


def cases_of(run, places, label):
    """The maps stay in the workdir, a folder for each area, the layout that independent scorers expect."""
    cases, label = [], {name: value for name, value in label.items() if value != "none"}
    for area in places:
        path, fleet = run.folder("maps", label) / area.name / "map.geojson", area.drives[label["protocol"]]
        if not path.exists():
            kind = label.get("sd_map", "good" if label["method"] == "generative_sd" else "none")
            write_map(path, _map(run, label["method"], fleet, areas.sd_map(kind, area.truth)))
        cases.append(Case(read_map(path), area.truth, fleet))
    return cases


def _map(run, name, fleet, roads):
    method, *changes = (METHODS | OVERLAP_METHODS)[name]
    config, prior = run.settings(*changes), None if method in ("grid", "vector") else run.prior
    if name == "paper_recipe":
        config.generative.optimiser.iterations = run.config.iterations
        config.generative.optimiser.momentum = run.config.momentum
        config.generative.graph.joint_iterations = run.sweep.joint_iterations[-1]
    if name == "untrained":
        fresh = weights_of(jax.jit(lambda: untrained_prior(prior.spec))())
        prior = with_weights(prior, {key: w for key, w in fresh.items() if key.startswith("denoiser/")})
    found = csmap_jax.map(fleet, method=method, config=config, sd_map=roads or None, prior=prior)
    return extend_straight(found, gather_evidence(fleet, config)) if name == "extension" else found
