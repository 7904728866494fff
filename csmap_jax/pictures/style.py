"""Colours, widths and axes that the pictures and the report share."""

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:  # The report does not pay for importing Matplotlib.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = {
    "ped_crossing": "#d62728",
    "divider": "#2a9d3a",
    "boundary": "#1f5fbf",
    "stop_line": "#00a3b4",
    "yellow": "#d9a400",  # paint
    "centerline": "#9c27b0",
    "old": "#444444",  # the two lines of a change
    "new": "#ff7f0e",
}
_FOR_OTHER_CLASSES = ("#8c564b", "#e377c2", "#7f7f7f", "#8a8d00", "#393b79", "#006d5b")
DASHED: Any = (0, (2.5, 1.5))
_LABEL_POINTS = 7
_WEIGHTS = (0.6, 2.2)  # of the least and the most supported line


def colour_of(name: str) -> str:
    """A class's colour, which is the same in every picture."""
    return COLOURS.get(name) or _FOR_OTHER_CLASSES[zlib.crc32(name.encode()) % len(_FOR_OTHER_CLASSES)]


def add_legend(figure: "Figure", place: Any) -> None:
    """One entry for each label that any panel has."""
    keys = {key.get_label(): key for axes in figure.axes for key in axes.get_legend_handles_labels()[0]}
    labels = [str(label).replace("$", r"\$") for label in keys]  # A class's name is not a formula.
    columns = int(figure.get_figwidth() / 1.7)
    legend = figure.legend(keys.values(), labels, loc=place, ncols=columns, frameon=False, fontsize=8)
    for handle in filter(None, legend.legend_handles):
        handle.set(alpha=1, linewidth=1.2)


def support_weights(supports: Sequence[int]) -> Float[np.ndarray, "lines"]:
    """Factors on the width of lines, which grow with the square root of their number of vehicles."""
    counts = np.asarray(supports, float)
    if not counts.any():
        return np.ones(len(counts))
    return np.interp(np.sqrt(counts / counts.max()), (0, 1), _WEIGHTS)


def frame_axes(axes: "Axes", low: Float[np.ndarray, "2"], high: Float[np.ndarray, "2"]) -> None:
    """Shows the box from `low` to `high` to scale, with as many whole coordinates as fit along each side.

    Call it once the axes have their place in the figure.
    """
    from matplotlib.ticker import MaxNLocator

    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.tick_params(labelsize=_LABEL_POINTS)
    width, height = np.array(axes.get_window_extent().size) * 72 / axes.figure.dpi
    points_per_metre = min(width / (high[0] - low[0]), height / (high[1] - low[1]))
    digits = max(len(f"{x:.0f}") for x in (low[0], high[0]))
    label_sizes = _LABEL_POINTS * np.array([0.7 * digits + 1.5, 2.5])
    for axis, room in zip(
        (axes.xaxis, axes.yaxis), (high - low) * points_per_metre / label_sizes, strict=True
    ):
        axis.set_major_locator(MaxNLocator(int(np.clip(room, 1, 6)), integer=True, min_n_ticks=1))
        if room < 1:
            axis.set_ticks([round(float(np.mean(axis.get_view_interval())))])
