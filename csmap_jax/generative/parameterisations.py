"""Parameterisations of the noise latent: the Gaussian basis (Eq. 8) and the paper's four alternatives.

Variables are scaled so that a step of norm 1 changes the latent by about 1 in RMS, which lets all five
share one step size.
"""

from typing import Protocol

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.errors import CsmapError

Latent = Float[Array, "h w channels"]
Variables = Float[Array, "variables"]
NAMES = ("basis", "sphere", "clean", "linear", "l2")


class Parameterisation(Protocol):
    """A pytree that maps optimisation variables to a latent. `anchor` is the initial latent."""

    @property
    def denoises(self) -> bool:
        """Whether `latent` gives noise, which the sampler turns into a clean latent."""

    def initial(self, anchor: Latent) -> Variables: ...

    def latent(self, variables: Variables, anchor: Latent) -> Latent: ...

    def project(self, variables: Variables) -> Variables: ...

    def penalty(self, variables: Variables) -> Float[Array, ""]: ...


def normalise(vector: Array) -> Array:
    """Divided by the norm of all its elements. Zeros stay zeros."""
    return vector * jax.lax.rsqrt(jnp.sum(vector * vector) + 1e-20)


class _Free(flax.struct.PyTreeNode):
    """The latent itself, with no constraint."""

    # JAX takes two dataclasses with the same fields as equal, so `jit` could run one's program for the other.
    kind: str = flax.struct.field(pytree_node=False, default="", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self).__qualname__)

    @property
    def denoises(self) -> bool:
        return True

    def initial(self, anchor: Latent) -> Variables:
        return self.project(anchor.ravel() / anchor.size**0.5)

    def latent(self, variables: Variables, anchor: Latent) -> Latent:
        return variables.reshape(anchor.shape) * anchor.size**0.5

    def project(self, variables: Variables) -> Variables:
        return variables

    def penalty(self, variables: Variables) -> Float[Array, ""]:
        return jnp.zeros(())


class Sphere(_Free):
    """x_T, held at norm sqrt(d)."""

    def project(self, variables: Variables) -> Variables:
        return normalise(variables)


class GaussianBasis(Sphere):
    """x_T as a unit combination of the anchor and K orthogonal Gaussian directions (Eq. 8)."""

    directions: Float[Array, "d K+1"]
    unit_anchor: bool = flax.struct.field(pytree_node=False, default=True)  # scale the anchor to an RMS of 1

    @classmethod
    def draw(cls, size: int, bases: int, seed: int, unit_anchor: bool = True) -> "GaussianBasis":
        """`bases` directions in a latent of `size` elements, by thin QR (Eq. 9); at most `size - 1`."""
        gaussian = np.random.default_rng(seed).standard_normal((size, min(bases + 1, size)))
        return cls(jax.device_put(np.linalg.qr(gaussian)[0].astype(np.float32)), unit_anchor)

    def initial(self, anchor: Latent) -> Variables:
        return jnp.zeros(self.directions.shape[1]).at[0].set(1)

    def latent(self, variables: Variables, anchor: Latent) -> Latent:
        if not self.unit_anchor:
            variables = variables.at[0].multiply(jnp.sqrt(jnp.mean(anchor**2)))
        # A Householder reflection maps the first direction to the anchor and keeps the rest orthogonal.
        mirror = normalise(self.directions[:, 0] - normalise(anchor.ravel()))
        mixed = jnp.matmul(self.directions, variables, precision="highest")
        return super().latent(mixed - 2 * mirror * jnp.sum(mirror * mixed), anchor)


class Clean(_Free):
    """x_0, optimised through the decoder alone."""

    @property
    def denoises(self) -> bool:
        return False


class Linear(_Free):
    """A scale and a bias for each channel of the anchor."""

    def initial(self, anchor: Latent) -> Variables:
        return jnp.zeros(2 * anchor.shape[-1])

    def latent(self, variables: Variables, anchor: Latent) -> Latent:
        scale, bias = variables.reshape(2, 1, 1, -1) * anchor.shape[-1] ** 0.5
        return anchor * (1 + scale) + bias


class Ridge(_Free):
    """x_T, with an L2 penalty toward zero."""

    weight: float

    def penalty(self, variables: Variables) -> Float[Array, ""]:
        return self.weight * jnp.sum(variables**2)


def make_parameterisation(
    name: str,
    latent_shape: tuple[int, ...],
    *,
    bases: int = 256,
    seed: int = 0,
    l2_weight: float = 0.01,
    unit_anchor: bool = True,
) -> Parameterisation:
    """One of the parameterisations that the paper compares.

    Args:
        name: `basis` (Eq. 8), `sphere` (x_T of fixed norm), `clean` (x_0), `linear` (a scale and bias for
            each channel of x_T) or `l2` (x_T with an L2 penalty).
        latent_shape: `prior.spec.latent_shape`.
        bases, seed: The number K of basis vectors, and the seed that draws them.
        l2_weight: The weight of the penalty on the latent's mean square.
        unit_anchor: Scale the basis's anchor to an RMS of 1. The paper leaves it unscaled.
    """
    if name not in NAMES:
        raise CsmapError(f"the parameterisation must be one of {', '.join(NAMES)}, not {name!r}")
    if name == "basis":
        return GaussianBasis.draw(int(np.prod(latent_shape)), bases, seed, unit_anchor)
    return {"sphere": Sphere(), "clean": Clean(), "linear": Linear(), "l2": Ridge(l2_weight)}[name]
