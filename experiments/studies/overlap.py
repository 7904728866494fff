"""The paper's split: its prior is trained on maps that include the test area. Never ship such a prior."""

import copy
from dataclasses import replace

import csmap_jax
from csmap_jax.config.training import resolve_training_config
from csmap_jax.formats.geojson import write_map
from csmap_jax.records import MapLine
from experiments.studies import areas
from experiments.studies.figures import chart
from experiments.studies.maps import scores_of
from experiments.studies.methods import REGIONS
from experiments.studies.runs import Run
from experiments.studies.settings import UNTRAINED

_METHODS = ("vector", "paper_no_steps", "paper_recipe", "no_steps", "latents", "mean")


def overlap(run):
    """Fine-tunes the prior on the areas' truth, in stages. It knows them when `hidden` nears `visible`."""
    places, rows = areas.map_areas(run.config), []
    for area in places:
        write_map(run.workdir / "truth" / f"{area.name}.geojson", _along_the_drives(area))
    config, done = copy.deepcopy(run.config), 0
    config.csmap.generative.starts.mirrored = False  # It does not know the areas' mirror images.
    for steps in run.sweep.overlap_steps:
        if steps > done:
            config.prior, done = str(_fine_tuned(run, config.prior, done, steps)), steps
        own = Run(copy.deepcopy(config), run.workdir)
        for protocol in config.protocols:
            for method in run.chosen(_METHODS):
                label = {"protocol": protocol, "method": method}
                shown = {"training steps": steps, "maps": f"{method}, {protocol}"}
                rows.append(own.row(shown, scores_of, own, places, label))
    return rows, chart(rows, "training steps", REGIONS, "maps")


def _along_the_drives(area):
    """The truth with the driven paths as its lanes, so that tiles are cut where submaps will lie."""
    paths = (
        MapLine("centerline", drive.poses[:, :2]) for drive in area.drives["crowd"] if len(drive.poses) > 1
    )
    kept = (line for line in area.truth.lines if line.class_name != "centerline")
    return replace(area.truth, lines=(*kept, *paths))


def _fine_tuned(run, prior, first, last):
    data = {"sources": (str(run.workdir / "truth"),), "weights": (), "validation_share": 0.0, "spacing": 4.0}
    denoiser = {"steps": last - first, "augment": False, "sd_dropout": 1.0, "pure_noise_share": 0.25}
    changes = {
        "start_from": "" if prior == UNTRAINED else prior,
        "seed": first,
        "data": data | {"folder": str(run.workdir / "tiles")},
        "denoiser": denoiser | {"observation_dropout": 0.5},  # The paper's recipe uses no condition.
    }
    folder = run.folder("priors", {"from": first, "to": last})
    csmap_jax.train(folder, config=resolve_training_config(run.config.training, changes))
    return folder / "prior"
