"""Gives the curves of one landmark a common parameter: a Chamfer spanning tree, then CDTW down it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from csmap_jax.geometry import cdtw

Curves = Float[Array, "curves points 2"]
_BATCH = 32  # landmarks in the one compiled shape
_TRUNCATION = 2.0  # metres


def propagate_all(curves: Float[np.ndarray, "n curves points 2"], valid: np.ndarray) -> np.ndarray:
    """`propagate` for any number of landmarks."""
    batches = np.resize(np.arange(len(curves)), (-(-len(curves) // _BATCH), _BATCH))
    found = [propagate(curves[rows].astype(np.float32), valid[rows], _TRUNCATION) for rows in batches]
    return np.concatenate(found, dtype=float)[: len(curves)]


def chamfer_distances(curves: Curves, truncation: Float[ArrayLike, ""]) -> Float[Array, "curves curves"]:
    """The mean distance from each curve's points to the other's segments, truncated, taken both ways."""
    x, y = curves[..., 0].reshape(1, -1), curves[..., 1].reshape(1, -1)
    squared = jnp.full((len(curves), x.size), truncation**2)
    for index in range(curves.shape[1] - 1):
        start, step = curves[:, index], curves[:, index + 1] - curves[:, index]
        dx, dy, sx, sy = x - start[:, :1], y - start[:, 1:], step[:, :1], step[:, 1:]
        along = jnp.clip((dx * sx + dy * sy) / (sx * sx + sy * sy + 1e-12), 0, 1)
        squared = jnp.minimum(squared, (dx - along * sx) ** 2 + (dy - along * sy) ** 2)
    one_way = jnp.sqrt(squared).reshape(len(curves), *curves.shape[:2]).mean(-1)
    return (one_way + one_way.T) / 2


def spanning_tree(distances: Float[Array, "n n"], valid: Bool[Array, "n"]) -> Bool[Array, "n n"]:
    """The minimum spanning tree of the valid nodes as an adjacency matrix, by Prim. Node 0 must be valid."""
    nodes = jnp.arange(len(valid))

    def grow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, cost, link = state
        joined = jnp.argmin(jnp.where(waiting, cost, jnp.inf))
        waiting &= nodes != joined
        closer = waiting & (distances[joined] < cost)
        return waiting, jnp.where(closer, distances[joined], cost), jnp.where(closer, joined, link)

    others = valid & (nodes > 0)
    link = jax.lax.fori_loop(1, len(valid), grow, (others, distances[0], jnp.zeros_like(nodes)))[2]
    edges = (link[:, None] == nodes[None]) & others[:, None]
    return edges | edges.T


def breadth_first(tree: Bool[Array, "n n"]) -> tuple[Int[Array, "n"], Int[Array, "n"]]:
    """Each node's parent and depth below the node of highest degree. Padding has depth -1."""
    nodes = jnp.arange(len(tree))

    def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        parent, depth, level = state
        from_frontier = tree & (depth == level)[None]
        reached = from_frontier.any(1) & (depth < 0)
        return (
            jnp.where(reached, from_frontier.argmax(1), parent),
            jnp.where(reached, level + 1, depth),
            level + 1,
        )

    start = (nodes, jnp.where(nodes == tree.sum(1).argmax(), 0, -1), jnp.array(0))
    return jax.lax.while_loop(lambda state: (state[1] == state[2]).any(), visit, start)[:2]


@jax.jit
def propagate(
    curves: Float[Array, "landmarks curves points 2"],
    valid: Bool[Array, "landmarks curves"],
    truncation: Float[ArrayLike, ""],
) -> Float[Array, "landmarks curves points"]:
    """Each point's parameter, on a scale that runs from -1 to 1 along the landmark's curve 0.

    The paper's parameter propagation: the arc length of the spanning tree's root is passed from parent to
    child by CDTW. `curves` are in metres, and those of one landmark all run the same way. `valid` masks
    padding; curve 0 must be valid. `truncation` caps the Chamfer distances, in metres.
    """

    def rooted_tree(curves: Curves, valid: Array) -> tuple[Array, Array]:
        return breadth_first(spanning_tree(chamfer_distances(curves, truncation), valid))

    parent, depth = jax.vmap(rooted_tree)(curves, valid)
    parents = jnp.take_along_axis(curves, parent[..., None, None], axis=1)
    alignment = cdtw.align(parents, curves, samples=curves.shape[2])
    on_parent = jax.vmap(jax.vmap(_match))(parents, curves, alignment.path, alignment.overlap)
    return jax.vmap(_inherit)(curves, on_parent, parent, depth)


def _arc_length(curve: Float[Array, "*batch points 2"]) -> Float[Array, "*batch points"]:
    steps = jnp.sqrt(jnp.square(jnp.diff(curve, axis=-2)).sum(-1) + 1e-12)
    return jnp.cumulative_sum(steps, axis=-1, include_initial=True)


def _interpolate(x: Array, known: Array, values: Array) -> Array:
    """Linear interpolation that holds its end values. For a few knots, summing ramps beats a search."""
    ramps = jnp.clip((x[:, None] - known[None, :-1]) / jnp.maximum(jnp.diff(known), 1e-6)[None], 0, 1)
    return values[0] + (ramps * jnp.diff(values)[None]).sum(1)


def _extrapolate(x: Array, known: Array, values: Array) -> Array:
    """Linear interpolation that continues with slope 1 beyond its ends."""
    return x + _interpolate(x, known, values - known)


def _match(parent: Array, child: Array, path: Array, overlap: Array) -> Float[Array, "points"]:
    """The parent's arc length at each of the child's points, continued beyond the overlap."""
    overlap |= ~overlap.any()
    shared = jnp.clip(jnp.arange(len(path)), overlap.argmax(), len(path) - 1 - overlap[::-1].argmax())
    matched = _extrapolate(_arc_length(child), path[shared, 1], path[shared, 0])
    # The path fixes the order. Sliding along the parent's tangent then removes its grid's coarseness.
    along = _arc_length(parent)
    held, step = jnp.clip(matched, 0, along[-1]), along[-1] / (len(parent) - 1)

    def parent_at(distance: Array) -> Array:
        return jax.vmap(_interpolate, (None, None, 1), 1)(distance, along, parent)

    tangent = parent_at(held + step / 2) - parent_at(held - step / 2)
    tangent /= jnp.sqrt(jnp.square(tangent).sum(1, keepdims=True) + 1e-12)
    slid = held + ((child - parent_at(held)) * tangent).sum(1)
    trusted = (jnp.abs(matched - held) < step) & (jnp.abs(slid - matched) < 2 * jnp.maximum(step, 0.5))
    return jax.lax.cummax(jnp.where(trusted, slid, matched))


def _inherit(curves: Curves, on_parent: Array, parent: Array, depth: Array) -> Float[Array, "curves points"]:
    along = _arc_length(curves)

    def descend(level: Array, shared: Array) -> Array:
        inherited = jax.vmap(_extrapolate)(on_parent, along[parent], shared[parent])
        return jnp.where((depth == level)[:, None], inherited, shared)

    shared = jax.lax.fori_loop(1, depth.max() + 1, descend, along)
    on_first = _extrapolate(shared.ravel(), shared[0], along[0]).reshape(shared.shape)
    return 2 * on_first / along[0, -1] - 1
