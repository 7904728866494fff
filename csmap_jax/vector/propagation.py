"""Gives the curves of one landmark a common parameter: a Chamfer spanning tree, then CDTW down it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from csmap_jax.geometry import cdtw

_TRUNCATION = 2.0  # metres
_PADDING = 1e9  # further than any curve


def chamfer_distances(curves: Float[ArrayLike, "n points 2"], truncation: float) -> Float[Array, "n n"]:
    """The mean distance from each curve's points to the other's segments, truncated, taken both ways."""
    x, y = jnp.moveaxis(curves, -1, 0)
    dx, dy = (axis.reshape(-1, 1, 1) - axis[None, :, :-1] for axis in (x, y))
    sx, sy = jnp.diff(x)[None], jnp.diff(y)[None]
    along = jnp.clip((dx * sx + dy * sy) / (sx * sx + sy * sy + 1e-12), 0, 1)
    nearest = jnp.sqrt(((dx - along * sx) ** 2 + (dy - along * sy) ** 2).min(-1))
    one_way = jnp.minimum(nearest, truncation).reshape(*x.shape, -1).mean(1)
    return (one_way + one_way.T) / 2


def rooted_tree(
    distances: Float[ArrayLike, "n n"], count: Int[ArrayLike, ""] | None = None
) -> tuple[Int[Array, "n"], Int[Array, "n"]]:
    """The minimum spanning tree, breadth first from its node of highest degree: the order and parents.

    Nodes from `count` on are padding, and become leaves.
    """
    nodes = jnp.arange(jnp.shape(distances)[0])
    valid = nodes < (len(nodes) if count is None else count)
    distances = jnp.where(valid[:, None] & valid[None], distances, _PADDING)

    def add_nearest(_: int, tree: tuple[Array, Array]) -> tuple[Array, Array]:
        depths, parents = tree
        gaps = jnp.where((depths >= 0)[:, None] & (depths < 0)[None], distances, jnp.inf)
        parent, child = jnp.divmod(gaps.argmin(), len(nodes))
        return depths.at[child].set(depths[parent] + 1), parents.at[child].set(parent)

    def prim(root: Array | int) -> tuple[Array, Array]:
        return jax.lax.fori_loop(1, len(nodes), add_nearest, (jnp.where(nodes == root, 0, -1), nodes))

    children = valid & (nodes > 0)
    depths, parents = prim(children.astype(int).at[prim(0)[1]].add(children).argmax())
    return jnp.argsort(depths), parents


@jax.jit
def propagate(curves: Float[ArrayLike, "n points 2"], count: Int[ArrayLike, ""]) -> Float[Array, "n points"]:
    """Each point's parameter, on a scale that runs from -1 to 1 along curve 0.

    The paper's parameter propagation: the arc length of the spanning tree's root is passed from parent to
    child by CDTW. The first `count` curves all run the same way, near the origin. The others are padding.
    """
    curves = jnp.asarray(curves)
    order, parents = rooted_tree(chamfer_distances(curves, _TRUNCATION), count)
    found = cdtw.align(curves[parents], curves, samples=2 * curves.shape[1])
    along = jnp.linalg.norm(jnp.diff(curves, axis=1, prepend=curves[:, :1]), axis=2).cumsum(1)

    def hand_down(shared: Array, child: Array) -> tuple[Array, None]:
        overlap, steps = found.overlap[child], jnp.arange(found.overlap.shape[1])
        theirs, own = found.path[child, steps.clip(overlap.argmax(), steps[-1] - overlap[::-1].argmax())].T
        on_parent, parent = _continued(along[child], own, theirs), parents[child]
        return shared.at[child].set(_continued(on_parent, along[parent], shared[parent])), None

    shared = jax.lax.scan(hand_down, along, order[1:])[0]
    return 2 * _continued(shared, shared[0], along[0]) / along[0, -1] - 1


def _continued(x: Array, known: Array, values: Array) -> Array:
    """Linear interpolation that continues with slope 1 beyond its ends."""
    return x + jnp.interp(x, known, values - known)
