"""Pictures of a semantic map, beside the detections it came from and the truth."""

import os
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Chain, Points, densify, interpolate
from csmap_jax.geometry.poses import footprints, rotate
from csmap_jax.geometry.ragged import equal_runs
from csmap_jax.geometry.vectors import yaw_of
from csmap_jax.pictures.canvas import DASHED, DOTTED, Box, Panel, Pen, box_around, save_panels
from csmap_jax.pictures.style import colour_of, shown_detections, shown_lines, support_weights
from csmap_jax.records import Change, Drive, VectorMap
from csmap_jax.records.lanes import LaneGraph

_DISTRICT = 10_000.0  # metres: lines much further than this from the busiest place are not shown
_CLOSE_UP = 160.0  # metres across; directions cannot be seen in a view of a whole district
_ARROWHEAD = np.array([[-1.8, 0.8], [0.0, 0.0], [-1.8, -0.8]])  # metres ahead and to the left
_HEIGHT_COLOURS = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#e8c800")


def save_map_picture(
    path: str | os.PathLike[str],
    vector_map: VectorMap,
    *,
    drives: Sequence[Drive] = (),
    truth: VectorMap | None = None,
    all_detections: int = 0,
    lanes: LaneGraph | None = None,
    changes: Sequence[Change] = (),
) -> None:
    """Draws the map, and a panel each for any detections, heights, lanes and truth.

    `all_detections` is their number in the whole input, if `drives` is a sample. An updated base map is
    shown only where the drives went, with its `changes` over it.
    """
    seen = [view for drive in drives for view in footprints(drive.poses, drive.ranges)]
    updated = any(line.source == "base" for line in vector_map.lines)
    anchors = (seen if updated else []) or [line.points for line in vector_map.lines] or seen
    box, note = busiest_view(anchors + [line.points for line in (truth.lines if truth else ())], _DISTRICT)
    size, panels = box[1] - box[0], []
    if drives:
        sample = ", a sample" * (sum(len(drive.classes) for drive in drives) < all_detections)
        panels.append(detections_panel(f"Detections of {len(drives)} drive(s){sample}", drives, box))
    panels.append(map_panel("Map" + note, vector_map, box))
    for role, dash in (("old", DASHED), ("new", 0)):
        curves = [points for change in changes if (points := getattr(change, role)) is not None]
        panels[-1].add(curves, Pen(f"{role} line", colour_of(role), dash=dash), 2 * line_width(box))
    if raised := [line.xyz for line in vector_map.lines if np.isfinite(line.xyz).all()]:
        panels.append(_heights_panel(raised, box))
    if lanes is not None:
        panels.append(lanes_panel("Lanes", vector_map, lanes, box))
    if lanes and lanes.lanes and size.max() > 2.5 * _CLOSE_UP:
        middle = _busiest(np.array([lane.centerline.mean(axis=0) for lane in lanes.lanes]), _CLOSE_UP / 5)
        close = middle + np.outer([-0.5, 0.5], size * _CLOSE_UP / size.max())
        panels.append(lanes_panel("Lanes, close up", vector_map, lanes, close))
    if truth is not None:
        panels.append(map_panel("Truth", truth, box))
    rows = len(panels) if size[0] > 2 * size[1] else 2 if len(panels) > 3 and size[1] < 3 * size[0] else 1
    save_panels(path, panels, -(-len(panels) // rows))


def detections_panel(title: str, drives: Sequence[Drive], box: Box | None, *, in_world: bool = True) -> Panel:
    """An even sample of them, since more would hide each other."""
    panel, curves = Panel(title, box), defaultdict(list)
    for _, _, name, points in shown_detections(drives, 15_000 if in_world else 400, in_world=in_world):
        curves[name].append(points)
    few = sum(map(len, curves.values())) < 1000  # Their ink does not add up.
    for name, own in curves.items():
        panel.add(own, Pen(name, colour_of(name), 0.7 if few else 0.4), 1.0 if few else 0.5)
    return panel


def map_panel(title: str, vector_map: VectorMap, box: Box, opacity: float = 1.0) -> Panel:
    """Generated lines are dotted. Dividers show their dashes, a double line's width, and yellow paint."""
    panel, width = Panel(title, box), line_width(box)
    for line in (line for line in shown_lines(vector_map) if line.class_name in vector_map.schema.names):
        generated, yellow, marking = line.source == "generated", line.colour == "yellow", line.marking or ""
        label = " ".join(filter(None, ("generated" * generated, "yellow" * yellow, marking, line.class_name)))
        colour = colour_of("yellow" if yellow else line.class_name)
        alpha = opacity * (0.7 if line.source == "base" else 1.0)
        dash = DOTTED if generated else DASHED * (marking in ("dashed", "double_dashed"))
        panel.add([line.points], Pen(label, colour, alpha, dash), width * (1 + ("_" in marking)))
    return panel


def lanes_panel(title: str, vector_map: VectorMap, graph: LaneGraph, box: Box) -> Panel:
    """Centerlines over a faint map, wider with their support. Those outside junctions have an arrowhead."""
    panel, colour = map_panel(title, vector_map, box, opacity=0.4), colour_of("centerline")
    widths = 0.7 * line_width(box) * support_weights([lane.support for lane in graph.lanes])
    for lane, width in zip(graph.lanes, widths, strict=True):
        pen = Pen("routable lane", colour) if lane.routable else Pen("guessed lane", colour, dash=DOTTED)
        panel.add([lane.centerline], pen, width)
        if not lane.turn and lane.length > 8:
            step = interpolate(lane.centerline, lane.length / 2 + np.array([-1, 1]))
            panel.add([arrowhead(step)], Pen("", colour), width)
    return panel


def _heights_panel(lines: list[Chain], box: Box) -> Panel:
    """Higher lines are drawn over lower ones."""
    panel, curves = Panel("Heights", box), [densify(xyz, 5.0) for xyz in lines]
    edges = np.histogram_bin_edges(np.concatenate(curves)[:, 2], len(_HEIGHT_COLOURS))
    bands = defaultdict(list)
    for xyz in curves:
        band = np.digitize(xyz[:-1, 2], edges[1:-1])
        for run in equal_runs(band):
            bands[band[run.start]].append(xyz[run.start : run.stop + 1, :2])
    for number, own in sorted(bands.items()):
        label = f"height {edges[number]:.1f} to {edges[number + 1]:.1f} m"
        panel.add(own, Pen(label, _HEIGHT_COLOURS[number]), 1.3 * line_width(box))
    return panel


def line_width(box: Box) -> float:
    """In pixels. A wider view has thinner lines."""
    return min(max(600 / float((box[1] - box[0]).max()), 1.0), 2.5)


def arrowhead(line: Points) -> Points:
    """At the line's end."""
    return line[-1] + rotate(_ARROWHEAD, yaw_of(line[-1] - line[-2]))


def busiest_view(curves: list[Points], radius: float) -> tuple[Box, str]:
    """A view of the district with the most lines, and a title's note on any others."""
    starts = np.reshape([curve[0] for curve in curves], (-1, 2))
    far = np.hypot(*(starts - _busiest(starts, radius)).T) > 2 * radius if curves else np.zeros(0, bool)
    note = f" ({far.sum()} distant line(s) not shown)" if far.any() else ""
    return box_around(curves[index] for index in np.flatnonzero(~far)), note


def _busiest(points: Points, radius: float) -> np.ndarray:
    """The point with the most others around it."""
    some = points[:: 1 + len(points) // 2000]
    return some[KDTree(some).query_ball_point(some, radius, return_length=True).argmax()]
