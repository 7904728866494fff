"""A straight street along x, and ways to change and to measure it."""

import json

import numpy as np
import shapely

NO_PICTURES = {"outputs": {"report": False, "raster": False}}
DIVIDER = ("divider", [(0, 0), (120, 0)])
LEFT, RIGHT = (("boundary", [(0, y), (120, y)]) for y in (3.5, -3.5))


def crossing(x):
    return "ped_crossing", [(x - 2, -3.5), (x + 2, -3.5), (x + 2, 3.5), (x - 2, 3.5), (x - 2, -3.5)]


STREET = [DIVIDER, LEFT, RIGHT, crossing(30)]


def metres_on(vector_map, line, within=0.4):
    """The length of the map's lines of the same class that lies along `line`."""
    lines = shapely.MultiLineString(vector_map.curves(line[0]))
    return lines.intersection(shapely.LineString(line[1]).buffer(within, cap_style="flat")).length


def write_base(path, lines, place=np.asarray, **members):
    features = [
        {
            "type": "Feature",
            "id": f"line-{number}",
            "properties": {"class": name, "surveyor": "<Ann & Bo>"},
            "geometry": {"type": "LineString", "coordinates": place(np.array(points, float)).tolist()},
        }
        for number, (name, points) in enumerate(lines)
    ]
    path.write_text(
        json.dumps({"type": "FeatureCollection", "units": "metres", "features": features} | members)
    )
    return path
