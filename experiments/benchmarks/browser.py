"""Drives headless Chromium, for the report's benchmark and tests."""

import base64
import io
import os
import shutil
from pathlib import Path

import numpy as np
from PIL import Image
from selenium import webdriver
from selenium.webdriver.remote.webelement import WebElement
from selenium.webdriver.support.wait import WebDriverWait

_CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_DRIVER = shutil.which("chromedriver")
AVAILABLE = bool(_CHROMIUM and _DRIVER)
NEEDS = "needs chromium and chromedriver on PATH (Debian: chromium, chromium-driver)"
_FLAGS = (
    *("headless", "disable-gpu", "disable-dev-shm-usage", "no-first-run", "window-size=1200,800"),
    *("disable-quic", "disable-background-networking", "disable-component-update", "disable-sync"),
    "host-resolver-rules=MAP * ~NOTFOUND",
)


def open_browser(profile: Path) -> webdriver.Chrome:
    """A headless browser that makes no network requests. `profile` is an empty folder for its state."""
    options = webdriver.ChromeOptions()
    options.binary_location = str(_CHROMIUM)
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*_FLAGS, f"user-data-dir={profile}", *["no-sandbox"] * as_root):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    running = webdriver.Chrome(options, webdriver.ChromeService(_DRIVER))
    running.set_network_conditions(offline=True, latency=0, throughput=0)
    return running


class OpenReport:
    """A report in the browser. Index it by an element's id."""

    def __init__(self, browser: webdriver.Chrome, path: Path) -> None:
        self.browser = browser
        browser.get(path.as_uri())

    def __getitem__(self, name: str) -> WebElement:
        return self.browser.find_element("id", name)

    def pixels(self) -> np.ndarray:
        """A screenshot in RGB, once the map is drawn."""
        WebDriverWait(self.browser, 60, 0.05).until(
            lambda _: self["map"].get_attribute("aria-busy") == "false"
        )
        shot = self.browser.execute_cdp_cmd("Page.captureScreenshot", {"optimizeForSpeed": True})
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(shot["data"]))).convert("RGB"), np.int16)
