"""Traces a lane from a pose, by following the densest traffic around it."""

import numpy as np
import scipy
import shapely
from jaxtyping import Float

from csmap_jax.geometry.polyline import Points, resample
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.topology.flow import HEADING_METRES, IN_LANE, Flow
from csmap_jax.topology.zones import inside_parts

_SEARCH = (IN_LANE, 2 * IN_LANE)  # Radii in `Flow.tree`. The second admits the headings of a sharp corner.
_GAIN = 0.4  # The share of the offset to the traffic's median that each step of 1 m corrects.
_MAX_CORRECTION = 0.12  # Metres a step, so that a lane that ends tapers into its neighbour.
_THINNED = 0.2  # The trace is cut back to where its traffic was last this share of its maximum.
_SMOOTHING = 15  # Metres.


def follow_lane(flow: Flow, pose: Float[np.ndarray, "4"], sign: int, area: shapely.Polygon) -> Points:
    """The lane from `pose` to the border of the convex `area`, or to where its traffic ends.

    `sign` is 1 to follow the traffic and -1 to go against it. The points begin at `pose`, about 1 m apart.
    """
    position, heading = pose[:2], pose[2:]
    points, counts = [position], [0]
    while len(points) < area.length and (len(points) < 3 or shapely.intersects_xy(area, *position)):
        position = position + sign * heading
        for radius in _SEARCH:
            near = flow.tree.data[
                flow.tree.query_ball_point(np.r_[position, HEADING_METRES * heading], radius)
            ]
            offsets = near[:, :2] - position
            near = near[(sign * offsets @ heading > -0.5) & (np.hypot(*offsets.T) < IN_LANE)]
            if len(near):
                break
        else:
            break
        left = np.array([-heading[1], heading[0]])
        offset, turn = np.median([cross(heading, near[:, :2] - position), near[:, 2:] @ left], axis=1)
        position = position + left * np.clip(_GAIN * offset, -_MAX_CORRECTION, _MAX_CORRECTION)
        heading = unit(heading + left * turn / HEADING_METRES)
        points.append(position)
        counts.append(len(near))
    last = np.flatnonzero(np.array(counts) >= _THINNED * max(counts))[-1]
    trace = np.array(points[: last + 1])
    if len(trace) > _SMOOTHING:
        trace = scipy.signal.savgol_filter(trace, _SMOOTHING, 2, axis=0)
    inside = max((part for part, _, _ in inside_parts(trace, area)), key=len, default=trace[:1])
    return resample(inside, 1.0)
