"""The studies of whole maps: the two benchmarks, SD maps, and more drives."""

import math
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.evaluation.benchmark_scores import block_counts, compare
from csmap_jax.evaluation.map_scores import score_detector, score_maps
from csmap_jax.evaluation.tile_scores import REGIONS
from csmap_jax.records import DEFAULT_SCHEMA
from csmap_jax.training.tiles.splits import known_area
from experiments.studies import areas
from experiments.studies.figures import chart
from experiments.studies.methods import METHODS, cases_of
from experiments.studies.tiles import columns_of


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
        cases = cases_of(run, alone, {"protocol": "single", "method": method})
        framed, aligned = (
            score_maps(cases, run.settings(), protocol="single", world_aligned=world, chamfer=False)[
                "regions"
            ]["visible"]
            for world in (False, True)
        )
        return _by_class(framed, "keyframe") | {"world-aligned": aligned["miou"]}

    methods = run.chosen(["detector", "grid", "vector_paper", "vector", "generative"])
    rows = [run.row({"method": m}, *([detector] if m == "detector" else [mapped, m])) for m in methods]
    return rows, chart(rows, "method", ["keyframe", *DEFAULT_SCHEMA.names])


def crowd(run):
    places = areas.map_areas(run.config)
    methods = run.chosen(METHODS)
    labels = [{"protocol": p, "method": m} for p in run.config.protocols for m in methods]
    rows = [run.row(label, scores_of, run, places, label) for label in labels]
    return rows, chart(rows, "method", REGIONS, "protocol")


def sd_maps(run):
    places = areas.map_areas(run.config)
    labels = [
        {"protocol": p, "method": "generative", "sd_map": k}
        for p in run.config.protocols
        for k in areas.SD_MAPS
    ]
    rows = [run.row(label, scores_of, run, places, label) for label in labels]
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
            rows.append(run.row(label, scores_of, run, some, label))
    return rows, chart(rows, "share of drives", REGIONS, "method")


def scores_of(run, places, label):
    """The mIoU by region, its gain over the vector map with a paired error, and each class's full IoU."""
    cell, names, counts = run.config.csmap.evaluation.crowd_cell, run.prior.spec.tile.classes, {}
    baseline = {name: value for name, value in label.items() if name != "sd_map"} | {"method": "vector"}
    for name, own in (("own", label), ("vector", baseline)):
        counts[name] = {
            (number, block): table
            for number, case in enumerate(cases_of(run, places, own))
            for block, table in block_counts(case.found, case.truth, case.drives, names, cell).items()
        }
    scores = compare(counts, "vector")["own"]
    return columns_of(scores) | dict(zip(names, scores["full"]["ious"], strict=True))


def _by_class(scores, name):
    return {name: scores["miou"]} | {
        class_name: scores[class_name]["iou"] for class_name in DEFAULT_SCHEMA.names
    }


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
