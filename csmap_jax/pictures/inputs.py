"""A picture of input as it was read, to check axes, poses and classes by eye."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import shapely

from csmap_jax.pictures.canvas import DASHED, Pen, save_panels
from csmap_jax.pictures.maps import arrowhead, detections_panel
from csmap_jax.records import Drive, Track

_MOST_CITIES, _MOST_VIEWS = 8, 4
_AHEAD = np.array([[0.0, 0.0], [4.0, 0.0]])


def save_input_picture(
    path: str | os.PathLike[str],
    drives: Mapping[str | None, Sequence[Drive]],
    tracks: Mapping[str | None, Sequence[Track]],
    views: Mapping[str, tuple[shapely.Polygon, Sequence[Drive]]],
) -> None:
    """A panel for each city, with detections over the routes, and one for each kind of detector.

    `views` maps the description of a view to its outline in the vehicle's axes, and its drives.
    """
    panels = []
    for number, city in enumerate(list(drives)[:_MOST_CITIES], 1):
        rank = f" ({number} of {len(drives)} cities)" * (len(drives) > _MOST_CITIES)
        panels.append(detections_panel((city or "World")[:60] + rank, drives[city], None))
        routes = [drive.poses[:, :2] for drive in drives[city]] + [track.xy for track in tracks.get(city, ())]
        routes += [arrowhead(route) for route in routes if len(route) > 1]
        panels[-1].add(routes, Pen("route, to its arrowhead", "black", 0.7))
    for description, (outline, members) in list(views.items())[:_MOST_VIEWS]:
        title = f"View of {len(members)} drive(s), x ahead and y left: {description}"
        panels.append(detections_panel(title, members, None, in_world=False))
        panels[-1].add([shapely.get_coordinates(outline)], Pen("range", "grey", dash=DASHED), 1.5)
        panels[-1].add([_AHEAD, arrowhead(_AHEAD)], Pen("", "black"), 3)
    save_panels(path, panels, min(len(panels), 3))
