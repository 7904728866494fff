"""Gives the curves of one landmark a common parameter: a Chamfer spanning tree, then CDTW down it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.sparse import csgraph, csr_array

from csmap_jax.geometry import cdtw

_TRUNCATION = 2.0  # metres


@jax.jit
def chamfer_distances(curves: Float[ArrayLike, "n points 2"], truncation: float) -> Float[Array, "n n"]:
    """The mean distance from each curve's points to the other's segments, truncated, taken both ways."""
    x, y = jnp.moveaxis(curves, -1, 0)
    dx, dy = (axis.reshape(-1, 1, 1) - axis[None, :, :-1] for axis in (x, y))
    sx, sy = jnp.diff(x)[None], jnp.diff(y)[None]
    along = jnp.clip((dx * sx + dy * sy) / (sx * sx + sy * sy + 1e-12), 0, 1)
    nearest = jnp.sqrt(((dx - along * sx) ** 2 + (dy - along * sy) ** 2).min(-1))
    one_way = jnp.minimum(nearest, truncation).reshape(*x.shape, -1).mean(1)
    return (one_way + one_way.T) / 2


def rooted_tree(distances: Float[np.ndarray, "n n"]) -> tuple[Int[np.ndarray, "n"], Int[np.ndarray, "n"]]:
    """The minimum spanning tree, breadth first from its node of highest degree: the order and parents."""
    # SciPy takes a distance of 0 for no edge, and is slow to check a dense matrix.
    tree = csgraph.minimum_spanning_tree(csr_array(distances + 1.0, dtype=float))
    order, parents = csgraph.breadth_first_order(
        tree, np.bincount(np.r_[tree.nonzero()], minlength=1).argmax(), False
    )
    return order, np.where(parents < 0, order[0], parents)


def propagate(curves: Float[np.ndarray, "n points 2"], count: int) -> Float[np.ndarray, "n points"]:
    """Each point's parameter, on a scale that runs from -1 to 1 along curve 0.

    The paper's parameter propagation: the arc length of the spanning tree's root is passed from parent to
    child by CDTW. The first `count` curves all run the same way, near the origin. The others are padding.
    """
    order, parents = rooted_tree(np.asarray(chamfer_distances(curves, _TRUNCATION))[:count, :count])
    found = cdtw.align(curves[np.resize(parents, len(curves))], curves, samples=2 * curves.shape[1])
    paths, overlaps = np.asarray(found.path), np.asarray(found.overlap)
    along = np.linalg.norm(np.diff(curves, axis=1, prepend=curves[:, :1]), axis=2).cumsum(1)
    shared = along.copy()
    for child, parent in zip(order[1:], parents[order[1:]], strict=True):
        theirs, own = (paths[child, overlaps[child]] if overlaps[child].any() else paths[child]).T
        shared[child] = _continued(_continued(along[child], own, theirs), along[parent], shared[parent])
    return 2 * _continued(shared, shared[0], along[0]) / along[0, -1] - 1


def _continued(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation that continues with slope 1 beyond its ends."""
    return x + np.interp(x, known, values - known)
