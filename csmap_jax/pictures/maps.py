"""The pictures that commands write: of the input, of a map, and of centerlines."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.polyline import Chain, Points, densify, interpolate, resample
from csmap_jax.geometry.poses import footprints, rotate
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.raster import segments_of
from csmap_jax.geometry.vectors import yaw_of
from csmap_jax.pictures.canvas import DASHED, DOTTED, Box, Panel, Pen, box_around, save_panels
from csmap_jax.pictures.style import Scene, colour_of, shown_detections, shown_lines, support_weights
from csmap_jax.records import Drive, Track, VectorMap
from csmap_jax.records.lanes import LaneGraph

_DISTRICT, _SITE = 10_000.0, 1000.0  # metres from the busiest place that a map and centerlines are shown for
_MOST_CITIES, _MOST_VIEWS, _MOST_TRACKS = 8, 4, 1500
_CLOSE_UP = 160.0  # metres across; directions cannot be seen in a view of a whole district
_ARROWHEAD = np.array([[-1.8, 0.8], [0.0, 0.0], [-1.8, -0.8]])  # metres ahead and to the left
_TURN_COLOURS = {"straight": "#1f5fbf", "left": "#e07b00", "right": "#2a9d3a", "u_turn": "#9b3fb5"}
_HEIGHT_COLOURS = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#e8c800")


def save_input_picture(
    path: PathLike,
    drives: Mapping[str | None, Sequence[Drive]],
    tracks: Mapping[str | None, Sequence[Track]],
    views: Mapping[str, tuple[shapely.Polygon, Sequence[Drive]]],
) -> None:
    """A panel for each city, with detections over the routes, and one for each kind of detector.

    `views` maps the description of a view to its outline in the vehicle's axes, and its drives.
    """
    panels, ahead = [], np.array([[0.0, 0.0], [4.0, 0.0]])
    for number, city in enumerate(list(drives)[:_MOST_CITIES], 1):
        rank = f" ({number} of {len(drives)} cities)" * (len(drives) > _MOST_CITIES)
        panels.append(detections_panel((city or "World")[:60] + rank, drives[city], None))
        routes = [drive.poses[:, :2] for drive in drives[city]] + [track.xy for track in tracks.get(city, ())]
        routes += [_arrowhead(route) for route in routes if len(route) > 1]
        panels[-1].add(routes, Pen("route, to its arrowhead", "black", 0.7))
    for description, (outline, members) in list(views.items())[:_MOST_VIEWS]:
        title = f"View of {len(members)} drive(s), x ahead and y left: {description}"
        panels.append(detections_panel(title, members, None, in_world=False))
        panels[-1].add([shapely.get_coordinates(outline)], Pen("range", "grey", dash=DASHED), 1.5)
        panels[-1].add([ahead, _arrowhead(ahead)], Pen("", "black"), 3)
    save_panels(path, panels, min(len(panels), 3))


def save_routes_picture(path: PathLike, scene: Scene) -> None:
    """Colour shows each centerline's manoeuvre, width its support, and dashes a broken curvature limit."""
    lines, tracks = [line for line in scene.map.lines if line.class_name == "centerline"], scene.tracks
    box, note = _busiest_view([line.points for line in lines], _SITE)
    panel = Panel(f"{len(lines)} centerlines from {len(tracks)} tracks; width shows support{note}", box)
    panel.add([tracks[i].xy for i in evenly(len(tracks), _MOST_TRACKS)], Pen("track", "#555555", 0.3), 0.5)
    for line, weight in zip(lines, support_weights([line.drives for line in lines]), strict=True):
        turn, tight = line.properties.get("manoeuvre", "straight"), not line.properties.get("feasible", True)
        label = turn.replace("_", "-") + ", too tight to drive" * tight
        pen = Pen(label, _TURN_COLOURS[turn], dash=DASHED * tight)
        panel.add([line.points, _arrowhead(resample(line.points, 1.0))], pen, weight * _line_width(box))
    save_panels(path, [panel], 1)


def save_map_picture(path: PathLike, scene: Scene) -> None:
    """The map, and a panel each for any detections, heights, lanes and truth."""
    vector_map, drives, truth, lanes = scene.map, scene.drives, scene.truth, scene.lanes
    seen = [view for drive in drives for view in footprints(drive.poses, drive.ranges)]
    updated = any(line.source == "base" for line in vector_map.lines)  # Then show only where drives went.
    anchors = (seen if updated else []) or [line.points for line in vector_map.lines] or seen
    box, note = _busiest_view(anchors + [line.points for line in (truth.lines if truth else ())], _DISTRICT)
    size, panels = box[1] - box[0], []
    if drives:
        sample = ", a sample" * (
            sum(len(drive.classes) for drive in drives) < scene.counts.get("detection", 0)
        )
        panels.append(detections_panel(f"Detections of {len(drives)} drive(s){sample}", drives, box))
    panels.append(map_panel("Map" + note, vector_map, box))
    for role, dash in (("old", DASHED), ("new", 0)):
        curves = [points for change in scene.changes if (points := getattr(change, role)) is not None]
        panels[-1].add(curves, Pen(f"{role} line", colour_of(role), dash=dash), 2 * _line_width(box))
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
    panel, width = Panel(title, box), _line_width(box)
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
    widths = 0.7 * _line_width(box) * support_weights([lane.support for lane in graph.lanes])
    for lane, width in zip(graph.lanes, widths, strict=True):
        pen = Pen("routable lane", colour) if lane.routable else Pen("guessed lane", colour, dash=DOTTED)
        panel.add([lane.centerline], pen, width)
        if not lane.turn and lane.length > 8:
            step = interpolate(lane.centerline, lane.length / 2 + np.array([-1, 1]))
            panel.add([_arrowhead(step)], Pen("", colour), width)
    return panel


def _heights_panel(lines: list[Chain], box: Box) -> Panel:
    """Higher lines are drawn over lower ones."""
    panel, curves = Panel("Heights", box), [densify(xyz, 5.0) for xyz in lines]
    segments = segments_of([xyz[:, :2] for xyz in curves])
    heights = np.concatenate([xyz[1:, 2] for xyz in curves])
    edges = np.histogram_bin_edges(heights, len(_HEIGHT_COLOURS))
    for band, colour in enumerate(_HEIGHT_COLOURS):
        pen = Pen(f"height {edges[band]:.1f} to {edges[band + 1]:.1f} m", colour)
        panel.add(list(segments[np.digitize(heights, edges[1:-1]) == band]), pen, 1.3 * _line_width(box))
    return panel


def _line_width(box: Box) -> float:
    """In pixels. A wider view has thinner lines."""
    return min(max(600 / float((box[1] - box[0]).max()), 1.0), 2.5)


def _arrowhead(line: Points) -> Points:
    """At the line's end."""
    return line[-1] + rotate(_ARROWHEAD, yaw_of(line[-1] - line[-2]))


def _busiest_view(curves: list[Points], radius: float) -> tuple[Box, str]:
    """A view of the district with the most lines, and a title's note on any others."""
    starts = np.reshape([curve[0] for curve in curves], (-1, 2))
    far = np.hypot(*(starts - _busiest(starts, radius)).T) > 2 * radius if curves else np.zeros(0, bool)
    note = f" ({far.sum()} distant line(s) not shown)" if far.any() else ""
    return box_around(curves[index] for index in np.flatnonzero(~far)), note


def _busiest(points: Points, radius: float) -> np.ndarray:
    """The point with the most others around it."""
    some = points[:: 1 + len(points) // 2000]
    return some[KDTree(some).query_ball_point(some, radius, return_length=True).argmax()]
