"""The lane model's training, at a small size."""

import numpy as np
import pytest

from csmap_jax.data.town import generate_town
from csmap_jax.lane_graph.layout import lane_probabilities
from experiments.lane_model.__main__ import first_weights, fit
from experiments.lane_model.examples import episodes, joined

pytestmark = pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")


def test_the_lane_model_learns_where_lanes_lie():
    rng = np.random.default_rng(0)
    examples = joined(list(episodes(rng, generate_town(0, 200.0), 5)))
    weights = fit(rng, first_weights(rng), [examples], 100)
    found = lane_probabilities(weights, examples.evidence / np.float32(255))
    assert found[examples.targets > 200].mean() > 4 * found[examples.targets == 0].mean()
