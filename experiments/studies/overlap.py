"""The paper's split: its prior is trained on maps that include the test area. Never ship such a prior."""

import copy

import csmap_jax
from csmap_jax.config.training import resolve_training_config
from csmap_jax.formats.geojson import write_map
from experiments.studies import areas
from experiments.studies.figures import chart
from experiments.studies.maps import scores_of
from experiments.studies.methods import REGIONS
from experiments.studies.runs import Run
from experiments.studies.settings import UNTRAINED

_METHODS = ("vector", "paper_no_steps", "paper_recipe", "no_steps", "latents", "generative")


def overlap(run):
    """Fine-tunes the prior on the areas' own truth. It knows them once `hidden` nears `visible`."""
    places, rows = areas.map_areas(run.config), []
    for area in places:
        write_map(run.workdir / "truth" / f"{area.name}.geojson", area.truth)
    for steps in run.sweep.overlap_steps:
        config = copy.deepcopy(run.config)
        if steps:
            config.prior = str(_fine_tuned(run, steps))
        own = Run(config, run.workdir)
        for protocol in config.protocols:
            for method in run.chosen(_METHODS):
                label = {"protocol": protocol, "method": method}
                shown = {"training steps": steps, "maps": f"{method}, {protocol}"}
                rows.append(own.row(shown, scores_of, own, places, label))
    return rows, chart(rows, "training steps", REGIONS, "maps")


def _fine_tuned(run, steps):
    data = {"sources": (str(run.workdir / "truth"),), "weights": (), "validation_share": 0.0}
    changes = {
        "start_from": "" if run.config.prior == UNTRAINED else run.config.prior,
        "data": data | {"folder": str(run.workdir / "tiles")},
        "denoiser": {"steps": steps, "augment": False, "pure_noise_share": 0.25},
    }
    folder = run.folder("priors", {"steps": steps})
    csmap_jax.train(folder, config=resolve_training_config(run.config.training, changes))
    return folder / "prior"
