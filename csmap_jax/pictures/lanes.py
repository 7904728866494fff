"""A picture of centerlines over the tracks they came from."""

import os
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from csmap_jax.geometry.polyline import resample
from csmap_jax.geometry.ragged import evenly
from csmap_jax.lane_graph.curves import manoeuvre
from csmap_jax.pictures.maps import DASHED, add_arrows, add_legend, add_lines, busiest_view
from csmap_jax.pictures.style import frame_axes, support_weights
from csmap_jax.records import Track, VectorMap

_TURN_COLOURS = {"straight": "#1f5fbf", "left": "#e07b00", "right": "#2a9d3a", "u_turn": "#9b3fb5"}
_MAX_TRACKS = 1500  # More would hide each other.
_SITE = 1000.0  # metres: lines much further than this from the busiest place are not shown


def save_lanes_picture(path: str | os.PathLike[str], found: VectorMap, tracks: Sequence[Track] = ()) -> None:
    """Colour shows each centerline's manoeuvre, width its support, and dashes a broken curvature limit."""
    lines = [line for line in found.lines if line.class_name == "centerline"]
    curves = [resample(line.points, 1.0) for line in lines]
    low, high, note = busiest_view(curves, _SITE)
    figure = Figure(figsize=(9, 9.4), layout="constrained")
    axes = figure.add_subplot(title=f"{len(lines)} centerlines from {len(tracks)} tracks, in metres{note}")
    shown = [tracks[index].xy for index in evenly(len(tracks), _MAX_TRACKS)]
    add_lines(axes, shown, "track", color="#555555", lw=0.5, alpha=np.clip(60 / (len(shown) + 1), 0.12, 0.5))
    widths = np.clip(250 / (high - low).max(), 0.7, 2.0) * support_weights([line.drives for line in lines])
    groups = defaultdict(list)
    for line, curve, width in zip(lines, curves, widths, strict=True):
        groups[manoeuvre(curve), not line.properties.get("feasible", True)].append((curve, width))
    for (turn, tight), members in sorted(groups.items()):
        own, weights = zip(*members, strict=True)
        label = turn.replace("_", "-") + ", too tight to drive" * tight
        add_lines(axes, own, label, color=_TURN_COLOURS[turn], lw=weights, ls=DASHED if tight else "-")
        add_arrows(axes, [curve[-2:] for curve in own], _TURN_COLOURS[turn])
    frame_axes(axes, low, high)
    add_legend(figure, "outside lower center")
    figure.savefig(path, dpi=130)
