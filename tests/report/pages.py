"""Small scenes for the report, and a page that is judged by its pixels and text."""

import numpy as np
from selenium.webdriver import ActionChains

from csmap_jax.pictures.style import Scene
from csmap_jax.records import DEFAULT_RANGE, Drive
from csmap_jax.report.page import write_report
from experiments.benchmarks.browser import OpenReport

UTM = np.array([690_000.0, 5_335_000.0])
AWKWARD = '</script><b id=bold>&amp; "Süd" /*data*/ <!--'
BLUE, GREEN = (31, 95, 191), (42, 157, 58)
NEW, LANE = (255, 185, 122), (171, 71, 188)  # as they look on white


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


class Page(OpenReport):
    def between_panels(self):
        return self.pixels()[:, 245:895]

    def extent(self, colour):
        """Left, right and middle row of what is drawn in this colour between the panels, or None."""
        red, green, blue = np.abs(self.between_panels() - np.int16(colour)).transpose(2, 0, 1) < 40
        rows, columns = np.nonzero(red & green & blue)
        return np.array([columns.min() + 245, columns.max() + 245, rows.mean()]) if len(rows) else None

    def click(self, x, y):
        actions = ActionChains(self.browser, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(x, y).click()
        actions.perform()

    def press(self, *keys):
        ActionChains(self.browser, duration=0).send_keys(*keys).perform()

    def card(self):
        script = "return [...arguments[0].children].map(x => x.checkVisibility() ? x.innerText : '')"
        cells = self.browser.execute_script(script, self["details"])
        return dict(zip(cells[::2], cells[1::2], strict=True))

    def pixels_per_metre(self):
        return self["scale"].rect["width"] / float(self["scale"].text.removesuffix(" m"))


def opened(browser, folder, vector_map, **scene):
    write_report(folder / "report.html", Scene(vector_map, **scene))
    return Page(browser, folder / "report.html")


def inked_heights(page, row, scale):
    ink = (page.between_panels() < 250).any(axis=(1, 2))
    return {y for y in range(10, 45, 5) if ink[round(row - y * scale) - 2 :][:5].any()}
