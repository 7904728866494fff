"""The stage that judges the finished map, and gathers the frames that show its changes."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.evaluation.quality import graph_faults, neediest_places
from csmap_jax.evaluation.support import Line, SupportStage
from csmap_jax.geometry.lattice import Square
from csmap_jax.geometry.polyline import resample
from csmap_jax.geometry.ragged import evenly
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Run
from csmap_jax.records import Change, Drive, MapLine
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Quality, Stretch
from csmap_jax.scale.city import City
from csmap_jax.scale.frames import Drives

_DAY = 86_400.0
_SIGHT = 12.0  # metres beyond a region that its stretches and their detections reach
_NEAR, _MOST_FRAMES = 35.0, 60  # metres from a change, and the frames there whose detections the report shows


def add_quality(run: Run, city: City, result: Result) -> Result:
    """Only the classes that the drives report are judged."""
    lines = [
        line for line in result.map.lines if line.class_name in city.schema.names and len(line.points) > 1
    ]
    shapes = np.array([shapely.LineString(line.points) for line in lines], object)
    times = np.concatenate([[-np.inf], *(path.times for path in result.paths if path.times is not None)])
    newest = float(np.nanmax(times))
    stretches = tuple(_stretches(city, lines, shapely.STRtree(shapes), newest))
    faults, networks = graph_faults(result.lanes or LaneGraph(), result.paths)
    changes = result.update.changes if result.update else ()
    places = neediest_places(stretches, changes)
    metres = float(shapely.length(shapes).sum())
    quality = Quality(
        stretches, tuple(faults), tuple(places), metres, newest if np.isfinite(newest) else None, networks
    )
    return result.adding(quality.summary(), quality=quality, evidence=_frames_near(city, changes))


def _stretches(
    city: City, lines: Sequence[MapLine], tree: shapely.STRtree, newest: float
) -> Iterator[Stretch]:
    stage, chosen = SupportStage(), dict[Square, list[MapLine]]()

    def lines_in(square: Square) -> list[Line]:
        window = shapely.box(*city.lattice(stage.halo).region(square).window)
        chosen[square] = [lines[index] for index in np.sort(tree.query(window, "intersects"))]
        return [(line.class_name, line.xyz) for line in chosen[square]]

    for square, found in sorted(city.each_region(stage, lines_in, sight=_SIGHT).items()):
        for line, (start, end), points, drives, spread, seen in zip(*found, strict=True) if found else ():
            known = (
                float(value) if np.isfinite(value) else None for value in (spread, (newest - seen) / _DAY)
            )
            yield Stretch(chosen[square][line], (float(start), float(end)), points, int(drives), *known)


def _frames_near(city: City, changes: Sequence[Change]) -> list[Drive]:
    if not changes or city.executor.remote:  # On Beam, only the workers have the detections.
        return []
    tree, chosen = KDTree(city.frames.poses[:, :2]), np.zeros(len(city.frames), bool)
    for change in changes:
        near = np.unique(np.concatenate(tree.query_ball_point(resample(change.points, _NEAR), _NEAR))).astype(
            int
        )
        chosen[near[evenly(len(near), _MOST_FRAMES)]] = True
    return list(Drives(city.frames[chosen], city.state.detections))
