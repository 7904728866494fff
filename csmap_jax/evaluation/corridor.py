"""Cuts a city's HD map to the corridor that some drives went along."""

from collections.abc import Sequence
from dataclasses import replace

import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.formats.parsing.values import some
from csmap_jax.geometry.poses import footprints
from csmap_jax.records import Drive, VectorMap

_UNSEEN_MARGIN = 10.0  # metres around the frames' ranges, in which completion is scored


def seen_ground(drives: Sequence[Drive]) -> shapely.Geometry:
    views = [view for drive in drives for view in footprints(drive.poses, drive.ranges)]
    return shapely.union_all([*map(shapely.Polygon, views)])


def cut_to_corridor(hd_map: VectorMap, drives: Sequence[Drive]) -> VectorMap:
    """The lines and areas that reach into the corridor, which becomes the map's `known` ground.

    Lines are kept whole, so that crossings stay closed. Only drives of the map's city count.
    """
    city = (hd_map.city or "").casefold()
    own = [drive for drive in drives if not city or (drive.city or city).casefold() == city]
    if not own:
        cities = some(sorted({str(drive.city) for drive in drives}))
        raise CsmapError(f"the map is of {hd_map.city}, and the drives of {cities}")
    corridor = seen_ground(own).buffer(_UNSEEN_MARGIN, quad_segs=3).simplify(0.1)
    if known := known_extent(hd_map):
        corridor &= known
    shapely.prepare(corridor)
    lines = tuple(line for line in hd_map.lines if corridor.intersects(shapely.LineString(line.points)))
    if not lines:
        raise CsmapError("no line of the map lies near the drives: are they in the same coordinates?")
    areas = {name: tuple(filter(corridor.intersects, shapes)) for name, shapes in hd_map.areas.items()}
    areas["known"] = tuple(part for part in shapely.get_parts(corridor) if part.area > 0)
    return replace(hd_map, lines=lines, areas=areas)
