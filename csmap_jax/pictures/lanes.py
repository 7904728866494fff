"""A picture of centerlines over the tracks they came from."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import resample
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import unit
from csmap_jax.lane_graph.curves import components, manoeuvre
from csmap_jax.pictures.style import frame_axes, support_weights
from csmap_jax.records import MapLine, Track, VectorMap

_TURN_COLOURS = {"straight": "#1f5fbf", "left": "#e07b00", "right": "#2a9d3a", "u_turn": "#9b3fb5"}
_MAX_TRACKS = 1500  # More would hide each other.
_SITE_GAP = 400.0  # Metres between lines, beyond which they get separate panels.
_MAX_PANELS = 9


def save_lanes_picture(
    path: str | os.PathLike[str], vector_map: VectorMap, tracks: Sequence[Track] = ()
) -> None:
    """Colour shows each centerline's manoeuvre, width its support, and dashes a broken curvature limit."""
    lines = [line for line in vector_map.lines if line.class_name == "centerline"]
    sites = _sites(lines)
    shown = [tracks[index].xy for index in evenly(len(tracks), _MAX_TRACKS)]
    alpha = float(np.clip(60 / (len(shown) + 1), 0.12, 0.5))
    columns = math.ceil(math.sqrt(min(len(sites), _MAX_PANELS)))
    figure = Figure(figsize=(9, 9.4), layout="constrained")
    for place, site in enumerate(sites[:_MAX_PANELS], start=1):
        axes = figure.add_subplot(math.ceil(min(len(sites), _MAX_PANELS) / columns), columns, place)
        axes.add_collection(LineCollection(shown, colors="#555555", lw=0.5, alpha=alpha), autolim=False)
        _draw(axes, site, 1 / columns)
    note = f" (the {_MAX_PANELS} largest of {len(sites)} places)" if len(sites) > _MAX_PANELS else ""
    figure.suptitle(
        f"{len(lines)} centerlines from {len(tracks)} tracks, in metres; width shows support{note}"
    )
    keys = [
        Line2D([], [], color=colour, label=name.replace("_", "-")) for name, colour in _TURN_COLOURS.items()
    ]
    if not all(line.properties.get("feasible", True) for line in lines):
        keys.append(Line2D([], [], color="grey", linestyle="dashed", label="too tight to drive"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=130)


def _sites(lines: list[MapLine]) -> list[list[MapLine]]:
    """Groups of lines that lie near each other, largest first."""
    if not lines:
        return []
    tree = KDTree([line.points.mean(axis=0) for line in lines])
    labels = components(len(lines), tree.query_pairs(_SITE_GAP, output_type="ndarray"))
    sites = [[lines[index] for index in np.flatnonzero(labels == label)] for label in np.unique(labels)]
    return sorted(sites, key=len, reverse=True)


def _draw(axes: Axes, lines: list[MapLine], scale: float) -> None:
    curves = [resample(line.points, 1.0) for line in lines]
    points = np.concatenate(curves)
    size = np.ptp(points, axis=0).max()
    colours = [_TURN_COLOURS[manoeuvre(curve)] for curve in curves]
    styles = ["solid" if line.properties.get("feasible", True) else "dashed" for line in lines]
    width = float(np.clip(250 * scale / (size + 1), 0.7, 2.0))
    widths = width * support_weights([line.drives for line in lines])
    axes.add_collection(LineCollection(curves, colors=colours, lw=widths, linestyles=styles))
    ends = np.array([[*curve[-1], *unit(curve[-1] - curve[-2])] for curve in curves])
    arrow: dict[str, Any] = {
        "units": "inches",
        "scale_units": "inches",
        "scale": 12 / width,
        "width": 0.016 * width,
    }
    axes.quiver(*ends.T, color=colours, pivot="tip", **arrow)
    frame_axes(axes, points.min(0) - 5 - 0.05 * size, points.max(0) + 5 + 0.05 * size)
