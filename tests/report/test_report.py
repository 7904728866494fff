"""The report in real Chromium, driven as a user would, and judged by its pixels and text."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from csmap_jax.geometry.polyline import resample
from csmap_jax.records import MapLine, Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import Bound, Lane, LaneGraph
from csmap_jax.records.quality import Fault, Place, Quality, Stretch
from csmap_jax.report import page as report
from tests.report.pages import AWKWARD, BLUE, GREEN, LANE, UTM, across, inked_heights, one_frame_drive, opened


@pytest.fixture
def page(browser, tmp_path):
    lines = (
        MapLine(
            "boundary", across(0), confidence=0.9, drives=2, seen_by=("a", "b"), properties={AWKWARD: AWKWARD}
        ),
        MapLine("divider", across(10), confidence=0.3),
        MapLine("ped_crossing", across(20), source="generated"),
        MapLine("centerline", across(40), properties={"successors": [3, 4]}),
    )
    yield opened(
        browser,
        tmp_path,
        VectorMap(lines, city=AWKWARD, georeference=Georeference.from_crs("EPSG:32632")),
        drives=[one_frame_drive()],
        tracks=[Track(AWKWARD, across(25))],
        paths=[Track("other", across(30))],
        truth=VectorMap((MapLine("divider", across(15)),)),
        summary=["Aligned " + AWKWARD],
        warnings=["Skipped " + AWKWARD],
    )
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_lines_are_to_scale_with_north_up(page):
    left, right, row = page.extent(BLUE)
    assert (right - left) / 100 == pytest.approx(page.pixels_per_metre(), rel=0.01)
    assert (row - page.extent(GREEN)[2]) / 10 == pytest.approx(page.pixels_per_metre(), rel=0.02)


def test_dragging_pans_and_the_wheel_zooms_about_the_pointer(page):
    page["zoom-out"].click()
    before = page.extent(BLUE)
    ActionChains(page.browser, duration=0).drag_and_drop_by_offset(page["map"], 40, -30).perform()
    left, right, row = page.extent(BLUE)
    np.testing.assert_allclose([left, right, row] - before, [40, 40, -30], atol=1.5)
    pointer = ScrollOrigin.from_viewport(int(left), int(row))
    ActionChains(page.browser, duration=0).scroll_from_origin(pointer, 0, -120).perform()
    zoomed = page.extent(BLUE)
    np.testing.assert_allclose(zoomed[[0, 2]], [left, row], atol=2)
    assert zoomed[1] > right + 50
    assert (zoomed[1] - zoomed[0]) / 100 == pytest.approx(page.pixels_per_metre(), rel=0.01)


def test_each_switch_removes_its_own_layer(page):
    row, scale = page.extent(BLUE)[2], page.pixels_per_metre()
    heights = {
        "observed": 10,
        "truth": 15,
        "generated": 20,
        "tracks": 25,
        "paths": 30,
        "detections": 35,
        "centerlines": 40,
    }
    while heights:
        assert inked_heights(page, row, scale) == set(heights.values())
        page[f"show-{heights.popitem()[0]}"].click()
    assert page.extent(BLUE) is None


def test_the_slider_hides_doubtful_lines(page):
    page["confidence"].send_keys(Keys.PAGE_UP * 5)
    assert page["threshold"].text == "0.50"
    assert page.extent(GREEN) is None
    assert page.extent(BLUE) is not None


def test_a_click_gives_details_and_names_stay_text(page):
    (left, right, row), scale = page.extent(BLUE), page.pixels_per_metre()
    middle = (left + right) / 2
    page.click(middle, row)
    details = {"class": "boundary", "confidence": "0.9", "drives": "2", "seen by": "a, b", AWKWARD: AWKWARD}
    assert page.card().items() >= details.items()
    words = page["position"].text.split()
    x, y, lon, lat = (float(words[words.index(name) + 1]) for name in ("x", "y", "lon", "lat"))
    np.testing.assert_allclose([x, y], UTM + np.array([50, 0]), atol=0.3)
    np.testing.assert_allclose([lon, lat], pyproj.Proj("EPSG:32632")(x, y, inverse=True), atol=2e-6, rtol=0)
    for height in (25, 35):
        page.click(middle, row - height * scale)
        assert AWKWARD in page["details"].text
    assert all(AWKWARD in page[name].text for name in ("title", "summary", "warnings"))
    assert page.browser.find_elements("id", "bold") == []
    page.click(middle, row - 5 * scale)
    assert not page["details"].is_displayed()


def test_classes_and_drives_have_switches(page):
    row, scale = page.extent(BLUE)[2], page.pixels_per_metre()
    page["drive-count"].click()
    page["drive-0"].click()
    assert inked_heights(page, row, scale) == {10, 15, 20, 25, 30, 40}
    page["no-drives"].click()
    page["class-divider"].click()
    assert inked_heights(page, row, scale) == {20, 25, 40}
    page["all-drives"].click()
    assert inked_heights(page, row, scale) == {20, 25, 30, 35, 40}


def test_detections_are_shown_before_and_after_alignment(browser, tmp_path):
    drive = one_frame_drive()
    given = replace(drive, poses=drive.poses - [0, 15, 0])
    kerbs = VectorMap((MapLine("boundary", across(0)), MapLine("divider", across(40))))
    page = opened(browser, tmp_path, kerbs, drives=[drive], given_drives=[given])
    row, scale = page.extent(BLUE)[2], page.pixels_per_metre()
    assert inked_heights(page, row, scale) == {35, 40}
    page["as-given"].click()
    assert inked_heights(page, row, scale) == {20, 40}


def test_lanes_are_wider_with_their_support_and_point_their_way(browser, tmp_path):
    side = Bound(0, across(0), "boundary")
    lanes = [Lane(across(y), side, side, source="driven", support=count) for y, count in ((0, 1), (30, 50))]
    page = opened(browser, tmp_path, VectorMap(), lanes=LaneGraph(tuple(lanes)))
    ink = (255 - page.between_panels()[..., 1]) / (255 - LANE[1])
    busy, quiet = (half.sum(axis=0) for half in np.array_split(ink, 2))
    assert np.median(busy) > 2 * np.median(quiet) > 0
    base = np.flatnonzero(busy > 2 * np.median(busy))[0]
    assert busy[base + 4] > busy[base - 4] + 1  # The arrowhead tapers to the east.


def test_guessed_lanes_can_be_hidden_and_successors_followed(browser, tmp_path):
    side = Bound(0, across(0), "boundary")
    lanes = (
        Lane(across(0), side, side, successors=(1,), id="first"),
        Lane(across(20), side, side, routable=False, id=AWKWARD),
    )
    page = opened(browser, tmp_path, VectorMap(), lanes=LaneGraph(lanes))
    page["show-guessed"].click()
    (left, right, row), scale = page.extent(LANE), page.pixels_per_metre()
    assert inked_heights(page, row, scale) == set()
    page.click((left + right) / 2, row)
    page["details"].find_element("tag name", "button").click()
    assert page.card().items() >= {"id": AWKWARD, "layer": "guessed lanes", "successors": "none"}.items()


def test_the_legend_covers_every_class_and_paint(browser, tmp_path):
    lines = (
        MapLine("tram_rail", across(0)),
        MapLine("divider", across(9), marking="dashed", colour="yellow"),
    )
    page = opened(browser, tmp_path, VectorMap(lines))
    assert page["classes"].text.split() == ["divider", "tram_rail"]
    assert page["legend"].text.split("\n") == ["dashed paint", "yellow paint", "selected"]
    assert page.extent((201, 151, 0)) is not None and page.extent(GREEN) is None


def test_the_position_follows_the_view_and_enter_selects_at_the_centre(page):
    def y():
        words = page["position"].text.split()
        return float(words[words.index("y") + 1]) - UTM[1]

    page.click(600, 20)
    page.press(Keys.ARROW_UP)
    assert y() == pytest.approx(20 + 80 / page.pixels_per_metre(), abs=0.2)
    page.press(Keys.ARROW_DOWN, Keys.ENTER)
    assert page.card()["layer"] == "generated"


def test_quality_is_a_layer_and_a_list(browser, tmp_path):
    line = MapLine("boundary", across(0))
    quality = Quality(
        (Stretch(line, (0, 100), resample(across(0), 6.25), 1, None, 400.0),),
        (Fault("dead_end", "l7", tuple(across(0)[1]), False),),
        (Place(tuple(across(0).mean(axis=0)), 200.0, "lines were seen by one drive"),),
    )
    page = opened(browser, tmp_path, VectorMap((line,)), quality=quality)
    one_drive, old = (253, 170, 130), (197, 82, 96)
    assert page.extent(one_drive) is None
    for name, text in (("faults", "dead end"), ("places", "lines were seen by one drive")):
        page[f"{name}-count"].click()
        page[f"{name}-list"].find_element("tag name", "button").click()
        assert page.card()["why"] == text
    assert page.extent(one_drive) is not None and "1 drive" in page["legend"].text
    page["measure"].send_keys(Keys.END)
    assert page.extent(old) is not None and "over a year" in page["legend"].text


def test_a_stray_line_does_not_shrink_the_view(browser, tmp_path):
    lines = [MapLine("boundary", across(y)) for y in (0, 10, 20, 1e6)]
    left, right, _ = opened(browser, tmp_path, VectorMap(tuple(lines))).extent(BLUE)
    assert right - left > 500


def test_an_empty_map_opens_and_thinned_detections_are_declared(browser, tmp_path, monkeypatch):
    assert opened(browser, tmp_path, VectorMap()).extent(BLUE) is None
    monkeypatch.setattr(report, "MAX_DETECTIONS", 10)
    page = opened(browser, tmp_path, VectorMap(), drives=[one_frame_drive(15)] * 2, counts={"detection": 30})
    assert "10 of 30" in page["layers"].text
    assert browser.get_log("browser") == []
