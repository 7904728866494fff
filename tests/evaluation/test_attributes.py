"""Markings, colours, heights, levels, new classes and areas are scored as counted by hand."""

from dataclasses import replace

import numpy as np
import pytest
import shapely

from csmap_jax.evaluation.map_scores import Case, score_maps
from csmap_jax.evaluation.tables import score_tables
from csmap_jax.records import MapLine, Schema, VectorMap


def line(y, z=0.0, name="divider", **paint):
    return MapLine(name, np.array([[0.0, y], [100.0, y]]), heights=np.full(2, float(z)), **paint)


def score(found, truth, **fields):
    return score_maps([Case(*(VectorMap(tuple(lines), **fields) for lines in (found, truth)))])


def test_paint_counts_where_the_truth_has_it_whichever_way_a_line_runs():
    truth = [
        line(0, marking="solid_dashed", colour="yellow"),
        line(4, marking="solid", colour="white"),
        line(8),
    ]
    backwards = replace(truth[0], points=truth[0].points[::-1], marking="dashed_solid")
    scores = score([backwards, line(4, colour="white"), line(8, marking="solid")], truth)
    assert scores["attributes"] == {"level": 100, "height": 0, "marking": 50, "colour": 100}
    assert "marking is right at 50.0%" in score_tables({"map": scores})


def test_heights_are_scored_without_their_common_offset_and_levels_apart():
    truth = [line(0), line(0, 8), line(4), line(8), line(12)]
    found = [line(0, 30), line(0, 38), line(4, 30), line(8, 30.5), line(12, 35)]
    assert score(found, truth)["attributes"] == pytest.approx({"level": 80, "height": 0.5})


def test_the_schema_decides_the_classes_and_areas_are_filled():
    schema = Schema.of(["stop_line", "road"])
    ring = MapLine("road", np.array(shapely.box(0, 0, 50, 100).exterior.coords))
    holed = shapely.box(0, 0, 100, 100) - shapely.box(50, 25, 75, 75).buffer(-1e-3)
    truth = VectorMap((line(0, name="stop_line"),), {"road": (holed,)}, schema=schema)
    full = score_maps([Case(VectorMap((*truth.lines, ring), schema=schema), truth)])["regions"]["full"]
    assert (full["stop_line"]["iou"], full["road"]["iou"]) == (100, pytest.approx(100 * 5000 / 8750))
    assert full["miou"] == pytest.approx((100 + full["road"]["iou"]) / 2)
