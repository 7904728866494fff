"""Solves the factor graph of an area in chunks, so that device memory does not grow with the area.

A joint step equals one of `factor_graph.optimise_graph`. The chain rule splits it in two passes: the
gradient of the consistency cost in each submap's raster, then each submap's backward pass on its own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, Float

from csmap_jax.generative.chunks import Chunks, over_tiles
from csmap_jax.generative.consistency import Neighbours, consistency_error, consistency_factor
from csmap_jax.generative.latent import LatentOptimiser, State
from csmap_jax.generative.likelihood import Factor
from csmap_jax.generative.optimise import step_sizes
from csmap_jax.generative.placement import Poses, outlines
from csmap_jax.generative.tile import Raster, Tile
from csmap_jax.geometry.poses import relative_pose
from csmap_jax.prior.model import Prior

JOINT_STEP_SHARE = 0.25  # of the optimiser's step size, since refinement starts near a solution
_MOST_NEIGHBOURS = 6
_LEAST_OVERLAP = 0.1  # share of a submap's area


class SolvedGraph(NamedTuple):
    """The results by submap, as NumPy arrays."""

    rasters: list[Raster]
    states: list[State]
    disagreement: list[float]  # the consistency cost before the joint steps, and after each


def solve_graph(
    optimiser: LatentOptimiser, prior: Prior, poses: Poses, tiles: Sequence[Tile], chunks: Chunks
) -> SolvedGraph:
    """Solves the submaps by sequential propagation (Eqs. 13 and 14), then refines them jointly (Eq. 15)."""
    adjacent, everyone = neighbour_lists(poses, prior.spec.tile.size), range(len(poses))
    # The host counts the steps, so that one program serves both stages and any number of iterations.
    shared = chunks.replicate((optimiser.replace(iterations=0, joint_iterations=0), prior))
    kind = type(optimiser)
    solved: dict[int, tuple[Raster, State]] = {}

    def neighbours(index: int) -> Neighbours:
        rasters = np.zeros((_MOST_NEIGHBOURS, *tiles[index].initial.shape), np.float32)
        relative, weights = np.zeros((len(rasters), 3), np.float32), np.zeros(len(rasters), np.float32)
        for slot, other in enumerate(adjacent[index]):
            if other in solved and np.isfinite(solved[other][0]).all():
                rasters[slot], weights[slot] = solved[other][0], optimiser.consistency_weight
                relative[slot] = relative_pose(poses[index], poses[other])
        return Neighbours(rasters, relative, weights)  # type: ignore[arg-type]

    def advance(tile: Tile, key: Array, state: State, pull: Factor, sizes: list[Array]) -> Any:
        for size in sizes:
            state = over_tiles(kind.step, shared, tile, state, size, pull)
        return over_tiles(kind.finish, shared, tile, state, key)

    def propagate(tile: Tile, key: Array, near: Neighbours, sizes: list[Array]) -> Any:
        state = over_tiles(kind.begin, shared, tile, key)
        return advance(tile, key, state, over_tiles(_fixed_neighbours, shared[1:], near), sizes)

    def run(program: Callable, arguments_of: Callable, indices: Sequence[int]) -> dict[int, Any]:
        return chunks.map(
            program, lambda i: (tiles[i], chunks.key(i), *arguments_of(i)), indices, counted=True
        )

    def linearised() -> dict[int, Any]:
        program = partial(over_tiles, _linearised_neighbours, shared[1:])
        found = chunks.map(program, lambda i: (solved[i][0], neighbours(i)), everyone)
        costs.append(float(np.nansum([cost for cost, _ in found.values()])) / 2)  # Both ends count an edge.
        return found

    costs: list[float] = []
    chunks.bar.reset(len(poses) * (1 + optimiser.joint_iterations))
    sizes = list(step_sizes(float(optimiser.step_size), optimiser.iterations))
    for wave in propagation_waves(adjacent, [bool(np.any(tile.view)) for tile in tiles]):
        solved |= run(propagate, lambda i: (neighbours(i), sizes), wave)
    pulls = linearised()
    for size in step_sizes(float(optimiser.step_size) * JOINT_STEP_SHARE, optimiser.joint_iterations):
        arguments = {i: (solved[i][1], pulls[i][1], [size]) for i in everyone}
        solved |= run(advance, arguments.get, everyone)
        pulls = linearised()
    return SolvedGraph([solved[i][0] for i in everyone], [solved[i][1] for i in everyone], costs)


def neighbour_lists(poses: Poses, size: tuple[float, float]) -> list[list[int]]:
    """Each submap's neighbours in the graph: a bounded number, by greatest overlap."""
    boxes = outlines(poses, size)
    first, second = shapely.STRtree(boxes).query(boxes, "intersects")
    share = (shapely.area(shapely.intersection(boxes[first], boxes[second])) / np.prod(size)).round(4)
    neighbours: list[list[int]] = [[] for _ in poses]
    for edge in np.lexsort((second, first, -share)):
        i, j = int(first[edge]), int(second[edge])
        has_room = max(len(neighbours[i]), len(neighbours[j])) < _MOST_NEIGHBOURS
        if i < j and share[edge] >= _LEAST_OVERLAP and has_room:
            neighbours[i].append(j)
            neighbours[j].append(i)
    return neighbours


def propagation_waves(neighbours: Sequence[Sequence[int]], observed: Sequence[bool]) -> list[list[int]]:
    """The order of sequential propagation, as groups without neighbours. Unobserved submaps come last."""
    wave_of: dict[int, int] = {}
    for index in sorted(range(len(observed)), key=lambda index: not observed[index]):
        taken = {wave_of[other] for other in neighbours[index] if other in wave_of}
        first = 0 if observed[index] else max([_MOST_NEIGHBOURS, *taken]) + 1
        wave_of[index] = min(set(range(first, first + len(taken) + 1)) - taken)
    return [[i for i in wave_of if wave_of[i] == wave] for wave in sorted(set(wave_of.values()))]


def _fixed_neighbours(prior: Prior, neighbours: Neighbours) -> Factor:
    return consistency_factor(neighbours, prior.spec.tile.cell)


def _linearised_neighbours(
    prior: Prior, raster: Raster, neighbours: Neighbours
) -> tuple[Float[Array, ""], Factor]:
    """The consistency cost, and a factor whose error has the same gradient at `raster`."""
    cost, slope = jax.value_and_grad(consistency_error)(raster, neighbours, prior.spec.tile.cell)
    return cost, Factor(raster - slope * raster.size / 2, jnp.ones_like(raster))
