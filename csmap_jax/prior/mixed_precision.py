"""A matrix product that rounds its inputs to bfloat16, in the forward pass and in every derivative.

JAX's own rule promotes the backward products to float32, at half the rate, and a `custom_vjp` has no forward
mode. A bilinear primitive gives both modes, to any order.
"""

import string
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Axes = tuple[str, str, str]  # einsum's subscripts of the two operands and of the result


def mixed_matmul(x: Float[Array, "n i"], kernel: Float[Array, "i o"]) -> Float[Array, "n o"]:
    """`x @ kernel`, accumulated and returned in float32."""
    return _product.bind(x.astype(jnp.float32), kernel.astype(jnp.float32), axes=("ni", "io", "no"))


def _compute(first: Array, second: Array, *, axes: Axes) -> Array:
    first, second = first.astype(jnp.bfloat16), second.astype(jnp.bfloat16)
    einsum = partial(jnp.einsum, preferred_element_type=jnp.float32)
    if axes == ("ni", "no", "io"):
        # On a CPU, a product with a transposed first operand runs in float32. A spare row makes XLA copy it.
        return einsum("in,no->io", jnp.concatenate([first.T, jnp.ones_like(first.T[:1])]), second)[:-1]
    return einsum("{},{}->{}".format(*axes), first, second)


def _result_type(first: Any, second: Any, *, axes: Axes) -> Any:
    sizes = dict(zip(axes[0] + axes[1], first.shape + second.shape, strict=True))
    return jax.core.ShapedArray([sizes[axis] for axis in axes[2]], jnp.float32)


def _pull_first(cotangent: Array, first: Any, second: Array, *, axes: Axes) -> Array:
    return _product.bind(cotangent, second, axes=(axes[2], axes[1], axes[0]))


def _pull_second(cotangent: Array, first: Array, second: Any, *, axes: Axes) -> Array:
    return _product.bind(first, cotangent, axes=(axes[0], axes[2], axes[1]))


def _batched(operands: Sequence[Array], dims: Sequence[int | None], *, axes: Axes) -> tuple[Array, int]:
    new = next(letter for letter in string.ascii_uppercase if letter not in "".join(axes))
    first, second = (
        own if dim is None else own[:dim] + new + own[dim:] for own, dim in zip(axes, dims, strict=False)
    )
    return _product.bind(*operands, axes=(first, second, new + axes[2])), 0


_product = Primitive("mixed_product")
_product.def_impl(_compute)
_product.def_abstract_eval(_result_type)
mlir.register_lowering(_product, mlir.lower_fun(_compute, multiple_results=False))
ad.defbilinear(_product, _pull_first, _pull_second)
batching.primitive_batchers[_product] = _batched
