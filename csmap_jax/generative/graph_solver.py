"""Solves the factor graph of an area in chunks, so that device memory does not grow with the area.

A joint step equals one of `factor_graph.optimise_graph`. The chain rule splits it in two passes: the
gradient of the consistency cost in each submap's raster, then each submap's backward pass on its own.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from csmap_jax.config.generative import GenerativeSettings
from csmap_jax.generative import submap
from csmap_jax.generative.chunks import map_chunks, replicate, stack
from csmap_jax.generative.consistency import Neighbours
from csmap_jax.generative.factor_graph import FactorGraph
from csmap_jax.generative.optimise import Generator, Search, step_sizes
from csmap_jax.generative.placement import MOST_NEIGHBOURS, Poses, neighbour_lists, propagation_waves
from csmap_jax.generative.solver import Estimate, Problem, Solver, State, warn_of_failures
from csmap_jax.geometry.poses import relative_pose
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior

JOINT_STEP_SHARE = 0.5  # of `optimiser.step_size`, since refinement starts near a solution


class SolvedGraph(NamedTuple):
    """The results by submap index, as NumPy arrays. Searches and conditions have an axis of starts."""

    poses: Poses
    estimates: dict[int, Estimate]
    searches: dict[int, Search]
    conditions: dict[int, Condition]
    disagreement: list[float]  # the consistency cost before the joint steps, and after each


def solve_graph(
    prior: Prior,
    poses: Poses,
    problems: Sequence[Problem],
    settings: GenerativeSettings | ConfigDict,
    *,
    progress: bool = False,
) -> SolvedGraph:
    """Initialises every submap, with sequential propagation if it is enabled, then refines all (Eq. 15).

    Args:
        prior: The map prior.
        poses: Each submap's x and y in metres, and yaw in radians.
        problems: Each submap's observations, in its own frame.
        settings: The `generative` section.
        progress: Show a progress bar on a terminal.
    """
    settings = GenerativeSettings.of(settings, "generative.")
    solver, everyone = replicate(Solver.create(prior, settings)), range(len(poses))
    adjacent = neighbour_lists(poses, prior.spec.tile.size)
    joint_iterations = 0 if solver.guided else settings.graph.joint_iterations
    steps = len(poses) * (1 + joint_iterations)

    def run(program: Any, arguments_of: Callable, indices: Sequence[int] = everyone, **options: Any) -> dict:
        return map_chunks(
            partial(program, solver), arguments_of, indices, settings.submaps_at_once, **options
        )

    def neighbours(states: Mapping[int, State], index: int) -> Neighbours:
        solved = [other for other in adjacent[index] if other in states and not states[other].failed]
        used = [] if index in states and states[index].failed else solved
        tiles = np.zeros((MOST_NEIGHBOURS, *problems[index].initial.shape), np.float32)
        relative, weights = np.zeros((MOST_NEIGHBOURS, 3), np.float32), np.zeros(MOST_NEIGHBOURS, np.float32)
        for slot, other in enumerate(used):
            tiles[slot], weights[slot] = states[other].estimate.tile, settings.graph.consistency_weight
            relative[slot] = relative_pose(poses[index], poses[other])
        return Neighbours(tiles, relative, weights)  # type: ignore[arg-type]

    def initialised(states: Mapping[int, State], wave: Sequence[int]) -> dict[int, State]:
        def arguments(index: int) -> tuple:
            return problems[index], neighbours(states, index) if solver.propagates else None

        return run(submap.initialise, arguments, wave, on_done=bar.update)

    def per_submap(program: Any, states: Mapping[int, State]) -> dict:
        return run(program, lambda index: (states[index].estimate.tile, neighbours(states, index)))

    def refined(states: Mapping[int, State], size: np.float32) -> tuple[dict[int, State], list[float]]:
        found = per_submap(submap.consistency_slope, states)
        moved = run(submap.refine, lambda i: (problems[i], states[i], found[i][1], size), on_done=bar.update)
        return moved, [cost for cost, _ in found.values()]

    states: dict[int, State] = {}
    costs = []
    observed = [bool(problem.view.any()) for problem in problems]
    with tqdm(total=steps, desc="submaps", disable=None if progress else True, leave=False) as bar:
        for wave in propagation_waves(adjacent, observed) if solver.propagates else [list(everyone)]:
            states |= initialised(states, wave)
        for size in step_sizes(settings.optimiser.step_size * JOINT_STEP_SHARE, joint_iterations):
            states, before = refined(states, size)
            costs.append(before)
    costs.append(list(per_submap(submap.consistency, states).values()))
    warn_of_failures([state.estimate for state in states.values()])
    return SolvedGraph(
        poses,
        estimates={index: states[index].estimate for index in everyone},
        searches={index: states[index].searches for index in everyone},
        conditions={index: states[index].conditions for index in everyone},
        disagreement=[float(sum(each)) / 2 for each in costs],  # Both ends count an edge.
    )


def as_factor_graph(
    prior: Prior, solved: SolvedGraph, problems: Sequence[Problem], settings: GenerativeSettings | ConfigDict
) -> tuple[Generator, Search, FactorGraph]:
    """A result of `solve_graph` as the arguments of `graph_loss` and `optimise_graph`."""
    settings = GenerativeSettings.of(settings, "generative.")
    solver, adjacent = Solver.create(prior, settings), neighbour_lists(solved.poses, prior.spec.tile.size)
    edges = np.array([(i, j) for i, others in enumerate(adjacent) for j in others if i < j], int).reshape(
        -1, 2
    )
    weights = stack([estimate.weights for estimate in solved.estimates.values()])
    graph = FactorGraph(
        poses=relative_pose(solved.poses, solved.poses[0]).astype(np.float32),  # type: ignore[arg-type]
        observations=stack([problem.observations for problem in problems]),
        edges=edges,  # type: ignore[arg-type]
        edge_weights=weights.any(axis=1)[edges].all(axis=1) * np.float32(settings.graph.consistency_weight),
        start_weights=weights,
        conditions=stack(list(solved.conditions.values())),
        mirrors=solver.mirrors,  # type: ignore[arg-type]
    )
    return solver.generator, stack(list(solved.searches.values())), graph
