"""Pictures of a semantic map, beside the detections it came from and the truth."""

import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import interpolate
from csmap_jax.geometry.poses import footprints, rotate
from csmap_jax.geometry.vectors import yaw_of
from csmap_jax.pictures.style import colour_of, frame_axes, shown_detections, shown_lines, support_weights
from csmap_jax.records import Change, Drive, VectorMap
from csmap_jax.records.lanes import LaneGraph

DASHED: Any = (0, (2.5, 1.5))
_DISTRICT = 10_000.0  # metres: lines much further than this from the busiest place are not shown
_CLOSE_UP = 160.0  # metres across; directions cannot be seen in a view of a whole district
_PANEL_INCHES = 7.5
_ARROWHEAD = np.array([[2.4, 0.0], [-0.4, 0.9], [-0.4, -0.9]])  # metres ahead and to the left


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
    low, high, note = busiest_view(anchors + [line.points for line in (truth.lines if truth else ())])
    size = high - low
    thickness = float(np.clip(350 / size.max(), 0.45, 1.4))
    sample = ", a sample" * (sum(len(drive.classes) for drive in drives) < all_detections)
    has_heights = any(line.heights is not None for line in vector_map.lines)
    close_up = bool(lanes and lanes.lanes and size.max() > 2.5 * _CLOSE_UP)
    count = 1 + bool(drives) + has_heights + (lanes is not None) + close_up + (truth is not None)
    inches = np.maximum(_PANEL_INCHES * size / size.max(), 2.0)
    rows = count if size[0] > 2 * size[1] else 2 if count > 3 and size[1] < 3 * size[0] else 1
    columns = -(-count // rows)
    across, up = max(columns * (inches[0] + 0.7), 7.0), rows * (inches[1] + 0.6) + 0.7
    figure = Figure(figsize=(across, up))
    figure.subplots_adjust(0.65 / across, 0.95 / up, 1 - 0.15 / across, 1 - 0.35 / up, *[0.7, 0.6] / inches)

    def panel(title: str = "") -> Axes:
        axes = figure.add_subplot(rows, columns, len(figure.axes) + 1, title=title)
        frame_axes(axes, low, high)
        return axes

    if drives:
        title = f"Detections of {len(drives)} drive{'s' * (len(drives) > 1)}{sample}"
        draw_detections(panel(title), drives, thickness)
    draw_map(axes := panel(), vector_map, "Map" + note, thickness)
    for role, style in (("old", DASHED), ("new", "-")):
        curves = [points for change in changes if (points := getattr(change, role)) is not None]
        add_lines(axes, curves, f"{role} line", color=colour_of(role), lw=2 * thickness, ls=style)
    if has_heights:
        _draw_heights(panel("Heights (m)"), vector_map, thickness)
    for title, width in (("Lanes", thickness), ("Lanes, close up", 1.4))[: (lanes is not None) + close_up]:
        draw_map(axes := panel(), vector_map, title, width, opacity=0.4)
        draw_lanes(axes, lanes or LaneGraph(), width)
    if lanes and close_up:
        middle = _busiest(np.array([lane.centerline.mean(axis=0) for lane in lanes.lanes]), _CLOSE_UP / 5)
        frame_axes(axes, *(middle + side * size * _CLOSE_UP / 2 / size.max() for side in (-1, 1)))
    if truth is not None:
        draw_map(panel(), truth, "Truth", thickness)
    add_legend(figure, "lower center")
    figure.savefig(path, dpi=150, pil_kwargs={"compress_level": 3})


def draw_detections(
    axes: Axes, drives: Sequence[Drive], thickness: float, most: int = 15_000, *, in_world: bool = True
) -> None:
    """Thins them evenly to `most`, since more would hide each other."""
    curves = defaultdict(list)
    for _, _, name, points in shown_detections(drives, most, in_world=in_world):
        curves[name].append(points)
    alpha = np.interp(sum(map(len, curves.values())), (200, 2000), (0.9, 0.25))  # Few do not add up.
    for name, own in curves.items():
        add_lines(axes, own, name, color=colour_of(name), lw=thickness / 2, alpha=alpha)


def draw_map(axes: Axes, vector_map: VectorMap, title: str, thickness: float, opacity: float = 1.0) -> None:
    """Generated lines are dotted. Dividers show their dashes, a double line's width, and yellow paint."""
    axes.set_title(title)
    groups = defaultdict(list)
    for line in (line for line in shown_lines(vector_map) if line.class_name in vector_map.schema.names):
        groups[line.class_name, line.source, line.marking or "", line.colour == "yellow"].append(line.points)
    for (name, source, marking, yellow), curves in sorted(groups.items()):
        generated, colour = source == "generated", colour_of("yellow" if yellow else name)
        label = " ".join(filter(None, ("generated" * generated, "yellow" * yellow, marking, name)))
        style = ":" if generated else DASHED if marking in ("dashed", "double_dashed") else "-"
        width, alpha = thickness * (1 + ("_" in marking)), opacity * (1.0 if source == "observed" else 0.7)
        add_lines(axes, curves, label, color=colour, lw=width, ls=style, alpha=alpha)


def _draw_heights(axes: Axes, vector_map: VectorMap, thickness: float) -> None:
    """Higher lines are drawn over lower ones."""
    lines = [line.xyz for line in vector_map.lines if line.class_name in vector_map.schema.names]
    steps = np.concatenate([np.stack([xyz[:-1], xyz[1:]], axis=1) for xyz in lines])
    steps = steps[np.argsort(steps[:, 0, 2])]
    axes.add_collection(drawn := LineCollection([*steps[..., :2]], array=steps[:, 0, 2], lw=1.3 * thickness))
    axes.figure.colorbar(drawn, cax=axes.inset_axes((0.02, 0.03, 0.02, 0.3))).ax.tick_params(labelsize=7)


def draw_lanes(axes: Axes, graph: LaneGraph, thickness: float) -> None:
    """Centerlines, wider with their support, and an arrowhead half way along each lane outside junctions."""
    lanes, colour = graph.lanes, colour_of("centerline")
    widths = 0.7 * thickness * support_weights([lane.support for lane in lanes])
    for routable, label, style in ((True, "routable lane", "-"), (False, "guessed lane", ":")):
        own = [index for index, lane in enumerate(lanes) if lane.routable == routable]
        add_lines(axes, [lanes[i].centerline for i in own], label, color=colour, lw=widths[own], ls=style)
    long = [lane for lane in lanes if not lane.turn and lane.length > 8]
    add_arrows(axes, [interpolate(x.centerline, x.length / 2 + np.array([-1, 1])) for x in long], colour)


def add_lines(axes: Axes, curves: Sequence[np.ndarray], label: str, **style: Any) -> None:
    if len(curves):
        axes.add_collection(LineCollection(curves, label=label, **style))


def add_arrows(axes: Axes, steps: Sequence[np.ndarray], colour: str) -> None:
    """An arrowhead at the first of each pair of points, towards the second."""
    heads = [tail + rotate(_ARROWHEAD, yaw_of(tip - tail)) for tail, tip in steps]
    axes.add_collection(PolyCollection(heads, color=colour, lw=0.5))


def add_legend(figure: Figure, place: Any) -> None:
    """One entry for each label that any panel has."""
    keys = {key.get_label(): key for axes in figure.axes for key in axes.get_legend_handles_labels()[0]}
    labels = [str(label).replace("$", r"\$") for label in keys]  # A class's name is not a formula.
    columns = int(figure.get_figwidth() / 1.7)
    legend = figure.legend(keys.values(), labels, loc=place, ncols=columns, frameon=False, fontsize=8)
    for handle in filter(None, legend.legend_handles):
        handle.set(alpha=1, linewidth=1.2)


def busiest_view(curves: list[np.ndarray], radius: float = _DISTRICT) -> tuple[np.ndarray, np.ndarray, str]:
    """The corners of a view of the district with the most lines, and a title's note on any others."""
    curves = curves or [np.array([[-25.0, -10.0], [25.0, 10.0]])]
    starts = np.array([curve[0] for curve in curves])
    far = np.hypot(*(starts - _busiest(starts, radius)).T) > 2 * radius
    points = np.concatenate([curves[index] for index in np.flatnonzero(~far)])
    margin = 5.0 + 0.02 * np.ptp(points, axis=0).max()
    note = f" ({far.sum()} distant line(s) not shown)" if far.any() else ""
    return points.min(0) - margin, points.max(0) + margin, note


def _busiest(points: np.ndarray, radius: float) -> np.ndarray:
    """The point with the most others around it."""
    some = points[:: 1 + len(points) // 2000]
    return some[KDTree(some).query_ball_point(some, radius, return_length=True).argmax()]
