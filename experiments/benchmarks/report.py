"""How smoothly report.html pans and zooms in Chromium, without a GPU.

python -m experiments.benchmarks.report AREA
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.pictures.style import Scene
from csmap_jax.report.page import write_report
from experiments.benchmarks.browser import AVAILABLE, NEEDS, OpenReport, open_browser

# Zooms in and out about a moving point, once a frame, and returns the frames' start times.
GESTURE = """
const done = arguments[0], times = [], map = document.getElementById("map");
requestAnimationFrame(function step(now) {
  const count = times.push(now);
  const deltaY = count % 80 < 40 ? -20 : 20;
  map.dispatchEvent(new WheelEvent("wheel", {deltaY, clientX: 500 + count, clientY: 300}));
  count < 240 ? requestAnimationFrame(step) : done(times);
});
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("area", type=Path, help="a folder with drives/ and truth.geojson")
    area = parser.parse_args().area
    if not AVAILABLE:
        parser.error(f"this benchmark {NEEDS}")
    drives, truth = read_drives(area / "drives"), read_map(area / "truth.geojson")
    with tempfile.TemporaryDirectory() as folder, open_browser(Path(folder, "profile")) as browser:
        path = Path(folder, "report.html")
        write_report(path, Scene(truth, drives, truth=truth))
        print(f"{sum(len(drive.scores) for drive in drives)} detections, {path.stat().st_size / 1e6:.1f} MB")
        start = time.perf_counter()
        OpenReport(browser, path).pixels()
        print(f"opened and drawn in {time.perf_counter() - start:.1f} s")
        median, slow = np.percentile(np.diff(browser.execute_async_script(GESTURE)), [50, 95])
        print(
            f"frame time while zooming: median {median:.0f} ms, 95th percentile {slow:.0f} ms (target 34 ms)"
        )


if __name__ == "__main__":
    main()
