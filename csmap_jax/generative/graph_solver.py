"""Solves all submaps of an area: sequential propagation, then joint refinement, a chunk at a time.

Between chunks the state lives on the host, so device memory does not depend on the area.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from csmap_jax.errors import warn
from csmap_jax.generative import submap
from csmap_jax.generative.factor_graph import Neighbours
from csmap_jax.generative.optimise import Search, step_sizes
from csmap_jax.generative.placement import Poses, overlapping_pairs
from csmap_jax.generative.submap import Estimate, Problem, Solver
from csmap_jax.geometry.poses import relative_pose
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior

_NEIGHBOURS = 6  # edges that a submap keeps, those of greatest overlap
_JOINT_STEP_SHARE = 0.5  # refinement starts near a solution, so its steps are shorter


@dataclass
class Solution:
    """One entry for each submap, as NumPy arrays."""

    poses: Poses
    estimates: dict[int, Estimate]
    searches: dict[int, Search]
    conditions: dict[int, Condition]
    disagreement: list[float]  # the consistency cost after propagation and after each joint iteration


def solve_graph(
    prior: Prior, poses: Poses, problems: Sequence[Problem], settings: ConfigDict, *, progress: bool = False
) -> Solution:
    graph = _Graph(prior, poses, problems, settings)
    joint_iterations = 0 if graph.solver.guided else settings.graph.joint_iterations
    joint_sizes = graph.on_device(
        step_sizes(settings.optimiser.step_size * _JOINT_STEP_SHARE, joint_iterations)
    )
    with tqdm(
        total=len(poses) * (1 + len(joint_sizes)),
        desc="submaps",
        disable=None if progress else True,
        leave=False,
    ) as bar:
        for wave in propagation_waves(graph.neighbours, [bool(problem.view.any()) for problem in problems]):
            graph.run(graph.propagate, wave, bar)
        graph.measure()
        for size in joint_sizes:
            graph.run(partial(graph.refine, size=size), range(len(poses)), bar)
            graph.measure()
    if failed := sum(not estimate.weights.any() for estimate in graph.solution.estimates.values()):
        warn(f"{failed} of {len(poses)} submaps became non-finite in optimisation, and keep the vector map")
    return graph.solution


def propagation_waves(neighbours: Sequence[Sequence[int]], observed: Sequence[bool]) -> list[list[int]]:
    """Groups that can be solved together, since no two members overlap.

    A submap without observations waits for a neighbour, as it has nothing else to go on.
    """
    waves: list[list[int]] = []
    done: set[int] = set()
    waiting = list(range(len(observed)))
    while waiting:
        ready = [i for i in waiting if observed[i]] or [
            i for i in waiting if done.intersection(neighbours[i])
        ]
        wave: set[int] = set()
        for index in ready or waiting:
            if wave.isdisjoint(neighbours[index]):
                wave.add(index)
        waves.append(sorted(wave))
        done |= wave
        waiting = [index for index in waiting if index not in wave]
    return waves


class _Graph:
    def __init__(self, prior: Prior, poses: Poses, problems: Sequence[Problem], settings: ConfigDict):
        mesh = Mesh(np.array(jax.local_devices()), "submaps")
        self.solver = jax.device_put(Solver.create(prior, settings), NamedSharding(mesh, PartitionSpec()))
        self.sharding = NamedSharding(mesh, PartitionSpec("submaps"))
        self.chunk_size = settings.submaps_at_once * mesh.size
        self.problems, self.settings = problems, settings
        self.solution = Solution(poses, {}, {}, {}, [])
        iterations = 0 if self.solver.guided else settings.optimiser.iterations
        self.sizes = self.on_device(step_sizes(settings.optimiser.step_size, iterations))
        self.slopes: dict[int, np.ndarray] = {}
        self.neighbours: list[list[int]] = [[] for _ in poses]
        for first, second in overlapping_pairs(poses, prior.spec.tile.size):
            if max(len(self.neighbours[first]), len(self.neighbours[second])) < _NEIGHBOURS:
                self.neighbours[first].append(second)
                self.neighbours[second].append(first)

    def run(
        self,
        stage: Callable[[list[int]], tuple[Estimate, Search, Condition]],
        indices: Sequence[int],
        bar: tqdm,
    ) -> None:
        solution = self.solution
        for chunk in self._chunks(indices):
            estimates, searches, conditions = stage(chunk)
            solution.estimates.update(self._scatter(chunk, estimates))
            solution.searches.update(self._scatter(chunk, searches))
            solution.conditions.update(self._scatter(chunk, conditions))
            bar.update(len(set(chunk)))

    def propagate(self, chunk: list[int]) -> tuple[Estimate, Search, Condition]:
        solver = self.solver
        problem = self._gather(chunk, self.problems.__getitem__)
        searches, condition = submap.begin(solver, problem)
        factor = problem.observations
        if self.sizes or solver.guided:
            factor = submap.propagated_factor(solver, problem, self._gather(chunk, self._solved_neighbours))
        if self.sizes:
            level = self._gather(chunk, lambda index: np.zeros_like(self.problems[index].initial))
            for size in self.sizes:
                searches = submap.advance(solver, searches, condition, factor, level, size)
        latents, tiles = submap.generate(solver, searches, condition, factor)
        weights = submap.weigh(solver, problem, condition, latents, tiles)
        copy = submap.autoencode(solver, problem)
        return submap.summarise(solver, problem, tiles, weights, copy), searches, condition

    def measure(self) -> None:
        """The consistency cost, and its gradient in every submap's map."""
        errors: dict[int, np.ndarray] = {}
        for chunk in self._chunks(range(len(self.problems))):
            tiles = self._gather(chunk, lambda index: self.solution.estimates[index].tile)
            error, slope = submap.consistency_slope(
                self.solver, tiles, self._gather(chunk, self._solved_neighbours)
            )
            errors.update(self._scatter(chunk, error))
            self.slopes.update(self._scatter(chunk, slope))
        self.solution.disagreement.append(float(sum(errors.values())) / 2)

    def refine(self, chunk: list[int], size: jax.Array) -> tuple[Estimate, Search, Condition]:
        """These submaps' part of one gradient step on the whole graph, taken at the last `measure`."""
        solver, solution = self.solver, self.solution
        problem = self._gather(chunk, self.problems.__getitem__)
        searches, condition, slope = (
            self._gather(chunk, store.__getitem__)
            for store in (solution.searches, solution.conditions, self.slopes)
        )
        searches = submap.advance(solver, searches, condition, problem.observations, slope, size)
        _, tiles = submap.generate(solver, searches, condition, problem.observations)
        weights = self._gather(chunk, lambda index: solution.estimates[index].weights)
        copy = self._gather(chunk, lambda index: solution.estimates[index].copy)
        return submap.summarise(solver, problem, tiles, weights, copy), searches, condition

    def _solved_neighbours(self, index: int) -> Neighbours:
        poses, estimates = self.solution.poses, self.solution.estimates
        tiles = np.zeros((_NEIGHBOURS, *self.problems[index].initial.shape), np.float32)
        relative, weights = np.zeros((_NEIGHBOURS, 3), np.float32), np.zeros(_NEIGHBOURS, np.float32)
        for slot, other in enumerate(self.neighbours[index]):
            if other in estimates and estimates[other].weights.any():
                tiles[slot], relative[slot] = estimates[other].tile, relative_pose(poses[index], poses[other])
                weights[slot] = self.settings.graph.consistency_weight
        return Neighbours(tiles, relative, weights)  # type: ignore[arg-type]

    def _chunks(self, indices: Sequence[int]) -> Iterator[list[int]]:
        """Padded by repeating a submap, so that one compiled shape serves all."""
        for start in range(0, len(indices), self.chunk_size):
            chunk = list(indices[start : start + self.chunk_size])
            yield chunk + chunk[-1:] * (self.chunk_size - len(chunk))

    def _gather(self, chunk: list[int], value_of: Callable[[int], Any]) -> Any:
        return jax.device_put(
            jax.tree.map(lambda *leaves: np.stack(leaves), *map(value_of, chunk)), self.sharding
        )

    def on_device(self, sizes: np.ndarray) -> list[jax.Array]:
        """Each step size, for a whole chunk. They are sent once, so that an iteration transfers nothing."""
        return [jax.device_put(np.full(self.chunk_size, size), self.sharding) for size in sizes]

    @staticmethod
    def _scatter(chunk: list[int], values: Any) -> dict[int, Any]:
        on_host = jax.device_get(values)
        return {
            index: jax.tree.map(lambda leaf, row=row: leaf[row], on_host) for row, index in enumerate(chunk)
        }  # type: ignore[misc]
