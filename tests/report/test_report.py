"""The report in real Chromium, driven as a user would, and judged by its pixels and text."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from csmap_jax.formats.georeference import Georeference
from csmap_jax.records import DEFAULT_RANGE, Change, Drive, MapLine, Track, VectorMap
from csmap_jax.records.lanes import Bound, Lane, LaneGraph
from csmap_jax.report import page as report
from experiments.benchmarks.browser import AVAILABLE, NEEDS, OpenReport, open_browser

UTM = np.array([690_000.0, 5_335_000.0])
AWKWARD = '</script><b id=bold>&amp; "Süd" /*data*/ <!--'
BLUE, GREEN = (31, 95, 191), (42, 157, 58)
NEW, LANE = (255, 140, 38), (171, 71, 188)  # as they look on white


def across(y):
    return UTM + np.array([[0.0, y], [100.0, y]])


def one_frame_drive(count=1):
    return Drive(
        name=AWKWARD,
        times=np.zeros(1),
        poses=np.array([[*(UTM + np.array([50, 30])), np.pi / 2]]),
        ranges=np.array([DEFAULT_RANGE]),
        frame_of=np.zeros(count, int),
        classes=np.zeros(count, int),
        scores=np.full(count, 0.7),
        offsets=2 * np.arange(count + 1),
        points=np.tile([[5.0, -9.0], [5.0, 9.0]], (count, 1)),
    )


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not AVAILABLE:
        pytest.skip(NEEDS)
    with open_browser(tmp_path_factory.mktemp("profile")) as running:
        yield running


class Page(OpenReport):
    def between_panels(self):
        return self.pixels()[:, 245:895]

    def extent(self, colour):
        """Left, right and middle row of what is drawn in this colour between the panels, or None."""
        rows, columns = np.nonzero(np.abs(self.between_panels() - colour).max(axis=-1) < 40)
        return np.array([columns.min() + 245, columns.max() + 245, rows.mean()]) if len(rows) else None

    def click(self, x, y):
        actions = ActionChains(self.browser, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(x, y).click()
        actions.perform()

    def pixels_per_metre(self):
        return self["scale"].rect["width"] / float(self["scale"].text.removesuffix(" m"))


@pytest.fixture
def page(browser, tmp_path):
    lines = (
        MapLine("boundary", across(0), confidence=0.9, drives=7, properties={AWKWARD: AWKWARD}),
        MapLine("divider", across(10), confidence=0.3),
        MapLine("ped_crossing", across(20), source="generated"),
        MapLine("centerline", across(40), properties={"successors": [3, 4]}),
    )
    report.write_report(
        tmp_path / "report.html",
        VectorMap(lines, city=AWKWARD),
        drives=[one_frame_drive()],
        tracks=[Track(AWKWARD, across(25))],
        paths=[Track("other", across(30))],
        truth=VectorMap((MapLine("divider", across(15)),)),
        summary=["Aligned " + AWKWARD],
        warnings=["Skipped " + AWKWARD],
        georeference=Georeference.from_crs("EPSG:32632"),
    )
    yield Page(browser, tmp_path / "report.html")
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
    words = page["details"].text.split("\n")
    details = dict(zip(words[::2], words[1::2], strict=True))
    assert (
        details.items() >= {"class": "boundary", "confidence": "0.9", "drives": "7", AWKWARD: AWKWARD}.items()
    )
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


def inked_heights(page, row, scale):
    ink = (page.between_panels() < 250).any(axis=(1, 2))
    return {y for y in range(10, 45, 5) if ink[round(row - y * scale) - 2 :][:5].any()}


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
    report.write_report(tmp_path / "report.html", kerbs, drives=[drive], given_drives=[given])
    page = Page(browser, tmp_path / "report.html")
    row, scale = page.extent(BLUE)[2], page.pixels_per_metre()
    assert inked_heights(page, row, scale) == {35, 40}
    page["as-given"].click()
    assert inked_heights(page, row, scale) == {20, 40}


def test_lanes_are_wider_with_their_support_and_point_their_way(browser, tmp_path):
    side = Bound(0, across(0), "boundary")
    lanes = [Lane(across(y), side, side, source="driven", support=count) for y, count in ((0, 1), (30, 50))]
    report.write_report(tmp_path / "report.html", VectorMap(), lanes=LaneGraph(tuple(lanes)))
    page = Page(browser, tmp_path / "report.html")
    ink = (255 - page.between_panels()[..., 1]) / (255 - LANE[1])
    busy, quiet = (half.sum(axis=0) for half in np.array_split(ink, 2))
    assert np.median(busy) > 2 * np.median(quiet) > 0
    base = np.flatnonzero(busy > 2 * np.median(busy))[0]
    assert busy[base + 4] > busy[base - 4] + 1  # The arrowhead tapers to the east.


def test_changes_are_listed_by_confidence_and_a_click_shows_one(browser, tmp_path):
    old, new = (UTM + np.array([[40.0, y], [60.0, y]]) for y in (30, 33))
    changes = [
        Change("added", "boundary", None, across(900), 0.6, ("b",), 0, 5),
        Change("moved", "divider", old, new, 0.9, (AWKWARD,), 1.7e9, 1.7e9, withheld="it bounds a lanelet"),
    ]
    report.write_report(tmp_path / "report.html", VectorMap(), drives=[one_frame_drive()], changes=changes)
    page = Page(browser, tmp_path / "report.html")
    rows = page["change-list"].find_elements("tag name", "button")
    assert [row.text.split()[0] for row in rows] == ["moved", "added"]
    page["show-detections"].click()
    rows[0].click()
    assert all(text in page["details"].text for text in (AWKWARD, "it bounds a lanelet", "2023-11-14"))
    page["map"].send_keys(Keys.ESCAPE)
    (left, right, row), scale = page.extent(NEW), page.pixels_per_metre()
    assert right - left == pytest.approx(20 * scale, abs=4)
    assert right - left > 200
    assert inked_heights(page, row + 33 * scale, scale) == {30, 35}
    assert browser.get_log("browser") == []


def test_a_stray_line_does_not_shrink_the_view(browser, tmp_path):
    lines = [MapLine("boundary", across(y)) for y in (0, 10, 20, 1e6)]
    report.write_report(tmp_path / "report.html", VectorMap(tuple(lines)))
    left, right, _ = Page(browser, tmp_path / "report.html").extent(BLUE)
    assert right - left > 500


def test_an_empty_map_opens_and_thinned_detections_are_declared(browser, tmp_path, monkeypatch):
    report.write_report(tmp_path / "empty.html", VectorMap())
    assert Page(browser, tmp_path / "empty.html").extent(BLUE) is None
    monkeypatch.setattr(report, "MAX_DETECTIONS", 10)
    report.write_report(tmp_path / "report.html", VectorMap(), drives=[one_frame_drive(15)] * 2)
    assert "10 of 30" in Page(browser, tmp_path / "report.html")["layers"].text
    assert browser.get_log("browser") == []
