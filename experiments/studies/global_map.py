"""The first area's map after propagation alone, and after joint refinement."""

import numpy as np
from matplotlib.collections import LineCollection
from scipy.spatial import KDTree

import csmap_jax
from csmap_jax.config import load_settings
from csmap_jax.evaluation.map_scores import Case, score_maps
from csmap_jax.evaluation.tile_scores import REGIONS
from csmap_jax.generative.chunks import Chunks
from csmap_jax.generative.graph_solver import solve_graph
from csmap_jax.generative.mapping import trace_map
from csmap_jax.generative.method import latent_optimiser
from csmap_jax.geometry.polyline import resample
from csmap_jax.pictures.style import COLOURS
from experiments.studies import areas
from experiments.studies.figures import panels

# One start, traced as it is, shows the seams that a blend of many would hide.
ALONE = {"starts.count": 1, "graph.consistency_weight": 1.0, "tracing.keep_observed": False}
_CLOSE_UP = 70.0  # metres from its centre


def global_map(run):
    area = areas.map_areas(run.config)[0]
    fleet = area.drives[run.config.protocols[-1]]

    def measure(joint):
        steps = {"optimiser.iterations": run.config.iterations, "graph.joint_iterations": joint}
        settings = load_settings(run.settings({"generative": ALONE | steps}))
        scene = csmap_jax.observe(fleet, prior=run.prior, config=settings)
        solve, tiles = (
            latent_optimiser(settings.generative, run.prior),
            [scene.tile(pose) for pose in scene.poses],
        )
        solved = solve_graph(solve, run.prior, scene.poses, tiles, Chunks(seed=settings.generative.seed))
        found = trace_map(scene, solved.rasters)
        scores = score_maps([Case(found, area.truth, fleet)], settings.evaluation, chamfer=False)["regions"]
        row = {"submaps": len(tiles), "disagreement": solved.disagreement[-1]}
        return row | {region: scores[region]["miou"] for region in REGIONS} | {"lines": _drawn(found)}

    rows = [run.row({"joint iterations": count}, measure, count) for count in run.sweep.joint_iterations]
    shown = {"Truth": _drawn(area.truth)} | {
        f"{r['joint iterations']} joint iterations": r["lines"] for r in rows
    }
    return rows, _figure(shown)


def _figure(shown):
    """Each whole map, above a close-up of the place where the first has the most generated lines."""
    truth, first, *_ = shown.values()
    everything = np.concatenate([points for *_, points in truth])
    guesses = [resample(np.array(points), 2.0) for _, source, points in first if source == "generated"]
    places = np.concatenate(guesses or [everything])
    centre = places[KDTree(places).query_ball_point(places, _CLOSE_UP / 2, return_length=True).argmax()]
    views = (
        (everything.min(axis=0) - 20, everything.max(axis=0) + 20),
        (centre - _CLOSE_UP, centre + _CLOSE_UP),
    )
    figure, grid = panels(2, len(shown), 4.5, 4.0)
    for row, (low, high), width in zip(grid, views, (0.6, 1.2), strict=True):
        for axes, (title, lines) in zip(row, shown.items(), strict=True):
            for name, source, points in lines:
                style = "dashed" if source == "generated" else "solid"
                axes.add_collection(LineCollection([points], colors=COLOURS[name], ls=style, lw=width))
            axes.set(title=title, aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return figure


def _drawn(found):
    return [
        (line.class_name, line.source, line.points.round(2))
        for line in found.lines
        if line.class_name in COLOURS
    ]
