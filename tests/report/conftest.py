import pytest

from experiments.benchmarks.browser import AVAILABLE, NEEDS, open_browser


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    if not AVAILABLE:
        pytest.skip(NEEDS)
    with open_browser(tmp_path_factory.mktemp("profile")) as running:
        yield running
