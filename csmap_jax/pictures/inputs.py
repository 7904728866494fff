"""A picture of input as it was read, to check axes, poses and classes by eye."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from csmap_jax.geometry.poses import to_world
from csmap_jax.pictures.style import COLOURS
from csmap_jax.records import CLASSES, Drive, Track

_MOST_CITIES = 8
_MOST_CURVES = 10_000  # More would hide each other.
_MOST_OVERLAID = 400


def save_input_picture(
    path: str | os.PathLike[str], drives: Sequence[Drive], tracks: Mapping[str | None, Sequence[Track]]
) -> None:
    """A panel for each city, with detections over the routes, and one as seen from the vehicle."""
    cities = sorted({drive.city for drive in drives} | set(tracks), key=lambda city: city or "")
    shown = cities[:_MOST_CITIES]
    count = len(shown) + bool(drives)
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(7 * columns, 7 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for city, axes in zip(shown, panels, strict=False):
        here = [drive for drive in drives if drive.city == city]
        _detections(axes, here, _MOST_CURVES, in_world=True)
        routes = [drive.poses[:, :2] for drive in here] + [track.xy for track in tracks.get(city, ())]
        axes.add_collection(LineCollection(routes, colors="black", lw=0.7, alpha=0.7))
        axes.plot(*np.array([route[0] for route in routes]).T, "k.", markersize=4)
        axes.set_title((city or "World")[:60], parse_math=False)
        axes.set(xlabel="x (m)", ylabel="y (m)")
    if drives:
        axes = panels[-1]
        _detections(axes, drives, _MOST_OVERLAID, in_world=False)
        xmin, xmax, ymin, ymax = drives[0].ranges[0]
        axes.add_patch(Rectangle((xmin, ymin), xmax - xmin, ymax - ymin, fill=False, ls="--", color="grey"))
        axes.arrow(0, 0, 3, 0, width=0.4, color="black", zorder=3)
        axes.set(title="From the vehicle, with the range", xlabel="ahead (m)", ylabel="left (m)")
    for axes in panels:
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale()
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(axis="x", nbins=5)
    if len(cities) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(cities)} cities")
    keys = [Line2D([], [], color=COLOURS[name], label=name) for name in CLASSES if drives]
    keys.append(Line2D([], [], color="black", marker=".", label="route, with a dot at its start"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=120)


def _detections(axes: Axes, drives: Sequence[Drive], most: int, *, in_world: bool) -> None:
    stride = 1 + sum(len(drive.classes) for drive in drives) // most
    curves, colours = [], []
    for drive in drives:
        for index in range(0, len(drive.classes), stride):
            curve = drive.curve(index)
            curves.append(to_world(curve, drive.poses[drive.frame_of[index]]) if in_world else curve)
            colours.append(COLOURS[CLASSES[drive.classes[index]]])
    axes.add_collection(LineCollection(curves, colors=colours, lw=0.6, alpha=0.4))
