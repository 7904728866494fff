"""Scores the lane graph on areas that have `drives/`, `tracks.csv`, `truth.geojson` and `lanes.geojson`.

    python -m experiments.lane_graph SPLIT [--model open] [--fit]

It prints the scores of all lanes and of the routable ones, and the precision in each band of confidence.
`--fit` also prints the weights of the confidence that fit these areas best.
"""

import argparse
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
import shapely
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit, logit

from csmap_jax.config import load_settings
from csmap_jax.evaluation.lane_graph_metrics import lane_graph_counts, lane_graph_scores
from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.polyline import resample
from csmap_jax.lane_graph import mapping, rating
from csmap_jax.lane_graph.curves import poses_along
from csmap_jax.lane_graph.traffic import Traffic
from csmap_jax.records.lanes import with_heights
from experiments.lane_model.scenes import nuscenes_scene

BANDS = (0, 0.4, 0.6, 0.8, 0.9, 1)
SAME_WAY = np.cos(np.radians(45))


def judged(graph, scene):
    """For each lane: its points in the scene, those on a true lane, and those among oncoming lanes only."""
    true = poses_along(*(with_heights(resample(lane.centerline, 1.0)) for lane in scene.truth.lanes))
    tree, rows = KDTree(true[:, :2]), []
    for lane in graph.lanes:
        poses = poses_along(with_heights(lane.centerline))
        poses = poses[shapely.contains_xy(scene.region, *poses.T[:2])]
        best = np.full((2, len(poses)), -np.inf)
        for cosines, reach in zip(best, (1.0, 1.5), strict=True):
            ours, theirs = near_pairs(poses, tree, reach)
            np.maximum.at(cosines, ours, (poses[ours, 3:] * true[theirs, 3:]).sum(axis=1))
        rows.append(
            [len(poses), np.sum(best[0] > SAME_WAY), np.sum(np.isfinite(best[1]) & (best[1] < -SAME_WAY))]
        )
    return np.reshape(rows, (-1, 3))


def confidence_terms(scene, settings):
    """Each lane's probability of direction and logistic terms, by rating it with one weight at a time."""
    network = mapping.build_network(scene.lines, Traffic(scene.paths, scene.tracks, settings.lanes), settings)
    columns = []
    for weights in np.eye(len(rating.WEIGHTS) + 1)[:, 1:]:
        with mock.patch.object(rating, "WEIGHTS", weights):
            columns.append([lane.confidence for lane in mapping.finished(network, scene.lines).lanes])
    direction = np.maximum(2 * np.array(columns[0]), 1e-9)
    return np.column_stack([direction, *logit(np.clip(columns[1:] / direction, 1e-9, 1))])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("split", type=Path)
    parser.add_argument("--model", default="nuscenes")
    parser.add_argument("--fit", action="store_true")
    args = parser.parse_args(argv)
    settings = load_settings({"lane_graph.model": args.model})
    scenes = [nuscenes_scene(path.parent) for path in sorted(args.split.glob("*/lanes.geojson"))]
    if not scenes:
        parser.error(f"no <area>/lanes.geojson under {args.split}")
    graphs = [mapping.build_lane_graph(scene.lines, scene.paths, scene.tracks, settings) for scene in scenes]
    points, right, wrong = np.vstack(list(map(judged, graphs, scenes))).T
    confidence, routable = np.array(
        [(lane.confidence, lane.routable) for graph in graphs for lane in graph.lanes]
    ).T
    for name, least in (("all", 0), ("routable", 1)):
        kept = [
            graph.subset([n for n, lane in enumerate(graph.lanes) if lane.routable >= least])
            for graph in graphs
        ]
        scores = lane_graph_scores(
            sum(lane_graph_counts(g, s.truth, s.region) for g, s in zip(kept, scenes, strict=True))
        )
        scores["wrong"] = 100 * wrong[routable >= least].sum() / max(points[routable >= least].sum(), 1)
        print(
            name,
            *(f"{key} {scores[key]:.1f}" for key in ("lanes_f1", "routes_f1", "lanes_recall", "wrong")),
            sep="  ",
        )
    for low, high in pairwise(BANDS):
        if metres := points[band := (low < confidence) & (confidence <= high)].sum():
            stated, found = np.average(confidence[band], weights=points[band]), right[band].sum() / metres
            print(f"confidence {low} to {high}: {metres} m, mean {stated:.2f}, precision {found:.2f}")
    if args.fit:
        terms = np.vstack([confidence_terms(scene, settings) for scene in scenes])

        def loss(weights):
            confidence = np.clip(terms[:, 0] * expit(terms[:, 1:] @ weights), 1e-6, 1 - 1e-6)
            return -(right @ np.log(confidence) + (points - right) @ np.log1p(-confidence)) / points.sum()

        print("weights", minimize(loss, rating.WEIGHTS).x.round(2))


if __name__ == "__main__":
    main()
