"""A picture of centerlines over the tracks they came from."""

import os
from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from csmap_jax.geometry.polyline import resample
from csmap_jax.records import Track, VectorMap
from csmap_jax.topology.flow import evenly, manoeuvre, unit

COLOURS = {"straight": "#1f5fbf", "left": "#e07b00", "right": "#2a9d3a", "u_turn": "#9b3fb5"}
_MAX_TRACKS = 1500  # More would only darken the picture.


def save_lanes_picture(
    path: str | os.PathLike[str], vector_map: VectorMap, tracks: Sequence[Track] = ()
) -> None:
    """Colours each centerline by its manoeuvre, and dashes those that break the curvature limit."""
    lines = [line for line in vector_map.lines if line.class_name == "centerline"]
    figure = Figure(figsize=(9, 9.4), layout="constrained")
    axes = figure.subplots()
    shown = [tracks[index].xy for index in evenly(len(tracks), _MAX_TRACKS)]
    alpha = float(np.clip(60 / (len(shown) + 1), 0.12, 0.5))
    axes.add_collection(LineCollection(shown, colors="#555555", lw=0.5, alpha=alpha), autolim=False)
    keys = [Line2D([], [], color=colour, label=name.replace("_", "-")) for name, colour in COLOURS.items()]
    if lines:
        curves = [resample(line.points, 1.0) for line in lines]
        points = np.concatenate(curves)
        size = np.ptp(points, axis=0).max()
        colours = [COLOURS[manoeuvre(curve)] for curve in curves]
        styles = ["solid" if line.properties.get("feasible", True) else "dashed" for line in lines]
        width = float(np.clip(250 / (size + 1), 0.7, 2.0))
        axes.add_collection(LineCollection(curves, colors=colours, lw=width, linestyles=styles))
        ends = np.array([[*curve[-1], *unit(curve[-1] - curve[-2])] for curve in curves])
        axes.quiver(*ends.T, color=colours, pivot="tip", angles="xy", scale=130 / width, width=0.002 * width)
        low, high = points.min(0) - 5 - 0.05 * size, points.max(0) + 5 + 0.05 * size
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        if "dashed" in styles:
            keys.append(Line2D([], [], color="grey", linestyle="dashed", label="too tight to drive"))
    axes.set(aspect="equal", title=f"{len(lines)} centerlines from {len(tracks)} tracks", xlabel="metres")
    axes.ticklabel_format(useOffset=False, style="plain")
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=130)
