"""A picture of centerlines over the tracks they came from."""

import os
from collections.abc import Sequence

from csmap_jax.geometry.polyline import resample
from csmap_jax.geometry.ragged import evenly
from csmap_jax.lane_graph.curves import manoeuvre
from csmap_jax.pictures.canvas import DASHED, Panel, Pen, save_panels
from csmap_jax.pictures.maps import arrowhead, busiest_view, line_width
from csmap_jax.pictures.style import support_weights
from csmap_jax.records import Track, VectorMap

_TURN_COLOURS = {"straight": "#1f5fbf", "left": "#e07b00", "right": "#2a9d3a", "u_turn": "#9b3fb5"}
_MAX_TRACKS = 1500  # More would hide each other.
_SITE = 1000.0  # metres: lines much further than this from the busiest place are not shown


def save_lanes_picture(path: str | os.PathLike[str], found: VectorMap, tracks: Sequence[Track] = ()) -> None:
    """Colour shows each centerline's manoeuvre, width its support, and dashes a broken curvature limit."""
    lines = [line for line in found.lines if line.class_name == "centerline"]
    box, note = busiest_view([line.points for line in lines], _SITE)
    panel = Panel(f"{len(lines)} centerlines from {len(tracks)} tracks; width shows support{note}", box)
    panel.add([tracks[i].xy for i in evenly(len(tracks), _MAX_TRACKS)], Pen("track", "#555555", 0.3), 0.5)
    for line, weight in zip(lines, support_weights([line.drives for line in lines]), strict=True):
        curve, tight = resample(line.points, 1.0), not line.properties.get("feasible", True)
        label = (turn := manoeuvre(curve)).replace("_", "-") + ", too tight to drive" * tight
        pen = Pen(label, _TURN_COLOURS[turn], dash=DASHED * tight)
        panel.add([curve, arrowhead(curve)], pen, weight * line_width(box))
    save_panels(path, [panel], 1)
