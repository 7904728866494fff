from dataclasses import replace

import numpy as np
import pytest
import shapely

from csmap_jax.config import Settings
from csmap_jax.vector.mapping import vector_map
from csmap_jax.vector.views import learn_views
from tests.update.street import DIVIDER, LEFT, RIGHT, crossing, metres_on

ROUTE, FAR = [(0, -1.75), (120, -1.75)], ("boundary", [(0, 10), (120, 10)])
STREET = [DIVIDER, LEFT, RIGHT, FAR, crossing(60)]
WEDGE = shapely.Polygon([(4, -2.8), (30, -21), (30, 21), (4, 2.8)])


def within(frames, view):
    def cut(name, points):
        if name == "ped_crossing":
            shape = shapely.convex_hull(shapely.MultiPoint(points)) & view
            return [shapely.get_coordinates(shape)] if shape.area > 2 else []
        return [
            shapely.get_coordinates(p)
            for p in shapely.get_parts(shapely.LineString(points) & view)
            if p.length > 2
        ]

    return [(pose, [(name, part) for name, xy in seen for part in cut(name, xy)]) for pose, seen in frames]


@pytest.mark.parametrize("surround", [0, 2])
def test_a_forward_camera_does_not_vote_on_what_it_cannot_see(surround, drive_of, frames_along):
    drives = [drive_of(within(frames_along(ROUTE, STREET, 0.05), WEDGE), "camera")]
    drives += [drive_of(frames_along(ROUTE, STREET, 0.05, n), str(n)) for n in range(surround)]
    camera, *others = (view[:1].polygons()[0] for view in learn_views(drives))
    true = WEDGE & shapely.box(-30, -15, 30, 15)
    assert (camera & true).area / (camera | true).area > 0.75
    assert [view.area for view in others] == [1800] * surround
    found = vector_map(drives, Settings())
    assert metres_on(found, FAR) > 90 and metres_on(found, crossing(60)) > 20


def test_an_empty_road_a_short_drive_and_a_missing_line_shrink_no_view(drive_of, frames_along):
    drives = [drive_of(frames_along(ROUTE, STREET[:3], 0.05, n), str(n)) for n in range(2)]
    drives.append(drive_of(frames_along(ROUTE, [DIVIDER, LEFT], 0.05), "one line less"))
    drives.append(
        drive_of(frames_along([(0, 500), (120, 500)], [("divider", [(0, 502), (120, 502)])]), "empty")
    )
    drives.append(drive_of(within(frames_along([(0, -1.75), (9, -1.75)], STREET), WEDGE), "short"))
    assert [view[:1].polygons()[0].area for view in learn_views(drives)] == [1800] * 5


def test_a_detector_that_reports_no_crossings_does_not_vote_against_them(drive_of, frames_along):
    drives = [drive_of(frames_along(ROUTE, STREET[: 4 + (n < 2)], 0.05, n), str(n)) for n in range(12)]
    assert [view.classes[0].tolist() for view in learn_views(drives)[1:3]] == [
        [True] * 3,
        [False, True, True],
    ]
    assert metres_on(vector_map(drives, Settings()), crossing(60)) > 20


def test_blind_frames_erase_nothing_but_missing_paint_counts(drive_of, frames_along):
    def fleet(seen_there):
        later = [
            (pose, [one for one in seen if not 20 < pose[0] < 100 or one[0] in seen_there])
            for pose, seen in frames_along(ROUTE, STREET[:3], 0.05)
        ]
        good = [drive_of(frames_along(ROUTE, STREET[:3], 0.05, n), str(n)) for n in range(2)]
        return good + [drive_of(later, f"later {n}") for n in range(12)]

    blind, repaved = fleet(()), fleet(("boundary",))
    x = blind[-1].poses[:, 0]
    np.testing.assert_array_equal(learn_views(blind)[-1].classes.any(1), (x <= 20) | (x >= 100))
    assert learn_views(repaved)[-1].classes.all()
    assert min(metres_on(vector_map(blind, Settings()), line) for line in STREET[:3]) > 115
    assert metres_on(vector_map(repaved, Settings()), DIVIDER) < 90


def test_a_stated_range_bounds_the_view(drive_of, frames_along):
    drive = drive_of(frames_along(ROUTE, STREET, 0.05))
    (view,) = learn_views([replace(drive, ranges=np.tile([0.0, 20, -8, 8], (len(drive.times), 1)))])
    assert view[:1].polygons()[0].bounds == (0, -8, 20, 8)
