"""The report in real Chromium, driven as a user would, and judged by its pixels and text."""

import io
import os
import shutil

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from csmap_jax.records import DEFAULT_RANGE, Drive, MapLine, Track, VectorMap
from csmap_jax.report import page as report

UTM = np.array([690_000.0, 5_335_000.0])
AWKWARD = '</script><b id=bold>&amp; "Süd" /*data*/ <!--'
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
)
CHROMIUM, DRIVER = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
BLUE, GREEN = (31, 95, 191), (42, 157, 58)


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


def open_browser(profile):
    """Headless, offline and silent on the network. The report's benchmark uses it too."""
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    flags = [*FLAGS.split(), "disable-sync", "disable-dev-shm-usage", "window-size=1200,800"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", f"user-data-dir={profile}"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    running = webdriver.Chrome(options, webdriver.ChromeService(DRIVER))
    running.set_network_conditions(offline=True, latency=0, throughput=0)
    return running


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (CHROMIUM and DRIVER):
        pytest.skip("needs chromium and chromedriver on PATH (Debian: chromium, chromium-driver)")
    with open_browser(tmp_path_factory.mktemp("profile")) as running:
        yield running


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def pixels(self):
        WebDriverWait(self.browser, 60, 0.05).until(
            lambda _: self["map"].get_attribute("aria-busy") == "false"
        )
        return np.asarray(Image.open(io.BytesIO(self.browser.get_screenshot_as_png())).convert("RGB"), int)

    def extent(self, colour):
        """Left, right and middle row of what is drawn in this colour beside the controls, or None."""
        rows, columns = np.nonzero(np.abs(self.pixels()[:, 245:] - colour).max(axis=-1) < 40)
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
        truth=VectorMap((MapLine("divider", across(15)),)),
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
        "detections": 35,
        "centerlines": 40,
    }
    while heights:
        ink = (page.pixels()[:, 245:] < 250).any(axis=(1, 2))
        drawn = {y for y in range(10, 45, 5) if ink[round(row - y * scale) - 2 :][:5].any()}
        assert drawn == set(heights.values())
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
    np.testing.assert_allclose(
        [float(word) for word in page["position"].text.split()[1::3]], UTM + np.array([50, 0]), atol=0.3
    )
    for height in (25, 35):
        page.click(middle, row - height * scale)
        assert AWKWARD in page["details"].text
    assert AWKWARD in page["title"].text
    assert page.browser.find_elements("id", "bold") == []
    page.click(middle, row - 5 * scale)
    assert not page["details"].is_displayed()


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
