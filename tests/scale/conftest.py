import dataclasses

import numpy as np
import pytest


@pytest.fixture(scope="session")
def streets(drive_of, frames_along):
    """Drives in time order: three over one 160 m street, then one on a street 1 km away."""

    def drive(number, y):
        lines = [
            (kind, [(-20, y + aside), (180, y + aside)]) for kind, aside in (("boundary", -2), ("divider", 2))
        ]
        made = drive_of(frames_along([(0, y), (160, y)], lines, seed=number), f"drive-{number}")
        return dataclasses.replace(made, times=made.times + 100 * number)

    return [drive(0, 0), drive(1, 0), drive(2, 0), drive(3, 1000)]


@pytest.fixture(scope="session")
def assert_same():
    def check(found, expected, within=0.0):
        assert len(expected.lines) > 1
        for ours, theirs in zip(found.lines, expected.lines, strict=True):
            assert (ours.class_name, ours.source, ours.drives) == (
                theirs.class_name,
                theirs.source,
                theirs.drives,
            )
            np.testing.assert_allclose(ours.points, theirs.points, atol=within, rtol=0)

    return check


@pytest.fixture(autouse=True)
def no_pictures(request, monkeypatch):
    """Drawing takes longer than mapping these streets."""
    if "picture" not in request.node.name:
        monkeypatch.setattr("csmap_jax.pipelines.result_files.start_picture", lambda path, *_: path.touch)
