"""The paper's split at its most favourable: a prior trained on the test tiles. Never ship such a prior."""

import copy
from dataclasses import replace

import csmap_jax
from csmap_jax.config.training import load_training_settings
from csmap_jax.evaluation.tile_scores import REGIONS
from csmap_jax.prior.store import save_prior
from csmap_jax.records import MapLine
from csmap_jax.training.loop import run_stage
from csmap_jax.training.stages import denoiser_stage
from csmap_jax.training.tiles.cutting import cut_tiles
from csmap_jax.training.tiles.splits import known_area
from csmap_jax.training.tiles.stream import TileSources
from csmap_jax.training.workdir import Workdir
from experiments.studies import areas
from experiments.studies.figures import chart
from experiments.studies.maps import scores_of
from experiments.studies.methods import OVERLAP_METHODS
from experiments.studies.runs import Run


def _test_tiles(run, places):
    """The truth, cut at the very poses where the areas' submaps lie."""
    config, spec, tiles = run.settings(), run.prior.spec.tile, []
    for area in places:
        for protocol in run.config.protocols:
            poses = csmap_jax.observe(area.drives[protocol], prior=run.prior, config=config).poses
            cut = cut_tiles(_with_driven_lanes(area), known_area(area.truth), spec, 1.0, poses=poses)
            tiles += [tile for _, _, tile in cut]
    print(f"training on {len(tiles)} tiles", flush=True)
    return TileSources.of_tiles(tiles, spec)


def overlap(run):
    """Fine-tunes the prior on the test tiles, in stages, and maps with it after each.

    Each shift then moves the submaps along the roads, away from the tiles that the prior was trained on.
    """
    places, rows, config, done = areas.map_areas(run.config), [], copy.deepcopy(run.config), 0
    for steps in run.sweep.overlap_steps:
        if steps > done:
            config.prior, done = str(_fine_tuned(Run(config, run.workdir), places, done, steps)), steps
        for shift in run.sweep.overlap_shifts if steps else (0.0,):
            shifted = copy.deepcopy(config)
            shifted.csmap.generative.submaps.overhang += shift
            own = Run(shifted, run.workdir)
            for protocol in config.protocols if not shift else {"crowd"} & set(config.protocols):
                for method in run.chosen(["vector", *OVERLAP_METHODS]):
                    label = {"protocol": protocol, "method": method}
                    shown = {"training steps": steps, "maps": f"{method}, {protocol}, {shift:g} m"}
                    rows.append(own.row(shown, scores_of, own, places, label))
    return rows, chart(rows, "training steps", REGIONS, "maps")


def _with_driven_lanes(area):
    """The truth with the driven paths as its lanes, along which training simulates observations."""
    paths = (
        MapLine("centerline", drive.poses[:, :2]) for drive in area.drives["crowd"] if len(drive.poses) > 1
    )
    kept = (line for line in area.truth.lines if line.class_name != "centerline")
    return replace(area.truth, lines=(*kept, *paths))


def _fine_tuned(run, places, first, last):
    folder = run.folder("priors", {"on": "+".join(run.config.protocols), "from": first, "to": last})
    if not (folder / "prior").exists():
        denoiser = {"steps": last - first, "augment": False, "sd_dropout": 1.0, "pure_noise_share": 0.25}
        denoiser["observation_dropout"] = 0.5  # Latent optimisation uses no condition.
        job = load_training_settings(run.config.training, {"seed": first, "denoiser": denoiser})
        stage = denoiser_stage(run.prior.spec, job.denoiser)
        *_, (prior, summary) = run_stage(stage, run.prior, _test_tiles(run, places), job, Workdir(folder))
        save_prior(folder / "prior", prior, [{"network": "denoiser", **summary}])
    return folder / "prior"
