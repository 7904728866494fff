"""Roads whose lanes are known by construction."""

from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.geometry.polyline import arc_length, resample
from csmap_jax.geometry.poses import rotate
from csmap_jax.records import MapLine, Track, VectorMap


def line(name, *points):
    return MapLine(name, np.array(points, float))


def street(boundaries, dividers=(), marking=None):
    """A straight street from x = 0 to 120, by the y of its lines."""
    groups = {"boundary": boundaries, "divider": dividers}
    lines = (line(name, (0, y), (120, y)) for name, ys in groups.items() for y in ys)
    return VectorMap(tuple(replace(x, marking=marking) if x.class_name == "divider" else x for x in lines))


def crossroads():
    """Four arms of one lane each way, to 70 m from (0, 0), with a crossing on the eastern arm."""
    angles = np.linspace(1.5 * np.pi, np.pi, 9)
    kerb = np.vstack([(70, 3.5), 9.5 + 6 * np.c_[np.cos(angles), np.sin(angles)], (3.5, 70)])
    arm = {"boundary": kerb, "divider": np.array([(11.0, 0), (70, 0)])}
    lines = [MapLine(name, rotate(xy, turn * np.pi / 2)) for turn in range(4) for name, xy in arm.items()]
    return VectorMap((*lines, line("ped_crossing", (7, -3.5), (10, -3.5), (10, 3.5), (7, 3.5), (7, -3.5))))


def drove(*points):
    xy = resample(np.array(points, float), 2.0)
    return Track(str(points), xy, arc_length(xy) / 8)


def lanes_across(graph, x=60):
    """For each lane at this x, from south to north: its y, whether it runs east, and its index."""
    cut, found = shapely.LineString([(x + 0.01, -50), (x + 0.01, 50)]), []
    for index, lane in enumerate(graph.lanes):
        if not (met := cut & shapely.LineString(lane.centerline)).is_empty:
            found.append((met.centroid.y, bool(lane.centerline[-1, 0] > lane.centerline[0, 0]), index))
    return sorted(found)


def reachable(graph, start):
    found = [start]
    for index in found:
        found += [after for after in graph.lanes[index].successors if after not in found]
    return found
