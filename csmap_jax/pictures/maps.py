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
from csmap_jax.geometry.poses import footprints, rotate, to_world
from csmap_jax.pictures.style import COLOURS, DASHED, add_legend, colour_of, frame_axes, support_weights
from csmap_jax.records import Change, Drive, VectorMap
from csmap_jax.records.lanes import LaneGraph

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
    low, high, left_out = _view(anchors + [line.points for line in (truth.lines if truth else ())])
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
        draw_detections(
            panel(f"Detections of {len(drives)} drive{'s' * (len(drives) > 1)}{sample}"), drives, thickness
        )
    note = f" ({left_out} distant line{'s' * (left_out > 1)} not shown)" if left_out else ""
    draw_map(axes := panel(), vector_map, "Map" + note, thickness)
    for role in ("old", "new"):
        curves = [points for change in changes if (points := getattr(change, role)) is not None]
        _add(
            axes,
            curves,
            f"{role} line",
            color=COLOURS[role],
            lw=2 * thickness,
            ls=DASHED if role == "old" else "-",
        )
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


def _add(axes: Axes, curves: Sequence[np.ndarray], label: str, **style: Any) -> None:
    if len(curves):
        axes.add_collection(LineCollection(curves, label=label, **style))


def draw_detections(
    axes: Axes, drives: Sequence[Drive], thickness: float, most: int = 15_000, *, in_world: bool = True
) -> None:
    """Thins them evenly to about `most`, since more would hide each other."""
    total, curves = sum(len(drive.classes) for drive in drives), defaultdict(list)
    for drive in drives:
        for index in range(0, len(drive.classes), 1 + total // most):
            curve, pose = drive.curve(index), drive.poses[drive.frame_of[index]]
            if (np.abs(curve) < 1e9).all():
                curves[drive.schema.names[drive.classes[index]]].append(
                    to_world(curve, pose) if in_world else curve
                )
    alpha = np.interp(min(total, most), (200, 2000), (0.9, 0.25))  # Few do not add up.
    for name, own in curves.items():
        _add(axes, own, name, color=colour_of(name), lw=thickness / 2, alpha=alpha)


def draw_map(axes: Axes, vector_map: VectorMap, title: str, thickness: float, opacity: float = 1.0) -> None:
    """Generated lines are dotted. Dividers show their dashes, a double line's width, and yellow paint."""
    axes.set_title(title)
    groups = defaultdict(list)
    for line in (line for line in vector_map.lines if line.class_name in vector_map.schema.names):
        groups[line.class_name, line.source, line.marking or "", line.colour == "yellow"].append(line.points)
    for (name, source, marking, yellow), curves in sorted(groups.items()):
        label = " ".join(
            filter(None, ("generated" * (source == "generated"), "yellow" * yellow, marking, name))
        )
        style = (
            ":"
            if source == "generated"
            else DASHED
            if marking.endswith("dashed") and "solid" not in marking
            else "-"
        )
        colour, alpha = (
            colour_of("yellow" if yellow else name),
            opacity * (1.0 if source == "observed" else 0.7),
        )
        _add(axes, curves, label, color=colour, lw=thickness * (1 + ("_" in marking)), ls=style, alpha=alpha)
    for name in (name for name in vector_map.schema.names if name in vector_map.areas):
        rings = [np.array(area.exterior.coords)[:, :2] for area in vector_map.areas[name]]
        _add(axes, rings, name, color=colour_of(name), lw=thickness, alpha=opacity)


def _draw_heights(axes: Axes, vector_map: VectorMap, thickness: float) -> None:
    """Higher lines are drawn over lower ones."""
    lines = [line.xyz for line in vector_map.lines if line.class_name in vector_map.schema.names]
    steps = np.concatenate([np.stack([xyz[:-1], xyz[1:]], axis=1) for xyz in lines])
    steps = steps[np.argsort(steps[:, 0, 2])]
    drawn = axes.add_collection(
        LineCollection(list(steps[..., :2]), array=steps[:, 0, 2], lw=1.3 * thickness)
    )
    axes.figure.colorbar(drawn, cax=axes.inset_axes((0.02, 0.03, 0.02, 0.3))).ax.tick_params(labelsize=7)


def draw_lanes(axes: Axes, graph: LaneGraph, thickness: float) -> None:
    """Centerlines, wider with their support, and an arrowhead half way along each lane outside junctions."""
    colour, widths = (
        COLOURS["centerline"],
        0.7 * thickness * support_weights([x.support for x in graph.lanes]),
    )
    for routable, label, style in ((True, "routable lane", "-"), (False, "guessed lane", ":")):
        own = [index for index, lane in enumerate(graph.lanes) if lane.routable == routable]
        _add(
            axes,
            [graph.lanes[index].centerline for index in own],
            label,
            color=colour,
            lw=widths[own],
            ls=style,
        )
    heads = []
    for lane in (lane for lane in graph.lanes if not lane.turn and lane.length > 8):
        tail, tip = interpolate(lane.centerline, lane.length / 2 + np.array([-1.0, 1.0]))
        heads.append(tail + rotate(_ARROWHEAD, np.angle((tip - tail) @ [1, 1j])))
    axes.add_collection(PolyCollection(heads, facecolors=colour, edgecolors=colour, lw=0.5))


def _busiest(points: np.ndarray, radius: float) -> np.ndarray:
    """The point with the most others around it."""
    some = points[:: 1 + len(points) // 2000]
    return some[KDTree(some).query_ball_point(some, radius, return_length=True).argmax()]


def _view(curves: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, int]:
    """The corners of a view of the district with the most lines, and how many lines lie elsewhere."""
    curves = curves or [np.array([[-25.0, -10.0], [25.0, 10.0]])]
    starts = np.array([curve[0] for curve in curves])
    shown = np.hypot(*(starts - _busiest(starts, _DISTRICT)).T) < 2 * _DISTRICT
    points = np.concatenate([curve for curve, keep in zip(curves, shown, strict=True) if keep])
    margin = 5.0 + 0.02 * np.ptp(points, axis=0).max()
    return points.min(0) - margin, points.max(0) + margin, int((~shown).sum())
