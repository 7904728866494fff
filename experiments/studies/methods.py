"""The methods that the benchmarks compare, and the maps that they make."""

import jax

import csmap_jax
from csmap_jax.config import generative
from csmap_jax.config import vector as vector_settings
from csmap_jax.evaluation.extension import extend_straight
from csmap_jax.evaluation.map_scores import Case
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.prior.model import untrained_prior, weights_of, with_weights
from csmap_jax.vector.survey import gather_evidence
from experiments.studies import areas

NO_STEPS = {"generative": {"optimiser.iterations": 0, "graph.joint_iterations": 0}}
RESCALED = {"generative": {"optimiser.unit_anchor": True}}
GUIDANCE = {"generative": {"optimiser.method": "guidance", "starts.count": 1}}
# csmap's method, and each change to its settings in turn.
METHODS = {
    "grid": ("grid",),
    "vector_paper": ("vector", vector_settings.paper()),
    "vector": ("vector",),
    "extension": ("vector",),
    "untrained": ("generative",),
    "paper_recipe": ("generative", generative.paper()),
    "paper_no_steps": ("generative", generative.paper(), NO_STEPS),
    "rescaled": ("generative", generative.paper(), RESCALED),
    "rescaled_no_steps": ("generative", generative.paper(), RESCALED, NO_STEPS),
    "guidance": ("generative", GUIDANCE),
    "no_steps": ("generative", NO_STEPS),
    "latents": ("generative", {"generative.estimator": "latents"}),
    "mean": ("generative", {"generative.estimator": "mean"}),
    "generative": ("generative",),
    "generative_sd": ("generative",),
}
REGIONS = ("visible", "hidden", "full")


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
    method, *changes = METHODS[name]
    config, prior = run.settings(*changes), run.prior if method == "generative" else None
    if name in ("paper_recipe", "rescaled"):
        config.generative.optimiser.iterations = run.config.iterations
        config.generative.optimiser.momentum = run.config.momentum
        config.generative.graph.joint_iterations = run.sweep.joint_iterations[-1]
    if name == "untrained":
        fresh = weights_of(jax.jit(lambda: untrained_prior(prior.spec))())
        prior = with_weights(prior, {key: w for key, w in fresh.items() if key.startswith("denoiser/")})
    found = csmap_jax.map(fleet, method=method, config=config, sd_map=roads or None, prior=prior)
    return extend_straight(found, gather_evidence(fleet, config)) if name == "extension" else found
