"""Faults in the input neither stop nor spoil a map, and its arbitrary choices change nothing."""

from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.config import default_config, resolve_config
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.vector.mapping import grid_map, vector_map

ROUTE = [(-30, 0), (30, 2)]
STREET = [
    ("boundary", [(-40, -6), (10, -5), (12, -14)]),
    ("divider", [(-40, 2), (40, 4)]),
    ("ped_crossing", [(0, -5), (4, -5), (4, 8), (0, 8), (0, -5)]),
]
both_methods = pytest.mark.parametrize("method", [vector_map, grid_map])


@pytest.fixture
def frames(frames_along):
    return frames_along(ROUTE, STREET, noise=0.1)


def assert_same(found, expected, shift=0.0, within=1e-3):
    assert len(expected.lines) >= len(STREET)
    for ours, theirs in zip(found.lines, expected.lines, strict=True):
        assert (ours.class_name, ours.drives) == (theirs.class_name, theirs.drives)
        np.testing.assert_allclose(ours.points - shift, theirs.points, atol=within, rtol=0)


@both_methods
def test_shifting_reordering_and_reversing_change_nothing(method, drive_of, frames_along):
    passes = [frames_along(ROUTE, STREET, 0.25, seed) for seed in range(3)]
    expected = method([drive_of(frames, str(index)) for index, frames in enumerate(passes)], default_config())
    shift = np.array([691_234.567, 5_334_321.891, 0])
    changed = [
        drive_of([(pose + shift, [(c, p[::-1]) for c, p in seen]) for pose, seen in frames], str(index))
        for index, frames in enumerate(passes)
    ]
    assert_same(method(changed[::-1], default_config()), expected, shift[:2])


@both_methods
def test_unusable_detections_and_frames_are_counted(method, drive_of, frames):
    expected = method([drive_of(frames)], default_config())
    frames = [(pose, [(c, np.repeat(p, 3, axis=0)) for c, p in seen]) for pose, seen in frames]
    frames[1][1].extend([("divider", [(1, 1)]), ("boundary", [(2, 2)] * 5), ("ped_crossing", [])])
    frames[2][1].extend([("divider", [(0, 0), (np.nan, 1)]), ("divider", [(0, 0), (1e300, 1)])])
    frames.insert(3, ((np.inf, 0, 0), frames[0][1]))
    with pytest.warns(CsmapWarning) as caught:
        found = method([drive_of(frames)], default_config())
    assert [str(warning.message) for warning in caught] == [
        "skipped 1 frame with an impossible pose; 2 detections with impossible numbers; "
        "3 detections with one point or no length"
    ]
    assert_same(found, expected)


@both_methods
def test_a_parked_car_does_not_outvote_the_drives(method, drive_of, frames):
    parked = drive_of([((0, 1, 0), [("divider", [(-20, 8), (20, 8)])])] * 1000, "parked")
    expected = method([drive_of(frames)], default_config())
    with pytest.warns(CsmapWarning, match="952 frames of a standing vehicle"):
        found = method([drive_of(frames), parked], default_config())
    assert [line.class_name for line in found.lines] == [line.class_name for line in expected.lines]
    assert found.curves("divider")[0][:, 1].max() < 4.5


def test_a_far_pose_leaves_the_rest_alone(drive_of, frames):
    expected = vector_map([drive_of(frames)], default_config())
    found = vector_map([drive_of([*frames, ((1e6, 1e6, 0), frames[0][1])])], default_config())
    assert_same(replace(found, lines=[line for line in found.lines if line.points.max() < 100]), expected)


def test_a_wrong_range_is_pointed_out(drive_of):
    drive = drive_of([((0, 0, 0), [("divider", [(-50, 2), (50, 2)])])])
    with pytest.warns(CsmapWarning, match="1 detection in part"):
        (line,) = vector_map([drive], default_config()).lines
    assert np.abs(line.points[:, 0]).max() == pytest.approx(31, abs=1)


@both_methods
@pytest.mark.parametrize(
    "frames", [[], [((0, 0, 0), [])], [((0, 0, 0), [("ped_crossing", [(0, 0), (0, 0.1)])])]]
)
def test_nothing_in_gives_nothing_out(method, frames, drive_of):
    assert method([drive_of(frames)], default_config()).lines == ()
    assert method([], default_config()).lines == ()


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("seed", range(3))
def test_scribbles_give_finite_lines_within_range(seed, preset, drive_of):
    rng = np.random.default_rng(seed)
    scribbles = [
        (kind, np.clip(rng.normal(0, rng.choice([1, 4]), (rng.integers(2, 20), 2)).cumsum(0), -14, 14))
        for kind in ("ped_crossing", "divider", "boundary") * 8
    ]
    lines = vector_map([drive_of([((0, 0, 0), scribbles)])], resolve_config(preset)).lines
    assert lines
    assert all(np.abs(line.points).max() < 18 and 0 <= line.confidence <= 1 for line in lines)


def test_detections_that_never_agree_are_pointed_out(drive_of):
    frames = [
        ((3 * step - 15, 0, 0), [("divider", [(-25, 2 * step - 9), (25, 2 * step - 9)])])
        for step in range(10)
    ]
    with pytest.warns(CsmapWarning, match="of the detections agree"):
        vector_map([drive_of(frames)], default_config())


def test_scores_count_relative_to_the_detector(drive_of, frames):
    drive = drive_of(frames)
    modest = replace(drive, scores=0.55 * drive.scores)
    assert_same(vector_map([modest], default_config()), vector_map([drive], default_config()))


def test_cities_are_never_merged(drive_of, frames):
    with pytest.raises(CsmapError, match="several cities in one map: a, b"):
        vector_map([drive_of(frames, city="a"), drive_of(frames, city="b")], default_config())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("vector.evidence.cell", 0),
        ("vector.evidence.smoothing", 0.01),
        ("vector.association.reach", 0),
        ("vector.half_weight_range", (5,)),
        ("vector.anchor", ("a", "b")),
        ("grid.cell", -1),
    ],
)
def test_settings_out_of_range_are_refused(name, value):
    with pytest.raises(CsmapError, match=name):
        grid_map([], resolve_config({name: value}))
