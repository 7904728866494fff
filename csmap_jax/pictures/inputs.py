"""A picture of input as it was read, to check axes, poses and classes by eye."""

import os
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import shapely
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from csmap_jax.pictures.maps import add_legend, draw_detections
from csmap_jax.records import Drive, Track

_MOST_CITIES, _MOST_VIEWS = 8, 4


def save_input_picture(
    path: str | os.PathLike[str],
    drives: Mapping[str | None, Sequence[Drive]],
    tracks: Mapping[str | None, Sequence[Track]],
    views: Mapping[str, tuple[shapely.Polygon, Sequence[Drive]]],
) -> None:
    """A panel for each city, with detections over the routes, and one for each kind of detector.

    `views` maps the description of a view to its outline in the vehicle's axes, and its drives.
    """
    kinds = list(views.items())[:_MOST_VIEWS]
    shown = list(drives)[:_MOST_CITIES]
    count = len(shown) + len(kinds)
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(7 * columns, 7 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for city, axes in zip(shown, panels, strict=False):
        draw_detections(axes, drives[city], 1.2)
        routes = [drive.poses[:, :2] for drive in drives[city]] + [track.xy for track in tracks.get(city, ())]
        axes.add_collection(LineCollection(routes, colors="black", lw=0.7, alpha=0.7))
        axes.plot(*np.array([route[0] for route in routes]).T, "k.", markersize=4, label="start of a route")
        axes.set_title((city or "World")[:60], parse_math=False)
        axes.set(xlabel="x (m)", ylabel="y (m)")
    for (description, (outline, members)), axes in zip(kinds, panels[len(shown) :], strict=True):
        draw_detections(axes, members, 1.2, 400, in_world=False)
        axes.plot(*shapely.get_coordinates(outline).T, ls="--", color="grey")
        axes.arrow(0, 0, 3, 0, width=0.4, color="black", zorder=3)
        title = textwrap.fill(f"View of {len(members)} drive(s): {description}", 65)
        axes.set(title=title, xlabel="ahead (m)", ylabel="left (m)")
    for axes in panels:
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale()
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(axis="x", nbins=5)
    if len(drives) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(drives)} cities")
    add_legend(figure, "outside lower center")
    figure.savefig(path, dpi=120)
