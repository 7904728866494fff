"""The baseline for completion: lines that end where the view ends are carried straight on."""

from dataclasses import replace

import numpy as np

from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.vector.evidence import Evidence

_STEP = 0.5
_NEAR_THE_EDGE = 3.0


def extend_straight(
    observed: VectorMap, evidence: Evidence, reach: float = 25.0, baseline: float = 8.0
) -> VectorMap:
    """Each extension follows its line's last `baseline` metres, for `reach` or until it meets seen ground."""
    along = np.arange(0, _NEAR_THE_EDGE + reach, _STEP)
    added = []
    for line in observed.lines:
        if line.class_name == "ped_crossing" or is_ring(line.points) or length(line.points) < baseline / 2:
            continue
        for points in (line.points, line.points[::-1]):
            heading = points[0] - interpolate(points, np.array([baseline]))[0]
            ray = points[0] + along[:, None] * unit(heading)
            unseen = np.flatnonzero(evidence.times_seen(ray) < 0.5)
            if len(unseen) > 1 and along[unseen[0]] <= _NEAR_THE_EDGE:
                unbroken = unseen[unseen - np.arange(len(unseen)) == unseen[0]]
                end = min(unbroken[-1], unseen[0] + int(reach / _STEP))
                added.append(MapLine(line.class_name, ray[[0, max(end, 1)]], "generated", 0.0))
    return replace(observed, lines=observed.lines + tuple(added))
