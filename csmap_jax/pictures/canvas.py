"""Panels of lines, drawn to scale with Pillow. Importing Matplotlib would add a second to every run."""

import functools
import importlib.metadata
import os
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float
from PIL import Image, ImageColor, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from csmap_jax.geometry.polyline import Points, resample
from csmap_jax.geometry.ragged import ragged_range

Box = Float[np.ndarray, "2 2"]  # the lowest x and y, and the highest
DOTTED, DASHED = 6, 14  # pixels from the start of one dash to the next
_SIDE, _LEAST_SIDE, _MARGIN = 1000, 300, 70  # pixels
_KEY = np.array([280, 26])  # pixels of an entry in the legend
_FONT = "matplotlib/mpl-data/fonts/ttf/DejaVuSans.ttf"  # Pillow's own has only Latin letters.
_FINE = 2  # Lines are drawn this many times larger, and then reduced to smooth them.


class Pen(NamedTuple):
    label: str  # in the legend, unless it is empty
    colour: str
    alpha: float = 1.0
    dash: int = 0


class Panel:
    """A view of `box`, or else of all that is added."""

    def __init__(self, title: str, box: Box | None = None) -> None:
        self.title, self.box, self.strokes = title, box, list[tuple[Pen, Points, float]]()

    def add(self, curves: Sequence[Points], pen: Pen, width: float = 1.0) -> None:
        """`width` is in pixels."""
        self.strokes += [(pen, xy, width) for xy in curves if len(xy) > 1 and np.isfinite(xy).all()]

    def image(self) -> Image.Image:
        pens, curves, widths = zip(*self.strokes, strict=True) if self.strokes else ((), (), ())
        low, high = box_around(curves) if self.box is None else self.box
        scale = _SIDE / (high - low).max()
        size = np.maximum((high - low) * scale, _LEAST_SIDE).astype(int)
        low, high = (low + high) / 2 + np.outer([-0.5, 0.5], size / scale)
        pixels = (np.concatenate([np.zeros((0, 2)), *curves]) - [low[0], high[1]]) * [scale, -scale] * _FINE
        shapes = shapely.linestrings(pixels, indices=ragged_range(np.array([*map(len, curves)], int))[0])
        inside = shapely.clip_by_rect(shapes, 0, 0, *size * _FINE)
        parts, stroke = shapely.get_parts(inside, return_index=True)
        lines = np.split(shapely.get_coordinates(parts), shapely.get_num_coordinates(parts).cumsum())
        draw = ImageDraw.Draw(fine := Image.new("RGB", tuple(size * _FINE), "white"), "RGBA")
        for line, index in zip(lines, stroke.tolist(), strict=False):
            _draw(draw, line, pens[index], _FINE * widths[index], _FINE)
        return self._framed(fine.reduce(_FINE), low, high)

    def _framed(self, view: Image.Image, low: np.ndarray, high: np.ndarray) -> Image.Image:
        """Adds the title, and coordinates at round steps that leave room for the longest."""
        image = Image.new("RGB", (view.width + 2 * _MARGIN, view.height + 2 * _MARGIN), "white")
        image.paste(view, (_MARGIN, _MARGIN))
        draw, right, bottom = ImageDraw.Draw(image), _MARGIN + view.width, _MARGIN + view.height
        draw.rectangle((_MARGIN, _MARGIN, right, bottom), outline="black")
        title = textwrap.fill(self.title, image.width // 13, max_lines=2)
        draw.text(
            (image.width / 2, _MARGIN - 10), title, "black", anchor="md", align="center", font=_font(20)
        )
        scale, least = view.width / (high[0] - low[0]), (high - low).max() / 7
        step = next(x for x in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least)) if x >= least)
        xs, ys = (np.arange(np.ceil(a / step), b / step) * step + 0.0 for a, b in np.c_[low, high])
        ticks = [(x, (_MARGIN + (x - low[0]) * scale, bottom), (0, 5), "mt") for x in xs]
        ticks += [(y, (_MARGIN, bottom - (y - low[1]) * scale), (-5, 0), "rm") for y in ys]
        for value, (x, y), (dx, dy), anchor in ticks:
            draw.line((x, y, x + dx, y + dy), "black")
            draw.text((x + 1.5 * dx, y + 1.5 * dy), f"{value:.0f}", "black", anchor=anchor, font=_font(12))
        return image


def save_panels(path: str | os.PathLike[str], panels: Sequence[Panel], columns: int) -> None:
    """Writes them in a grid, over a legend with an entry for each label."""
    images = [panel.image() for panel in panels]
    cell, rows = np.max([image.size for image in images], axis=0), -(-len(images) // columns)
    keys = {pen.label: pen for panel in panels for pen, *_ in panel.strokes if pen.label}
    across = (columns * cell[0] - _MARGIN) // _KEY[0]
    legend = _KEY[1] * (1 - (-len(keys) // across))
    sheet = Image.new("RGB", (columns * cell[0], rows * cell[1] + legend), "white")
    for number, image in enumerate(images):
        sheet.paste(image, tuple(cell * divmod(number, columns)[::-1]))
    draw = ImageDraw.Draw(sheet, "RGBA")
    for number, pen in enumerate(keys.values()):
        x, y = _KEY * divmod(number, across)[::-1] + [_MARGIN, rows * cell[1]]
        _draw(draw, np.array([[x, y], [x + 30, y]], float), pen._replace(alpha=1.0), 3, 1)
        draw.text((x + 38, y), pen.label.partition("\n")[0], "black", anchor="lm", font=_font(14))
    (marks := PngInfo()).add_text("Software", "csmap")  # A rerun recognises its own results by this.
    sheet.save(path, compress_level=1, pnginfo=marks)


def box_around(curves: Iterable[Points]) -> Box:
    points = np.concatenate([*curves] or [np.array([[-25.0, -10.0], [25.0, 10.0]])])
    margin = 5.0 + 0.02 * np.ptp(points, axis=0).max()
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(str(importlib.metadata.distribution("matplotlib").locate_file(_FONT)), size)


def _draw(draw: ImageDraw.ImageDraw, line: Points, pen: Pen, width: float, zoom: int) -> None:
    dashes, ink = [line], (*ImageColor.getrgb(pen.colour), int(255 * pen.alpha))
    if pen.dash:
        points = resample(line, pen.dash * zoom / 2)
        dashes = [points[at : at + 2] for at in range(0, len(points) - 1, 2)]
    for dash in dashes:
        draw.line(dash.ravel().tolist(), ink, max(1, round(width)))
