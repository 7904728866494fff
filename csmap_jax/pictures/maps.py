"""Pictures of a semantic map, beside the detections it came from and the truth."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.geometry.poses import to_world
from csmap_jax.geometry.vectors import unit
from csmap_jax.pictures.style import COLOURS, DASHED, frame_axes, support_weights
from csmap_jax.records import CLASSES, Change, Drive, VectorMap
from csmap_jax.records.lanes import LaneGraph

_MAX_DETECTIONS = 15_000  # More would hide each other.
_DISTRICT = 2_000.0  # metres: lines further apart than about this are not drawn in one view
_CLOSE_UP = 160.0  # metres across; directions cannot be seen in a view of a whole district
_PANEL_INCHES = 7.5
_SHORTEST_ARROWED_LANE = 8.0  # metres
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
    """Draws the map, with generated lines dashed, and a panel each for any detections, lanes and truth.

    `all_detections` is their number in the whole input, if `drives` is a sample. An updated base map is
    shown only where the drives went, with its `changes` over it.
    """
    detections = _detections(drives)
    seen = [curve for curves in detections.values() for curve in curves]
    updated = any(line.source == "base" for line in vector_map.lines)
    anchors = (seen if updated else []) or [line.points for line in vector_map.lines] or seen
    low, high, left_out = _view(anchors + [line.points for line in (truth.lines if truth else ())])
    width, height = high - low
    close_up = bool(lanes and lanes.lanes and max(width, height) > 2.5 * _CLOSE_UP)
    panels = 1 + bool(drives) + (lanes is not None) + close_up + (truth is not None)
    inches = np.maximum(_PANEL_INCHES * np.array([width, height]) / max(width, height), 2.0)
    rows, columns = (panels, 1) if width > 1.5 * height else (1, panels)
    if panels == 4 and max(width, height) <= 3 * min(width, height):
        rows = columns = 2
    across, up = max(columns * (inches[0] + 0.7), 7.0), rows * (inches[1] + 0.6) + 0.4
    figure = Figure(figsize=(across, up))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    figure.subplots_adjust(
        0.65 / across, 0.65 / up, 1 - 0.15 / across, 1 - 0.35 / up, 0.7 / inches[0], 0.6 / inches[1]
    )
    thickness = float(np.clip(350 / max(width, height), 0.45, 1.4))

    remaining = iter(grid)
    keys = [Line2D([], [], color=COLOURS[name], label=name) for name in CLASSES]
    if drives:
        axes, sampled = next(remaining), sum(len(drive.classes) for drive in drives) < all_detections
        count = f"{len(drives)} drive{'s' * (len(drives) != 1)}"
        axes.set_title(
            f"Detections of {count}{', a sample' * sampled}", fontsize=min(12, 3.5 * inches[0] + 1)
        )
        _draw_curves(axes, detections, thickness)
    note = f" ({left_out} distant line{'s' * (left_out != 1)} not shown)" if left_out else ""
    draw_map(axes := next(remaining), vector_map, "Map" + note, thickness)
    if any(line.source == "generated" for line in vector_map.lines):
        keys.append(Line2D([], [], color="grey", linestyle=DASHED, label="generated"))
    styles: dict[str, Any] = {"old": DASHED, "new": "solid"} if changes else {}
    for role, style in styles.items():
        curves = [points for change in changes if (points := getattr(change, role)) is not None]
        axes.add_collection(LineCollection(curves, colors=COLOURS[role], lw=2 * thickness, ls=style))
        keys.append(Line2D([], [], color=COLOURS[role], linestyle=style, label=f"{role} line"))
    if lanes is not None:
        draw_map(axes := next(remaining), vector_map, "Lanes", thickness, opacity=0.35)
        draw_lanes(axes, lanes, thickness)
        keys.append(Line2D([], [], color=COLOURS["centerline"], label="driven lane"))
        keys.append(Line2D([], [], color=COLOURS["centerline"], linestyle=DASHED, label="inferred lane"))
    if truth is not None:
        draw_map(next(remaining), truth, "Truth", thickness)
    for axes in grid:
        frame_axes(axes, low, high)
    if lanes and close_up:
        draw_map(axes := next(remaining), vector_map, "Lanes, close up", 1.4, opacity=0.5)
        draw_lanes(axes, lanes, 1.4)
        middle, half = _busiest(lanes), (high - low) * _CLOSE_UP / 2 / max(width, height)
        frame_axes(axes, middle - half, middle + half)
    size = min(9, 9 * across / (1.35 * len(keys)))
    figure.legend(handles=keys, loc="lower center", ncols=len(keys), frameon=False, fontsize=size)
    figure.savefig(path, dpi=150, pil_kwargs={"compress_level": 3})


def draw_detections(axes: Axes, drives: Sequence[Drive], thickness: float) -> None:
    _draw_curves(axes, _detections(drives), thickness)


def _draw_curves(axes: Axes, by_class: dict[str, list[np.ndarray]], thickness: float) -> None:
    alpha = np.interp(sum(map(len, by_class.values())), (200, 2000), (0.9, 0.25))  # Few do not add up.
    for name, curves in by_class.items():
        axes.add_collection(LineCollection(curves, colors=COLOURS[name], lw=thickness / 2, alpha=alpha))


def draw_map(axes: Axes, vector_map: VectorMap, title: str, thickness: float, opacity: float = 1.0) -> None:
    axes.set_title(title)
    for source, style, alpha in (
        ("base", "solid", 0.6),
        ("generated", DASHED, 0.6),
        ("observed", "solid", 1.0),
    ):
        lines = [line for line in vector_map.lines if line.source == source and line.class_name in CLASSES]
        if lines:
            curves, colours = [line.points for line in lines], [COLOURS[line.class_name] for line in lines]
            axes.add_collection(
                LineCollection(curves, colors=colours, lw=thickness, ls=style, alpha=alpha * opacity)
            )


def draw_lanes(axes: Axes, graph: LaneGraph, thickness: float) -> None:
    """Centerlines, wider with their support, and an arrowhead half way along each lane outside junctions."""
    if not graph.lanes:
        return
    colour, curves = COLOURS["centerline"], [lane.centerline for lane in graph.lanes]
    widths = 0.7 * thickness * support_weights([lane.support for lane in graph.lanes])
    styles = [DASHED if lane.source == "inferred" else "solid" for lane in graph.lanes]
    axes.add_collection(LineCollection(curves, colors=colour, lw=widths, linestyles=styles))
    heads = []
    for lane in graph.lanes:
        if not lane.turn and (metres := length(lane.centerline)) > _SHORTEST_ARROWED_LANE:
            tail, tip = interpolate(lane.centerline, metres / 2 + np.array([-1.0, 1.0]))
            x, y = unit(tip - tail)
            heads.append(tail + _ARROWHEAD @ np.array([[x, y], [-y, x]]))
    axes.add_collection(PolyCollection(heads, facecolors=colour, edgecolors=colour, lw=0.5))


def _busiest(graph: LaneGraph) -> np.ndarray:
    """The place with the most lanes around it, which is usually the largest junction."""
    middles = np.array([lane.centerline.mean(axis=0) for lane in graph.lanes])
    return middles[KDTree(middles).query_ball_point(middles, _CLOSE_UP / 5, return_length=True).argmax()]


def _detections(drives: Sequence[Drive]) -> dict[str, list[np.ndarray]]:
    """Finite detections in the world by class, thinned evenly when there are very many."""
    stride = 1 + sum(len(drive.classes) for drive in drives) // _MAX_DETECTIONS
    curves: dict[str, list[np.ndarray]] = {name: [] for name in CLASSES}
    for drive in drives:
        with np.errstate(invalid="ignore", over="ignore"):
            world = to_world(drive.points, drive.poses[np.repeat(drive.frame_of, np.diff(drive.offsets))])
        for index in range(0, len(drive.classes), stride):
            curve = world[drive.offsets[index] : drive.offsets[index + 1]]
            if len(curve) > 1 and np.abs(curve).max() < 1e9:
                curves[CLASSES[drive.classes[index]]].append(curve)
    return curves


def _view(curves: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, int]:
    """The corners of a view of the district with the most lines, and how many lines lie elsewhere."""
    if not curves:
        return np.array([-30.0, -15.0]), np.array([30.0, 15.0]), 0
    squares, square_of = np.unique([curve[0] // _DISTRICT for curve in curves], axis=0, return_inverse=True)
    tree = KDTree(squares)
    labels = connected_components(tree.sparse_distance_matrix(tree, 2.9), directed=False)[1]
    district = labels[square_of.ravel()]
    shown = district == np.bincount(district).argmax()
    points = np.concatenate([curve for curve, keep in zip(curves, shown, strict=True) if keep])
    margin = 5.0 + 0.02 * np.ptp(points, axis=0).max()
    return points.min(0) - margin, points.max(0) + margin, int((~shown).sum())
