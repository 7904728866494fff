"""The pictures, judged by their pixels."""

import subprocess
import sys

import numpy as np
import pytest
from PIL import Image, ImageDraw

from csmap_jax.pictures.canvas import DASHED, Panel, Pen
from csmap_jax.pictures.maps import save_map_picture
from csmap_jax.pictures.style import Scene
from csmap_jax.records import MapLine, VectorMap

UTM = np.array([690_000.0, 5_335_000.0])


def red(panel):
    pixels = np.asarray(panel.image()).astype(int)
    return pixels[..., 0] - pixels[..., 2] > 128


def test_lines_are_to_scale_with_north_up_and_are_cut_at_the_frame():
    panel = Panel("", UTM + np.array([[0.0, 0], [100, 50]]))
    panel.add([UTM + np.array([[10.0, 10], [10, 40], [1e8, 40]]), np.full((2, 2), np.nan)], Pen("", "red"), 2)
    rows, columns = np.nonzero(ink := red(panel))
    np.testing.assert_allclose([np.ptp(columns), np.ptp(rows)], [900, 300], atol=3)
    assert ink.sum(axis=1).argmax() < rows.min() + 3


def test_half_of_a_dashed_line_is_inked():
    panel = Panel("")
    panel.add([np.array([[0.0, 0], [100, 0]])], Pen("", "red", dash=DASHED), 2)
    columns = np.flatnonzero(red(panel).any(axis=0))
    assert len(columns) / np.ptp(columns) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("size", [(12, 3000), (60, 900), (200, 600), (3000, 12), (300, 300)])
def test_both_axes_have_labels_that_do_not_overlap(size, monkeypatch):
    labels = {"mt": [], "rm": []}

    def record(draw, xy, text, fill, *, anchor, font, **_):
        labels.get(anchor, []).append(draw.textbbox(xy, text, anchor=anchor, font=font))

    monkeypatch.setattr(ImageDraw.ImageDraw, "text", record)
    Panel("", np.array([UTM, UTM + size])).image()
    across, up = (np.array(boxes) for boxes in labels.values())
    assert len(across) and len(up) and up[:, 0].min() >= 0
    assert (across[1:, 0] > across[:-1, 2]).all() and (up[1:, 3] < up[:-1, 1]).all()


@pytest.mark.parametrize("names", [("Москва", "Казань"), ("Αθήνα", "Πάτρα"), ("ბათუმი", "სოხუმი")])
def test_names_in_other_alphabets_are_not_rows_of_boxes(names):
    assert not np.array_equal(*(Panel(name).image() for name in names))


def test_the_higher_road_is_drawn_on_top(tmp_path):
    lines = [np.array([[0.0, 0], [100, 0]])] * 2
    decks = (MapLine("boundary", xy, heights=np.full(2, z)) for xy, z in zip(lines, (8.0, 0.0), strict=True))
    save_map_picture(tmp_path / "map.png", Scene(VectorMap(tuple(decks))))
    pixels = np.asarray(Image.open(tmp_path / "map.png")).astype(int)
    high, low = ((np.abs(pixels - ink).max(-1) < 20).any(0).sum() for ink in ((232, 200, 0), (68, 1, 84)))
    assert high > 800 and low < 50  # The lower one shows only in the legend.


def test_drawing_does_not_import_matplotlib(tmp_path):
    script = (
        "import sys; from csmap_jax.pictures.maps import Scene, save_map_picture;"
        "save_map_picture(sys.argv[1], Scene()); assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "map.png"], check=True)
    assert Image.open(tmp_path / "map.png").info["Software"] == "csmap"
