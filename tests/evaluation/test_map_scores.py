from dataclasses import replace

import numpy as np
import pytest
import shapely

from csmap_jax.config import default_config, resolve_config
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.map_scores import Case, score_detector, score_maps
from csmap_jax.geometry.poses import to_world
from csmap_jax.records import DEFAULT_RANGE, Drive, MapLine, VectorMap

HOME = np.zeros(3)


def drive_at(*poses):
    none = np.zeros(0, int)
    ranges = np.tile(DEFAULT_RANGE, (len(poses), 1))
    return Drive(
        "a",
        np.arange(len(poses), dtype=float),
        np.array(poses, float),
        ranges,
        none,
        none,
        np.zeros(0),
        np.zeros(1, int),
        np.zeros((0, 2)),
    )


def dividers(*rows, pose=HOME, confidences=None, reach=100.0):
    curves = [to_world(np.array([[-reach, y], [reach, y]]), np.array(pose)) for y in rows]
    confidences = confidences or [1.0] * len(rows)
    return VectorMap(
        tuple(MapLine("divider", c, confidence=s) for c, s in zip(curves, confidences, strict=True))
    )


def score(found, truth, *drives, **options):
    return score_maps([Case(found, truth, drives)], default_config(), **options)


@pytest.mark.parametrize("pose", [HOME, (690_000.3, 5_335_000.7, 0.8)])
@pytest.mark.parametrize(("cells_off", "iou"), [(0, 100), (1, 50), (2, 20), (3, 0)])
def test_strips_three_cells_wide_overlap_as_counted_whatever_the_pose(pose, cells_off, iou):
    found, truth = dividers(0.1 + 0.2 * cells_off, pose=pose), dividers(0.1, pose=pose)
    region = score(found, truth, drive_at(pose), protocol="single")["regions"]["visible"]
    assert region["miou_present"] == pytest.approx(iou)
    assert region["divider"]["recall"] == pytest.approx(100 * (3 - cells_off) / 3)
    assert region["boundary"]["iou"] is None
    assert region["miou"] == pytest.approx(iou / 3)


def test_visible_hidden_and_full_split_the_truth():
    # Once dilated, the truth is 515 cells long and the map 160, of which the frame sees 154.
    regions = score(dividers(0.1, reach=30.5), dividers(0.1), drive_at(HOME))["regions"]
    assert {name: region["miou_present"] for name, region in regions.items()} == pytest.approx(
        {"visible": 100, "hidden": 100 * (160 - 154) / (515 - 154), "full": 100 * 160 / 515}
    )
    assert list(score(dividers(0.1), dividers(0.1))["regions"]) == ["full"]


@pytest.mark.parametrize(
    "options", [{}, {"protocol": "single"}, {"protocol": "single", "world_aligned": True}]
)
def test_nothing_counts_outside_the_known_polygons(options):
    truth = replace(dividers(0.1), areas={"known": (shapely.box(-20, -5, 200, 5),)})
    scores = score(dividers(0.1, 8), truth, drive_at(HOME), **options)
    assert scores["regions"]["visible"]["miou_present"] == scores["chamfer_ap"]["mean"] == 100
    assert scores["lines_per_km"] == pytest.approx({"map": 1000 / 120, "truth": 1000 / 120})


def test_chamfer_ap_worked_by_hand():
    # By confidence: a hit, its duplicate, a line 0.8 m off, and the third true line is never found.
    found = dividers(0.2, 0.1, 5.8, confidences=[0.9, 0.8, 0.7])
    at_half_a_metre, beyond = 1 / 3, 1 / 3 + 2 / 3 / 3
    ap = score(found, dividers(0, 5, 10), drive_at(HOME))["chamfer_ap"]
    assert ap["divider"] == pytest.approx(100 * (at_half_a_metre + 2 * beyond) / 3)


def test_the_order_of_equally_confident_lines_does_not_matter():
    aps = [
        score(dividers(*rows), dividers(0), drive_at(HOME))["chamfer_ap"]["mean"] for rows in [(0, 9), (9, 0)]
    ]
    assert aps == [50, 50]


def test_a_crossing_cut_by_the_range_is_closed_along_it():
    whole, seen = (np.array(shapely.box(28, -6, far, 6).exterior.coords) for far in (36, 30))
    found, truth = (VectorMap((MapLine("ped_crossing", ring),)) for ring in (seen, whole))
    assert score(found, truth, drive_at(HOME))["chamfer_ap"]["mean"] == 100


def test_the_detector_is_scored_on_its_confident_lines():
    drive = replace(
        drive_at(HOME, HOME),
        frame_of=np.array([0, 1]),
        classes=np.array([1, 1]),
        scores=np.array([0.9, 0.35]),
        offsets=np.array([0, 2, 4]),
        points=np.tile([[-30, 0.1], [30, 0.1]], (2, 1)),
    )
    region = score_detector([drive], dividers(0.1), default_config())["regions"]["visible"]
    assert region["divider"] == {"iou": 50, "precision": 100, "recall": 50}


@pytest.mark.parametrize("protocol", ["crowd", "single"])
def test_empty_maps_points_and_stray_poses_are_scored(protocol):
    dot = VectorMap((MapLine("divider", np.ones((2, 2))),))
    for found in (VectorMap(), dot):
        scores = score(found, dividers(0.1), drive_at(HOME, (1e6, 1e6, 0)), protocol=protocol)
        assert scores["regions"]["visible"]["miou_present"] == scores["chamfer_ap"]["mean"] == 0


def test_impossible_requests_are_named():
    with pytest.raises(CsmapError, match="--drives"):
        score(dividers(0), dividers(0), protocol="single")
    with pytest.raises(CsmapError, match="crowd_cell"):
        score_maps([], resolve_config({"evaluation.crowd_cell": 0}))
