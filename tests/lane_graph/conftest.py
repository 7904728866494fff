import pytest

from csmap_jax.config import Settings
from csmap_jax.lane_graph.mapping import build_lane_graph
from tests.lane_graph.roads import crossroads, drove


@pytest.fixture(scope="session")
def junction():
    """A crossroads' lines and lane graph. One vehicle went straight on, and one turned left."""
    traffic = [
        drove((-70, -1.75), (70, -1.75)),
        drove((1.75, -70), (1.75, -6), (0, -1), (-6, 1.75), (-70, 1.75)),
    ]
    return crossroads(), build_lane_graph(crossroads(), traffic, [], Settings())
