"""Pictures of a semantic map, beside the detections it came from and the truth."""

import os
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.geometry.poses import to_world
from csmap_jax.records import CLASSES, Drive, VectorMap

COLOURS = {"ped_crossing": "#d62728", "divider": "#2a9d3a", "boundary": "#1f5fbf"}
_MAX_DETECTIONS = 15_000  # more would only darken the picture
_DISTRICT = 2_000.0  # metres: lines further apart than about this are not drawn in one view
_PANEL_INCHES = 7.5
_DASHED = (0, (2.5, 1.5))


def save_map_picture(
    path: str | os.PathLike[str],
    vector_map: VectorMap,
    *,
    drives: Sequence[Drive] = (),
    truth: VectorMap | None = None,
    all_detections: int = 0,
) -> None:
    """Draws the map, with generated lines dashed, and panels for the detections and truth if given."""
    detections = _detections(drives)
    anchors = [line.points for line in vector_map.lines] or [c for part in detections.values() for c in part]
    low, high, left_out = _view(anchors + [line.points for line in (truth.lines if truth else ())])
    width, height = high - low
    panels = 1 + bool(drives) + (truth is not None)
    inches = np.maximum(_PANEL_INCHES * np.array([width, height]) / max(width, height), 2.0)
    rows, columns = (panels, 1) if width > 1.5 * height else (1, panels)
    figure = Figure(figsize=(max(columns * (inches[0] + 0.6), 6.0), rows * (inches[1] + 0.6) + 0.4))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    thickness = float(np.clip(350 / max(width, height), 0.45, 1.4))

    remaining = iter(grid)
    if drives:
        axes, sampled = next(remaining), sum(len(drive.classes) for drive in drives) < all_detections
        axes.set_title(f"Detections of {len(drives)} drive{'s' * (len(drives) != 1)}{', a sample' * sampled}")
        for name, curves in detections.items():
            axes.add_collection(LineCollection(curves, colors=COLOURS[name], lw=thickness / 2, alpha=0.25))
    note = f" ({left_out} distant line{'s' * (left_out != 1)} not shown)" if left_out else ""
    _draw(next(remaining), vector_map, "Map" + note, thickness)
    if truth is not None:
        _draw(next(remaining), truth, "Truth", thickness)
    for axes in grid:
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.tick_params(labelsize=7)

    keys = [Line2D([], [], color=COLOURS[name], label=name) for name in CLASSES]
    if any(line.source == "generated" for line in vector_map.lines):
        keys.append(Line2D([], [], color="grey", linestyle=_DASHED, label="generated"))
    figure.legend(handles=keys, loc="lower center", ncols=len(keys), frameon=False, fontsize=9)
    across, up = figure.get_size_inches()
    figure.subplots_adjust(0.6 / across, 0.65 / up, 1 - 0.15 / across, 1 - 0.35 / up, 0.1, 0.6 / inches[1])
    figure.savefig(path, dpi=150, pil_kwargs={"compress_level": 3})


def _draw(axes: Axes, vector_map: VectorMap, title: str, thickness: float) -> None:
    axes.set_title(title)
    for source, style, alpha in (("generated", _DASHED, 0.6), ("observed", "solid", 1.0)):
        lines = [line for line in vector_map.lines if line.source == source and line.class_name in COLOURS]
        if lines:
            curves, colours = [line.points for line in lines], [COLOURS[line.class_name] for line in lines]
            axes.add_collection(LineCollection(curves, colors=colours, lw=thickness, ls=style, alpha=alpha))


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
