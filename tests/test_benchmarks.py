import jax
import jax.numpy as jnp
import pytest

from csmap_jax.prior.mixed_precision import mixed_matmul
from experiments.benchmarks.training import product_flops


@pytest.mark.parametrize("product", [jnp.matmul, mixed_matmul])
def test_a_product_and_its_two_gradients_are_counted_in_either_precision(product):
    both = jax.value_and_grad(lambda x, kernel: product(x, kernel).sum(), (0, 1))
    assert product_flops(jax.make_jaxpr(both)(jnp.ones((5, 7)), jnp.ones((7, 3))).jaxpr) == 3 * 2 * 5 * 7 * 3
