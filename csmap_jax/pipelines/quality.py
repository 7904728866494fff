"""The stage that judges the finished map, and gathers the frames that show its changes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.evaluation.quality import Support, graph_faults, neediest_places, support_of
from csmap_jax.geometry import polyline
from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.geometry.ragged import equal_runs, evenly
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Run
from csmap_jax.records import Change, Drive, MapLine, Region
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Quality, Stretch
from csmap_jax.scale.city import City
from csmap_jax.scale.frames import Drives

_DAY = 86_400.0
_STRETCH, _STEP = 20.0, 2.5  # metres: the longest stretch, and the most by which one leaves its region
_PARTS = 10  # segments of a stretch
_NEAR, _MOST_FRAMES = 35.0, 60  # metres from a change, and the frames there whose detections the report shows
_Piece = tuple[tuple[float, float], polyline.Chain]  # a stretch's span along its line, and its points


class _Supporter:
    """A `Stage`. It is given only the stretches in its region, so that no distant change redoes it."""

    name, fingerprint = "quality", ()

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Sequence[MapLine]) -> list[Support]:
        return support_of(inputs, drives) if inputs else []


def add_quality(run: Run, city: City, result: Result) -> Result:
    """Only the classes that the drives report are judged."""
    lines = [one for one in result.map.lines if one.class_name in city.schema.names and len(one.points) > 1]
    tree = shapely.STRtree([shapely.LineString(line.points) for line in lines])
    times = np.concatenate([[], *(path.times for path in result.paths if path.times is not None)])
    newest, lattice, cut = float(np.nanmax(times)) if len(times) else None, city.lattice(_STEP, city.fine), {}
    pieces = cache(lambda index: _pieces(lines[index], lattice))

    def stretches_in(square: Square) -> list[MapLine]:
        near = np.sort(tree.query(shapely.box(*lattice.region(square).core), "intersects"))
        cut[square] = [(lines[index], *piece) for index in near for piece in pieces(index)[square]]
        return [MapLine(x.class_name, xyz[:, :2], x.source, heights=xyz[:, 2]) for x, _, xyz in cut[square]]

    stretches = tuple(
        Stretch(line, span, xyz[:, :2], drives, spread, None if seen is None else (newest - seen) / _DAY)
        for square, found in sorted(city.each_region(_Supporter(), lattice, stretches_in).items())
        for (line, span, xyz), (drives, spread, seen) in zip(cut[square], found, strict=True)
    )
    faults, networks = graph_faults(result.lanes or LaneGraph(), result.paths)
    changes = result.update.changes if result.update else ()
    metres = float(shapely.length(tree.geometries).sum())
    quality = Quality(stretches, faults, neediest_places(stretches, changes), metres, newest, networks)
    return result.adding(quality.summary(), quality=quality, evidence=_frames_near(city, changes))


def _pieces(line: MapLine, lattice: Lattice) -> dict[Square, list[_Piece]]:
    """The part of a line that each region owns, in equal stretches."""
    dense, pieces = polyline.densify(line.xyz, _STEP), defaultdict[Square, list[_Piece]](list)
    along, owners = polyline.arc_length(dense), lattice.square_of((dense[1:, :2] + dense[:-1, :2]) / 2)
    for run in equal_runs(owners @ [1, 1j]):
        own = pieces[tuple(owners[run.start].tolist())]
        part, first = dense[run.start : run.stop + 1], float(along[run.start])
        total = polyline.length(part)
        count = int(np.ceil(total / _STRETCH - 1e-6))
        points = polyline.spread(part, count * _PARTS + 1)
        for rank in range(count):
            span = first + total * rank / count, first + total * (rank + 1) / count
            own.append((span, points[rank * _PARTS : (rank + 1) * _PARTS + 1]))
    return pieces


def _frames_near(city: City, changes: Sequence[Change]) -> list[Drive]:
    if not changes or city.executor.remote:  # On Beam, only the workers have the detections.
        return []
    tree, chosen = KDTree(city.frames.poses[:, :2]), np.zeros(len(city.frames), bool)
    for change in changes:
        around = tree.query_ball_point(polyline.resample(change.points, _NEAR), _NEAR)
        near = np.unique(np.concatenate(around)).astype(int)
        chosen[near[evenly(len(near), _MOST_FRAMES)]] = True
    return list(Drives(city.frames[chosen], city.state.detections))
