"""The studies of whole maps: the two benchmarks, SD maps, and more drives."""

import math
from dataclasses import replace
from itertools import pairwise

import jax
import numpy as np
import shapely

from csmap_jax.config import generative
from csmap_jax.config import vector as vector_settings
from csmap_jax.data.tile_splits import known_area
from csmap_jax.evaluation.extension import extend_straight
from csmap_jax.evaluation.map_scores import Case, score_detector, score_maps
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.geometry.polyline import resample
from csmap_jax.prior.model import untrained_prior, weights_of, with_weights
from csmap_jax.records import CLASSES
from csmap_jax.scale.recipe import Recipe
from csmap_jax.scale.streaming import map_drives
from csmap_jax.vector.crowds import gather_evidence
from experiments.studies import areas
from experiments.studies.figures import chart

NO_STEPS = {"generative": {"optimiser.iterations": 0, "graph.joint_iterations": 0}}
GUIDANCE = {"generative": {"optimiser.method": "guidance", "starts.count": 1}}
# csmap's method, and the changes to its settings.
METHODS = {
    "grid": ("grid", {}),
    "vector_paper": ("vector", vector_settings.paper()),
    "vector": ("vector", {}),
    "extension": ("vector", {}),
    "untrained": ("generative", {}),
    "paper_recipe": ("generative", generative.paper()),
    "guidance": ("generative", GUIDANCE),
    "no_steps": ("generative", NO_STEPS),
    "generative": ("generative", {}),
    "generative_sd": ("generative", {}),
}
REGIONS = ("visible", "hidden", "full")
CONFIDENCE_EDGES = (0.0, 0.4, 0.6, 0.8, 1.01)
NEAR = 1.0  # metres from a true line, for precision by confidence


def single(run):
    """Each drive alone, scored in every keyframe and on a grid in the world's axes."""
    places = areas.map_areas(run.config)
    alone = [
        area._replace(name=f"{area.name}/{number}", drives={"single": [drive]})
        for area in places
        for number, drive in enumerate(area.drives["crowd"])
    ]

    def detector():
        # Scores are pooled over frames, so the areas are laid side by side as one.
        drives, truth = _side_by_side(places)
        return _by_class(score_detector(drives, truth, run.settings())["regions"]["visible"], "keyframe")

    def mapped(method):
        cases = _cases(run, alone, {"protocol": "single", "method": method})
        framed, aligned = (
            score_maps(cases, run.settings(), protocol="single", world_aligned=world, chamfer=False)[
                "regions"
            ]["visible"]
            for world in (False, True)
        )
        return _by_class(framed, "keyframe") | {"world-aligned": aligned["miou"]}

    methods = run.chosen(["detector", "grid", "vector_paper", "vector", "generative"])
    rows = [run.row({"method": m}, *([detector] if m == "detector" else [mapped, m])) for m in methods]
    return rows, chart(rows, "method", ["keyframe", *CLASSES])


def crowd(run):
    places = areas.map_areas(run.config)
    labels = [{"protocol": p, "method": m} for p in run.config.protocols for m in run.chosen(METHODS)]
    rows = [run.row(label, _scores, run, places, label) for label in labels]
    return rows, chart(rows, "method", REGIONS, "protocol")


def confidence(run):
    """The share of line length near a true line of its class, by the lines' source and confidence."""
    places, rows = areas.map_areas(run.config), []

    def precision(protocol, source, low, high):
        near = total = 0
        for case in _cases(run, places, {"protocol": protocol, "method": "generative"}):
            known, true = (
                known_area(case.truth),
                {n: shapely.MultiLineString(case.truth.curves(n)) for n in CLASSES},
            )
            for line in (x for x in case.found.lines if x.source == source and low <= x.confidence < high):
                points = resample(line.points, 1.0)
                points = shapely.points(points[shapely.contains_xy(known, *points.T)])
                near, total = (
                    near + shapely.dwithin(true[line.class_name], points, NEAR).sum(),
                    total + len(points),
                )
        return {"precision": 100 * near / total if total else None, "metres": total}

    for protocol in run.config.protocols:
        for source in ("generated", "observed"):
            for low, high in pairwise(CONFIDENCE_EDGES):
                label = {"lines": f"{source}, {protocol}", "confidence from": low}
                rows.append(run.row(label, precision, protocol, source, low, high))
    return rows, chart(rows, "confidence from", ["precision"], "lines")


def sd_maps(run):
    places = areas.map_areas(run.config)
    labels = [
        {"protocol": p, "method": "generative", "sd_map": k}
        for p in run.config.protocols
        for k in areas.SD_MAPS
    ]
    rows = [run.row(label, _scores, run, places, label) for label in labels]
    return rows, chart(rows, "sd_map", REGIONS, "protocol")


def drives(run):
    """A growing share of each area's drives, in a random order."""
    places, rows = areas.map_areas(run.config), []
    for share in run.sweep.drive_shares:
        some = []
        for area in places:
            fleet = area.drives["crowd"]
            order = np.random.default_rng(0).permutation(len(fleet))[: math.ceil(share * len(fleet))]
            some.append(area._replace(drives={"crowd": [fleet[index] for index in order]}))
        for method in run.chosen(["grid", "vector", "generative"]):
            label = {"protocol": "crowd", "method": method, "share of drives": share}
            rows.append(run.row(label, _scores, run, some, label))
    return rows, chart(rows, "share of drives", REGIONS, "method")


def _scores(run, places, label):
    scores = score_maps(_cases(run, places, label), run.settings(), chamfer=False)
    by_region = {region: scores["regions"][region]["miou"] for region in REGIONS}
    return (
        by_region
        | _by_class(scores["regions"]["full"], "full")
        | {"lines a km": scores["lines_per_km"]["map"]}
    )


def _by_class(scores, name):
    return {name: scores["miou"]} | {class_name: scores[class_name]["iou"] for class_name in CLASSES}


def _cases(run, places, label):
    """The maps stay in the workdir, a folder for each area, as independent scorers want them."""
    cases, label = [], {name: value for name, value in label.items() if value != "none"}
    for area in places:
        path, fleet = run.folder("maps", label) / area.name / "map.geojson", area.drives[label["protocol"]]
        if not path.exists():
            kind = label.get("sd_map", "good" if label["method"] == "generative_sd" else "none")
            write_map(path, _map(run, label["method"], fleet, areas.sd_map(kind, area.truth)))
        cases.append(Case(read_map(path), area.truth, fleet))
    return cases


def _map(run, name, fleet, roads):
    method, changes = METHODS[name]
    config, prior = run.settings(changes), run.prior if method == "generative" else None
    if name == "paper_recipe":
        config.generative.optimiser.iterations = run.config.iterations
        config.generative.graph.joint_iterations = run.sweep.joint_iterations[-1]
    if name == "untrained":
        fresh = weights_of(jax.jit(lambda: untrained_prior(prior.spec))())
        prior = with_weights(prior, {key: w for key, w in fresh.items() if key.startswith("denoiser/")})
    found = map_drives(fleet, Recipe(method, config, sd_map=roads, loaded_prior=prior))
    return extend_straight(found, gather_evidence(fleet, config)) if name == "extension" else found


def _side_by_side(places):
    fleets, lines, known = [], [], []
    for number, area in enumerate(places):
        shift = np.array([1e6 * number, 0.0])
        fleets += [replace(drive, poses=drive.poses + np.r_[shift, 0]) for drive in area.drives["crowd"]]
        lines += [replace(line, points=line.points + shift) for line in area.truth.lines]
        known += list(
            shapely.get_parts(shapely.transform(known_area(area.truth), lambda xy, s=shift: xy + s))
        )
    return fleets, replace(places[0].truth, lines=tuple(lines), areas={"known": tuple(known)})
