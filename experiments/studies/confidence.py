"""The precision of lines as a function of their confidence."""

from itertools import pairwise

import shapely

from csmap_jax.geometry.polyline import resample
from csmap_jax.training.tiles.splits import known_area
from experiments.studies import areas
from experiments.studies.figures import chart
from experiments.studies.methods import cases_of

CONFIDENCE_EDGES = (0.0, 0.4, 0.6, 0.8, 1.01)
NEAR = 1.0  # metres from a true line, for precision by confidence


def confidence(run):
    """The share of line length near a true line of its class, by the lines' source and confidence."""
    places, rows = areas.map_areas(run.config), []

    def precision(protocol, source, low, high):
        near = total = 0
        for case in cases_of(run, places, {"protocol": protocol, "method": "generative"}):
            known, true = (
                known_area(case.truth),
                {n: shapely.MultiLineString(case.truth.curves(n)) for n in case.found.schema.names},
            )
            for line in (x for x in case.found.lines if x.source == source and low <= x.confidence < high):
                points = resample(line.points, 1.0)
                points = shapely.points(points[shapely.contains_xy(known, *points.T)])
                near, total = (
                    near + shapely.dwithin(true[line.class_name], points, NEAR).sum(),
                    total + len(points),
                )
        return {"precision": 100 * near / total if total else None, "metres": total}

    for protocol in run.config.protocols:
        for source in ("generated", "observed"):
            for low, high in pairwise(CONFIDENCE_EDGES):
                label = {"lines": f"{source}, {protocol}", "confidence from": low}
                rows.append(run.row(label, precision, protocol, source, low, high))
    return rows, chart(rows, "confidence from", ["precision"], "lines")
