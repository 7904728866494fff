"""A picture of input as it was read, to check axes, poses and classes by eye."""

import os
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from csmap_jax.geometry.poses import to_world
from csmap_jax.pictures.style import COLOURS
from csmap_jax.records import CLASSES, Drive, Track

_MOST_CITIES = 8
_MOST_VIEWS = 4
_MOST_CURVES = 10_000  # More would hide each other.
_MOST_OVERLAID = 400


def save_input_picture(
    path: str | os.PathLike[str],
    drives: Sequence[Drive],
    tracks: Mapping[str | None, Sequence[Track]],
    views: Mapping[str, tuple[shapely.Polygon, Sequence[Drive]]] | None = None,
) -> None:
    """A panel for each city, with detections over the routes, and one for each kind of detector.

    `views` maps the description of a view to its outline in the vehicle's axes, and its drives.
    """
    kinds = list((views or {}).items())[:_MOST_VIEWS]
    cities = sorted({drive.city for drive in drives} | set(tracks), key=lambda city: city or "")
    shown = cities[:_MOST_CITIES]
    count = len(shown) + len(kinds)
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
    for (description, (outline, members)), axes in zip(kinds, panels[len(shown) :], strict=True):
        _detections(axes, members, _MOST_OVERLAID, in_world=False)
        axes.plot(*shapely.get_coordinates(outline).T, ls="--", color="grey")
        axes.arrow(0, 0, 3, 0, width=0.4, color="black", zorder=3)
        title = textwrap.fill(f"View of {len(members)} drive(s): {description}", 65)
        axes.set(title=title, xlabel="ahead (m)", ylabel="left (m)")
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
