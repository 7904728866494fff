"""The studies of centerlines: the benchmark by manoeuvre, the NMS threshold, more tracks, and regions."""

import math

import numpy as np

from csmap_jax.config import Settings, lanes
from csmap_jax.errors import CsmapError, warn
from csmap_jax.evaluation.lane_metrics import MANOEUVRES, THRESHOLDS, pooled, route_counts
from csmap_jax.lane_graph.tracks_only import find_centerlines
from csmap_jax.records import VectorMap
from experiments.studies import areas
from experiments.studies.figures import chart

METHODS = {
    "flowmap": {"lanes.method": "flowmap"},
    "kmeans": {"lanes.method": "kmeans"},
    "paper": lanes.paper(),
    "default": {},
}
F1 = [f"F1 at {metres} m" for metres in THRESHOLDS]


def centerlines(run):
    junctions, rows = areas.junctions(run.config), []

    def measure(method):
        scores = _scores(junctions, run.settings(METHODS[method]))
        return {"groups": [{"manoeuvre": group} | _row(scores, group) for group in ("all", *MANOEUVRES)]}

    for method in run.chosen(METHODS):
        rows += [
            {"method": method} | group for group in run.row({"method": method}, measure, method)["groups"]
        ]
    return rows, chart(rows, "manoeuvre", F1, "method")


def nms(run):
    """Under the paper's settings, where NMS alone selects."""
    junctions = areas.junctions(run.config)

    def measure(distance):
        return _row(
            _scores(junctions, run.settings(lanes.paper(), {"lanes.selection.nms_distance": distance}))
        )

    rows = [run.row({"NMS distance": distance}, measure, distance) for distance in run.sweep.nms_distances]
    return rows, chart(rows, "NMS distance", [F1[1], "precision at 2 m", "recall at 2 m"])


def tracks(run):
    junctions = areas.junctions(run.config)

    def some(junction, share):
        order = np.random.default_rng(0).permutation(len(junction.tracks))[
            : math.ceil(share * len(junction.tracks))
        ]
        return junction._replace(tracks=[junction.tracks[index] for index in order])

    def measure(method, share):
        return _row(_scores([some(junction, share) for junction in junctions], run.settings(METHODS[method])))

    labels = [
        {"method": m, "share of tracks": s} for s in run.sweep.track_shares for m in run.chosen(METHODS)
    ]
    rows = [run.row(label, measure, *label.values()) for label in labels]
    return rows, chart(rows, "share of tracks", F1, "method")


def regions(run):
    """Each site with its region given, and with the zones that csmap finds."""

    def measure(junction, given):
        return _row(_scores([junction], run.settings({}), given))

    rows = [
        run.row({"site": junction.name, "region": "given" if given else "found"}, measure, junction, given)
        for junction in areas.junctions(run.config, areas.SITES)
        for given in (True, False)
    ]
    return rows, chart(rows, "site", F1, "region")


def _scores(junctions, config, with_roi=True):
    scores = []
    for _, truth, driven in junctions:
        regions = truth.areas.get("roi", ()) if with_roi else ()
        try:
            found = find_centerlines(
                driven, Settings.of(config), regions[0].convex_hull if len(regions) == 1 else None
            )
        except CsmapError as error:
            warn(f"counted as finding nothing: {error}")
            found = VectorMap()
        scores.append(route_counts(found, truth, driven))
    return pooled(scores)


def _row(scores, group="all"):
    own, human = scores[group], scores.get("distance_to_tracks", {}) if group == "all" else {}
    row = {"routes": own["true"]} | {name: own[f"{m}m"]["f1"] for name, m in zip(F1, THRESHOLDS, strict=True)}
    row |= {f"{name} at 2 m": own["2m"][name] for name in ("precision", "recall")}
    return row | {"m to the tracks": human.get("found"), "the truth's": human.get("true")}
