"""Reviewing hundreds of changes in real Chromium."""

import json
from dataclasses import replace

import numpy as np
import pyproj
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

from csmap_jax.pictures.style import Scene
from csmap_jax.records import Change, MapLine, VectorMap
from csmap_jax.records.changes import Votes
from csmap_jax.records.georeference import Georeference
from csmap_jax.report.page import write_report
from tests.report.pages import AWKWARD, NEW, UTM, Page, across, one_frame_drive

PLACE = Georeference.from_crs("EPSG:32632")
OLD, MOVED = (UTM + np.array([[40.0, y], [60.0, y]]) for y in (32, 35))
FIRST = Change(
    *("moved", "ped_crossing", OLD, MOVED, 0.99, (AWKWARD,), 1.7e9, 1.7e9 + 99),
    withheld="only one drive supports it, and three are needed to apply it with no decision",
    base_id="1234",
    id="first & #1",
    status="proposed",
    old_votes=Votes(1, 22, 1, 3),
    new_votes=Votes(19, 4, 3, 0),
    distance=3.0,
    effect="moves a bound of lanelets 1021, 1022 and 1023",
)
CHANGES = [
    replace(FIRST, id="unsafe", status="unsafe", confidence=0.5, old=OLD - 99, new=MOVED - 99),
    replace(FIRST, id="earlier", status="accepted", confidence=0.6, old=OLD - 199, new=MOVED - 199),
    *(
        Change(
            "added",
            "divider",
            None,
            across(100 * n),
            0.9 - n / 1e3,
            ("b",),
            0,
            5,
            id=f"c{n}",
            status="proposed",
        )
        for n in range(1, 398)
    ),
    FIRST,
]


def write(path, changes=CHANGES):
    base = VectorMap((MapLine("boundary", MOVED, "base"),), georeference=PLACE)
    notes = {"summary": ["A line"] * 9, "warnings": ["A long warning " * 9] * 9}
    write_report(path, Scene(base, evidence=[one_frame_drive()], changes=changes, **notes))


@pytest.fixture
def page(browser, tmp_path):
    write(tmp_path / "report.html")
    browser.execute_cdp_cmd("Page.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    yield Page(browser, tmp_path / "report.html")
    assert browser.get_log("browser") == []


def downloaded(page, folder):
    path = folder / "decisions.geojson"
    path.unlink(missing_ok=True)
    page["download"].click()
    WebDriverWait(page.browser, 30, 0.05).until(lambda _: path.exists() and path.stat().st_size)
    return {one["id"]: one["properties"]["status"] for one in json.loads(path.read_text())["features"]}


def test_decisions_by_key_and_click_survive_a_reload_and_download(page, tmp_path):
    page.press("n", "a", "r")
    page["next"].click()
    page["accept"].click()
    page["reject"].click()
    page.press("u")
    page.browser.refresh()
    assert page["change-count"].text == "400, 395 to decide"
    assert page["change-title"].text == "5. added divider, 100.0 m: proposed"
    expected = {FIRST.id: "accepted", "c1": "rejected", "c3": "accepted", "earlier": "accepted"}
    assert downloaded(page, tmp_path) == expected


def test_an_unsafe_change_cannot_be_accepted_and_an_earlier_decision_can_be_undone(page, tmp_path):
    page.press("p", "a")
    assert page["change-title"].text.endswith("unsafe") and not page["accept"].is_enabled()
    page.press("p", "u")
    assert downloaded(page, tmp_path) == {"earlier": "proposed"}


def test_a_decision_lapses_when_a_later_run_has_given_the_change_another(page, tmp_path):
    page.press("n", "a")
    write(tmp_path / "report.html", [replace(FIRST, status="rejected")])
    page.browser.refresh()
    assert downloaded(page, tmp_path) == {FIRST.id: "rejected"}


def test_a_link_opens_its_change_and_the_coordinates_are_its_middle(page):
    page.press("n")
    link, coordinates = (page[name].get_attribute("value") for name in ("link", "coordinates"))
    lon, lat = pyproj.Proj("EPSG:32632")(*MOVED.mean(axis=0), inverse=True)
    np.testing.assert_allclose(list(map(float, coordinates.split(","))), [lat, lon], atol=1e-6, rtol=0)
    page["copy-link"].click()
    page.browser.get("data:text/html,<input id=paste>")
    page["paste"].send_keys(Keys.CONTROL, "v")
    assert page["paste"].get_attribute("value") == link
    page.browser.get(link)
    assert page["change-title"].text.startswith("1. moved ped_crossing")


def test_the_evidence_lies_on_top_whatever_the_filters_say(page):
    page.press("n")
    scale, (left, right, _) = page.pixels_per_metre(), page.extent(NEW)
    assert right - left == pytest.approx(20 * scale, abs=10) and right - left > 200
    for name in ("show-changes", "show-base", "class-ped_crossing"):
        page[name].click()
        reds = page.between_panels()[..., 0] - page.between_panels()[..., 1]
        assert (reds > 95).any(axis=0).sum() == pytest.approx(18 * scale, abs=6)
    page["confidence"].send_keys(Keys.END)
    assert page.extent(NEW) is not None and page["accept"].is_displayed()


def test_at_800_pixels_the_whole_card_and_the_change_are_in_view(page, tmp_path):
    metrics = {"width": 800, "height": 600, "deviceScaleFactor": 1, "mobile": False}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        page.browser.refresh()
        page.press("n")
        card, side, picture = page["card"].rect, page["side"].rect, page.pixels()
        assert card["y"] + card["height"] <= side["y"] + side["height"] < 600
        columns = np.flatnonzero((np.abs(picture - NEW).max(axis=-1) < 20).any(axis=0))
        assert np.ptp(columns) == pytest.approx(20 * page.pixels_per_metre(), abs=10)
        assert columns.max() < card["x"]
        shown = page.card()
    finally:
        page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert shown["old line"] == "seen in 1 frames of 1 drives, missed in 22 of 3"
    assert (shown["moved by"], shown["seen by"]) == ("3.00 m", AWKWARD)
    assert shown["when"].startswith("2023-11-14")


def test_the_list_is_one_tab_stop_and_is_walked_with_the_arrow_keys(page):
    page["download"].send_keys(Keys.TAB)
    page.press(Keys.ARROW_DOWN, Keys.ARROW_DOWN)
    assert page["change-title"].text.startswith("3. added divider")
    page.press(Keys.TAB)
    assert page.browser.switch_to.active_element.text == "This run"
