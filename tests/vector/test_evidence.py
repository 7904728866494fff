import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import ndimage

from csmap_jax.config import default_config, paper_config
from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry.poses import footprints
from csmap_jax.vector import sampling
from csmap_jax.vector.sparse_grid import SparseGrid
from csmap_jax.vector.survey import gather_evidence, survey
from tests.update.street import crossing


def test_the_hashed_grid_blurs_and_samples_as_a_dense_one():
    rng = np.random.default_rng(0)
    cells, values = rng.integers(-70, 70, (60, 2)), rng.uniform(size=60)
    dense = np.zeros((201, 201))
    np.add.at(dense, tuple(cells.T + 100), values)
    dense = ndimage.gaussian_filter(dense, 2.0, truncate=3.0)
    points = rng.uniform(-45, 45, (5000, 2))
    found = SparseGrid.from_cells(0.5, cells, values).blurred(1.0).sample(points)
    np.testing.assert_allclose(
        found, ndimage.map_coordinates(dense, points.T / 0.5 + 100, order=1), atol=1e-6
    )


def test_memory_follows_the_area_seen(drive_of):
    def size(distance):
        frames = [((x, x, 0), [("divider", [(-20, 1), (20, 1)])]) for x in (0, distance)]
        evidence = gather_evidence([drive_of(frames)], default_config())
        return sum(grid.blocks.nbytes for grid in (*evidence.hits, evidence.exposure))

    assert size(1_024_000) == size(128) < 300_000


def test_times_seen_matches_the_footprints(drive_of):
    rng = np.random.default_rng(1)
    drives = [drive_of([(pose, []) for pose in rng.uniform(-25, 25, (4, 3))], name) for name in "abc"]
    views = np.array([shapely.polygons(footprints(drive.poses, drive.ranges)) for drive in drives])
    points = rng.uniform(-60, 60, (2000, 2))
    points = points[
        shapely.distance(shapely.union_all(shapely.boundary(views)), shapely.points(points)) > 1.5
    ]
    inside = shapely.contains_xy(views[..., None], *points.T)
    evidence = gather_evidence(drives, default_config())
    np.testing.assert_allclose(evidence.times_seen(points), inside.sum((0, 1)), atol=1e-5)


def test_every_frame_of_a_crowd_counts_and_memory_stays_level(drive_of, frames_along, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_HELD", 100)
    drive = drive_of(frames_along([(0, 0), (57, 0)], [("divider", [(-30, 2), (90, 2)]), crossing(30)]))
    peaks, points = [], np.c_[np.linspace(0, 60, 50), np.full(50, 2.1)]
    for copies in (7, 21):
        crowd = [replace(drive, name=str(number)) for number in range(copies)]
        tracemalloc.start()
        found = survey(crowd, VectorSettings(most_frames=120))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    alone = survey([drive], VectorSettings()).evidence
    np.testing.assert_allclose(found.evidence.times_seen(points), 21 * alone.times_seen(points), rtol=1e-3)
    np.testing.assert_allclose(found.evidence.share(points), alone.share(points), atol=0.01)
    sample, whole = found.outlines[0], survey([drive], VectorSettings()).outlines[0]
    assert len(sample) <= 120
    assert sum(x.votes.sum() for x in sample) == pytest.approx(
        21 * sum(x.votes.sum() for x in whole), rel=0.1
    )
    assert peaks[1] < 1.2 * peaks[0]


def test_plain_counts_are_one_vote_a_frame(drive_of):
    line = ("divider", [(-10, 2), (10, 2)])
    views = ([line, line], [line], [("boundary", line[1])], [], [])
    frames = [((100 + step, 50, 0), seen) for step, seen in enumerate(views)]
    shares = gather_evidence([drive_of(frames)], paper_config()).share(
        np.array([[103.0, 52], [103, 58], [0, 0]])
    )
    np.testing.assert_allclose(shares, [[0, 2 / 5, 1 / 5], [0, 0, 0], [0, 0, 0]], atol=0.002)


def test_a_near_view_outweighs_a_far_one(drive_of):
    frames = [((0, 0, 0), [("divider", [(-5, 0), (5, 0)])]), ((-24, 0, 0), [])]
    share = gather_evidence([drive_of(frames)], default_config()).share(np.zeros((1, 2)))[0]
    assert share == pytest.approx([0, 1 / (1 + 1 / (1 + (24 / 12) ** 2)), 0], abs=0.03)
