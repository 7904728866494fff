import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("CSMAP_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and independent scorers, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real data: put it in ../shared, or set CSMAP_SHARED")
    return SHARED


@pytest.fixture(scope="session")
def random_prior():
    """Makes a tiny prior whose every weight is random, so that no zero-initialised layer hides a fault."""
    import jax.numpy as jnp
    import numpy as np

    from csmap_jax.config.training import resolve_training_config
    from csmap_jax.prior.model import empty_prior, weights_of, with_weights
    from csmap_jax.prior.spec import PriorSpec

    def make(mixed=False, **changes):
        overrides = {"prior." + name.replace("__", "."): value for name, value in changes.items()}
        prior = empty_prior(
            PriorSpec.from_dict(resolve_training_config("tiny", overrides).prior), mixed=mixed
        )
        rng = np.random.default_rng(0)
        weights = {
            name: rng.normal(0, w.shape[0] ** -0.5 if w.ndim == 2 else 0.1, w.shape) + (w.ndim == 0)
            for name, w in weights_of(prior).items()
        }
        return with_weights(prior, {name: jnp.asarray(w.astype(np.float32)) for name, w in weights.items()})

    return make
