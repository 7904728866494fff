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
