"""Separate submaps with their truth, on which the optimisation itself is studied, as in the paper."""

from functools import cached_property

import numpy as np
import shapely

import csmap_jax
from csmap_jax.config import load_settings
from csmap_jax.evaluation.benchmark_scores import compare
from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.evaluation.tile_scores import REGIONS, tile_counts
from csmap_jax.generative.chunks import Chunks
from csmap_jax.generative.estimators import estimate_tiles
from csmap_jax.generative.method import latent_optimiser
from experiments.studies import areas

_APART = np.array([1e4, 0, 0])  # between the submaps, so that no edge joins them


class Bench:
    """`config.tiles` submaps, drawn evenly from every area under every protocol."""

    def __init__(self, run):
        self.run, self._scenes = run, {}
        self._inputs = [(area, p) for area in areas.map_areas(run.config) for p in run.config.protocols]
        settings = load_settings(run.settings()).generative
        # What each study changes one thing in: `--method latent`, without its factor graph.
        self.recipe = latent_optimiser(settings, run.prior).replace(
            iterations=run.config.iterations, momentum=run.config.momentum, joint_iterations=0
        )

    def tiles(self, initial_map="vector"):
        scenes = self._scenes_for(initial_map)
        return [scenes[index].tile(pose) for index, pose in self._places]

    @cached_property
    def truths(self):
        scenes = self._scenes_for("vector")
        return [scenes[index].truth(self._inputs[index][0].truth, pose) for index, pose in self._places]

    def scores(self, estimator, initial_map="vector", prior=None):
        """The pooled mIoU by region, and its gain over the recipe with an error that is paired by submap."""
        recipe = self.run.cached("recipe", {}, lambda: {"counts": self._counts(self.recipe)})["counts"]
        same = type(estimator) is type(self.recipe) and vars(estimator) == vars(self.recipe)
        is_recipe = same and initial_map == "vector" and prior is None
        own = recipe if is_recipe else self._counts(estimator, initial_map, prior)
        counts = {"own": dict(enumerate(np.array(own))), "recipe": dict(enumerate(np.array(recipe)))}
        return columns_of(compare(counts, "recipe")["own"])

    def _counts(self, estimator, initial_map="vector", prior=None):
        tiles = self.tiles(initial_map)
        poses, chunks = (
            np.arange(len(tiles))[:, None] * _APART,
            Chunks(seed=self.run.config.csmap.generative.seed),
        )
        rasters = estimate_tiles(estimator, prior or self.run.prior, poses, tiles, chunks)
        return [tile_counts(*row) for row in zip(rasters, tiles, self.truths, strict=True)]

    @cached_property
    def _places(self):
        """Submaps with an observed line, whose centre was surveyed."""
        rng, queues = np.random.default_rng(0), []
        for index, scene in enumerate(self._scenes_for("vector")):
            known, centres = known_extent(self._inputs[index][0].truth), shapely.points(scene.poses[:, :2])
            near = np.unique(scene.lines.query(centres, "dwithin", scene.spec.tile.size[1] / 2)[0])
            poses = [scene.poses[i] for i in rng.permutation(near) if not known or known.contains(centres[i])]
            queues += [(turn, index, pose) for turn, pose in enumerate(poses)]
        return [place[1:] for place in sorted(queues, key=lambda place: place[:2])[: self.run.config.tiles]]

    def _scenes_for(self, initial_map):
        if initial_map not in self._scenes:
            changes = {"initial_map": initial_map, "likelihood.target": self.run.config.target}
            config = self.run.settings({"generative": changes})
            self._scenes[initial_map] = [
                csmap_jax.observe(area.drives[p], prior=self.run.prior, config=config)
                for area, p in self._inputs
            ]
        return self._scenes[initial_map]


def columns_of(scores):
    """One method's entry of `compare`, as a row of a table."""
    row = {region: scores[region]["miou"] for region in REGIONS}
    for region in REGIONS:
        row |= {
            f"{region} gain": scores[region]["gain"],
            f"{region} gain error": scores[region]["gain_error"],
        }
    return row
