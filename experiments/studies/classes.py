"""The paper's six classes from end to end: a small prior trained on simulated towns maps another one."""

import copy
from dataclasses import replace

import numpy as np
import shapely

import csmap_jax
from csmap_jax.config.training import resolve_training_config
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.formats.geojson import write_map
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.pipelines.benchmarking import read_areas
from csmap_jax.records import DEFAULT_SCHEMA, MapLine, Schema
from experiments.studies.figures import chart
from experiments.studies.maps import scores_of
from experiments.studies.runs import Run

AREAS = ("intersection", "reversal_lane", "road")
SIX = Schema.of((*DEFAULT_SCHEMA.names, *AREAS))
_PRIOR = {
    "tile": {"shape": (96, 48), "cell": 1.0, "line_sigma": 0.8, "classes": SIX.names, "filled": AREAS},
    "autoencoder": {"patch": 4, "widths": (48,), "encoder_blocks": 1, "decoder_blocks": 1, "channels": 8},
    "denoiser": {"width": 96, "depth": 4, "heads": 3, "mlp_width": 192, "raster_head": True},
}


def classes(run):
    steps, simulation = run.sweep.training_steps[-1], run.config.csmap.simulation
    folder, config = run.folder("priors", {"classes": 6}), copy.deepcopy(run.config)
    if not (folder / "prior").exists():
        for seed in range(1, 2 + steps // 200):
            write_map(
                folder / "towns" / f"{seed}.geojson", with_areas(generate_town(simulation.seed + seed, 300))
            )
        stage = {"steps": steps, "batch_size": 12, "warmup_steps": steps // 20, "ema": 0.95}
        stage["optimiser"] = run.config.training.denoiser.optimiser
        job = {
            "prior": _PRIOR,
            "data": {"sources": (str(folder / "towns"),), "spacing": 60.0, "validation_share": 0.0},
            "autoencoder": stage | {"crop": (32, 32), "kl_weight": 0.05},
            "denoiser": stage | {"pure_noise_share": 0.6, "sd_dropout": 1.0},
            "mixed_precision": False,
            "validate_every": steps,
            "validation_examples": 4,
        }
        csmap_jax.train(folder, config=resolve_training_config(None, job))
    config.prior = str(folder / "prior")
    own, town = Run(config, run.workdir), with_areas(generate_town(simulation.seed, simulation.town_size))
    places = read_areas(
        {"town": (simulate_fleet(_detectable(town), simulation.seed, config=config.csmap), town)}
    )
    methods = run.chosen(["grid", "vector", "generative", "latents"])
    labels = [{"protocol": p, "method": m} for p in config.protocols for m in methods]
    rows = [own.row(label, scores_of, own, places, label) for label in labels]
    return rows, chart(rows, "method", SIX.names, "protocol")


def with_areas(town):
    """Intersections are where lanes cross. The last 12 m of lanes before them stand in for reversal lanes."""
    lanes = np.array([shapely.LineString(points) for points in town.curves("centerline")])
    crossing = np.isin(np.arange(len(lanes)), shapely.STRtree(lanes).query(lanes, "crosses"))
    road = shapely.union_all(town.areas["road"])
    junctions = road & shapely.union_all(shapely.convex_hull(shapely.get_parts(_widened(lanes[crossing]))))
    approaches = [
        shapely.LineString(interpolate(points, length(points) - np.linspace(12, 0, 5)))
        for points in map(shapely.get_coordinates, lanes[~crossing])
        if length(points) > 12 and junctions.distance(shapely.Point(points[-1])) < 1
    ]
    areas = {"intersection": junctions, "reversal_lane": _widened(approaches) - junctions}
    return replace(
        town, areas={**town.areas, **{name: _polygons(one) for name, one in areas.items()}}, schema=SIX
    )


def _detectable(town):
    """The simulated detector reports rings, so areas are cut into squares of 60 m, which have no holes."""
    low, high = np.reshape(shapely.total_bounds(town.areas["known"]), (2, 2))
    corners = np.mgrid[low[0] : high[0] : 60, low[1] : high[1] : 60].reshape(2, -1).T
    rings = [
        MapLine(name, shapely.get_coordinates(part.exterior))
        for name in AREAS
        for piece in shapely.intersection(
            shapely.union_all(town.areas[name]), shapely.box(*corners.T, *corners.T + 60)
        )
        for part in _polygons(piece)
    ]
    return replace(town, lines=(*town.lines, *rings))


def _widened(lanes):
    return shapely.union_all(shapely.buffer(lanes, 1.8, cap_style="flat"))


def _polygons(geometry):
    return tuple(part for part in shapely.get_parts(geometry) if part.area > 4)
