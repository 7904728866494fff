"""The drives' schema decides what is mapped, and as what kind of geometry."""

from dataclasses import replace

import numpy as np
import pytest
import shapely

from csmap_jax.config import Settings
from csmap_jax.records import Schema
from csmap_jax.vector.mapping import grid_map, vector_map
from csmap_jax.vector.sparse_grid import SparseGrid

ROUTE = [(-9, 0), (9, 0)]
BAY, JUNCTION = shapely.box(-8, 6, -2, 9), shapely.Point(5, -4).buffer(7)


@pytest.mark.parametrize("method", [vector_map, grid_map])
def test_new_classes_come_out_as_their_kinds(method, drive_of, frames_along):
    shapes = [
        ("ped_crossing", BAY.exterior.coords),
        ("divider", [(-12, -8), (-12, 4)]),
        ("boundary", JUNCTION.exterior.coords),
    ]
    schema = Schema(("bay", "stop_line", "junction"), ("outline", "line", "area"))
    usual = drive_of(frames_along([(-9, 90), (9, 90)], [("divider", [(-15, 92), (15, 92)])], 0.05), "usual")
    found = method([replace(drive_of(frames_along(ROUTE, shapes, 0.05)), schema=schema), usual], Settings())
    assert sorted(line.class_name for line in found.lines) == ["bay", "divider", "stop_line"]
    assert shapely.hausdorff_distance(shapely.LineString(found.curves("bay")[0]), BAY.exterior) < 0.7
    np.testing.assert_allclose(found.curves("stop_line")[0][:, 0], -12, atol=0.15)
    (area,) = found.areas["junction"]
    assert (area & JUNCTION).area / (area | JUNCTION).area > 0.93


def test_a_short_stop_line_is_kept_and_as_short_a_divider_is_not(drive_of, frames_along):
    dividers = [("divider", [(-30, y), (30, y)]) for y in (-4, 0)] + [("divider", [(0, 8), (2, 8)])]
    drive = drive_of(frames_along(ROUTE, [*dividers, ("boundary", [(5, -3), (5, -1)])], 0.1))
    found = vector_map(
        [replace(drive, schema=Schema.of(("ped_crossing", "divider", "stop_line")))], Settings()
    )
    assert len(found.curves("divider")) == 2
    np.testing.assert_allclose(found.curves("stop_line")[0][[0, -1]], [(5, -3), (5, -1)], atol=0.5)


def test_polygons_cross_blocks_and_keep_their_holes():
    cells = np.argwhere(np.ones((120, 120))) - 60
    grid = SparseGrid.from_cells(0.5, cells, np.maximum(10 - np.abs(np.hypot(*cells.T) / 2 - 15), 0))
    (ring,) = grid.polygons(5)
    assert (ring ^ (shapely.Point(0, 0).buffer(20, 64) - shapely.Point(0, 0).buffer(10, 64))).area < 15
    assert grid.polygons(11) == []
