"""Separate submaps with their truth, on which the optimisation itself is studied, as in the paper."""

from functools import cached_property

import numpy as np
import shapely

from csmap_jax.config import generative
from csmap_jax.evaluation.prior_metrics import class_iou
from csmap_jax.generative.graph_solver import solve_graph
from csmap_jax.generative.scene import observe_scene
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.geometry.raster import cell_centres, draw_lines, segments_of
from csmap_jax.training.tiles.splits import known_area
from experiments.studies import areas

_GROUPS = 8
_APART = 1e4  # metres between the submaps, so that no edge joins them


def tiles_of(solved):
    return np.stack([estimate.tile for estimate in solved.estimates.values()])


class Bench:
    """`config.tiles` submaps, drawn evenly from every area under every protocol."""

    def __init__(self, run):
        self.run, self.spec, self._scenes = run, run.prior.spec, {}
        self._inputs = [
            (area, protocol) for area in areas.map_areas(run.config) for protocol in run.config.protocols
        ]

    def settings(self, changes):
        """The paper's recipe with these changes under `generative`, and no graph."""
        own = {"optimiser.iterations": self.run.config.iterations, "graph.joint_iterations": 0}
        own |= {"likelihood.target": self.run.config.target, "optimiser.momentum": self.run.config.momentum}
        return self.run.settings(generative.paper(), {"generative": own}, {"generative": changes})

    def problems(self, config):
        scenes = self._scenes_for(config)
        return [
            scenes[index].problem(pose, n, config.generative) for n, (index, pose) in enumerate(self._places)
        ]

    def solve(self, config, prior=None):
        problems = self.problems(config)
        apart = _APART * np.arange(len(problems))[:, None] * np.array([1.0, 0, 0])
        return solve_graph(prior or self.run.prior, apart, problems, config.generative)

    def scores(self, changes):
        config = self.settings(changes)
        tiles = self._recipe if config == self.settings({}) else tiles_of(self.solve(config))
        return self.scores_of(tiles, baseline=self._recipe)

    def scores_of(self, tiles, threshold=0.5, baseline=None):
        """mIoU of the rasters, pooled over the tiles, with its standard error by the jackknife.

        `gain` is in full mIoU over the `baseline` rasters. Its error is paired by tile.
        """
        truth, known, seen = self.truth
        groups = np.arange(len(tiles))[:, None, None] % _GROUPS

        def replicates(rasters, where):
            """The score of all tiles, then that without each group."""
            masks = (where & (groups != group) for group in (-1, *np.unique(groups)))
            return np.array([class_iou(rasters, truth, mask, threshold).mean() for mask in masks])

        regions = {"visible": known & seen, "hidden": known & ~seen, "full": known}
        found, scores = {name: replicates(tiles, where) for name, where in regions.items()}, {}
        if baseline is not None:
            found["gain"] = found["full"] - replicates(baseline, known)
        for name, (whole, *without) in found.items():
            scores[name] = float(whole)
            scores[f"{name} error"] = float(np.std(without) * np.sqrt(len(without) - 1))
        return scores

    @cached_property
    def _recipe(self):
        return tiles_of(self.solve(self.settings({})))

    @cached_property
    def truth(self):
        """Each tile's true raster, its surveyed cells, and those that a frame saw."""
        tile, scenes, rows = self.spec.tile, self._scenes_for(self.run.settings()), []
        for index, pose in self._places:
            truth, cells = self._inputs[index][0].truth, to_world(cell_centres(tile.shape, tile.cell), pose)
            segments = [to_local(segments_of(truth.curves(name)), pose) for name in tile.classes]
            raster = np.stack(
                [draw_lines(s, tile.shape, tile.cell, tile.line_sigma) for s in segments], axis=-1
            )
            known = shapely.contains_xy(known_area(truth), cells[..., 0], cells[..., 1])
            rows.append((raster, known, scenes[index].evidence.times_seen(cells) >= 0.5))
        return tuple(map(np.stack, zip(*rows, strict=True)))

    @cached_property
    def _places(self):
        config, rng, queues = self.run.settings(), np.random.default_rng(0), []
        for index, scene in enumerate(self._scenes_for(config)):
            poses = scene.submap_poses(config.generative.submaps)
            surveyed = shapely.contains_xy(known_area(self._inputs[index][0].truth), *poses[:, :2].T)
            queues += [(turn, index, pose) for turn, pose in enumerate(rng.permutation(poses[surveyed]))]
        return [place[1:] for place in sorted(queues, key=lambda place: place[:2])[: self.run.config.tiles]]

    def _scenes_for(self, config):
        kind = config.generative.initial_map == "grid"
        if kind not in self._scenes:
            self._scenes[kind] = [
                observe_scene(area.drives[p], self.spec, config) for area, p in self._inputs
            ]
        return self._scenes[kind]
