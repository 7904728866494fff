"""The lane graph on real detections, by the independent scorer, and on exact and simulated lines."""

import contextlib
import io

from csmap_jax.config import load_settings
from csmap_jax.evaluation.lane_graph_metrics import lane_graph_counts, lane_graph_scores
from csmap_jax.lane_graph.mapping import build_lane_graph
from csmap_jax.pipelines.mapping import run_mapping
from experiments.lane_model.scenes import argoverse_scene, simulated_scene, split_scenarios
from experiments.shared_tools import SHARED, tool

MODELS = ("nuscenes", "open")


def real_areas(setup):
    scorer = tool("score_lane_graph")
    areas = sorted(path.parent for path in setup.split.glob("*/lanes.geojson"))
    for model, with_tracks in (("nuscenes", True), ("nuscenes", False), ("open", True)):
        settings, counts = load_settings(setup.config, {"lane_graph.model": model}), 0
        for area in areas:
            out = setup.work / f"lanes-{model}-{with_tracks}" / area.name
            tracks = area / "tracks.csv" if with_tracks else ()
            options = {"method": "vector", "origin": scorer.ORIGIN, "config": settings}
            run_mapping(area / "drives", out, lanes=True, tracks=tracks, **options)
            counts += scorer.count(area, out / "lanelet2.osm")
        with contextlib.redirect_stdout(io.StringIO()):
            scores = scorer.report("all", counts)
        yield {"model": model, "tracks": with_tracks} | scores


def exact_lines(setup):
    held_out = split_scenarios(SHARED / "data")[1]
    groups = {
        "Argoverse 2": [argoverse_scene(folder) for folder in held_out],
        "Argoverse 2, paint only": [argoverse_scene(folder, painted_only=True) for folder in held_out],
        "simulated": [simulated_scene(seed) for seed in setup.seeds],
    }
    for model in MODELS:
        settings = load_settings(setup.config, {"lane_graph.model": model})
        for name, scenes in groups.items():
            counts = sum(
                lane_graph_counts(
                    build_lane_graph(s.lines, s.paths, s.tracks, settings), s.truth, s.region, s.true_lines
                )
                for s in scenes
            )
            yield {"model": model, "maps": name} | {
                k: round(x, 1) for k, x in lane_graph_scores(counts).items()
            }
