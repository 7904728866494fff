"""Makes a survey out of date at some sites along the drives, and tells which changes are of those sites."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from csmap_jax.config import load_settings
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.geometry import polyline
from csmap_jax.geometry.poses import rotate
from csmap_jax.records import MapLine

_RADIUS = 15.0  # metres
_EDITS = {"gap": 0.32, "shift": 0.32, "crossing": 0.16, "bend": 0.08, "double": 0.06, "absent": 0.06}
_CROSSING = np.array([[-2, -5], [2, -5], [2, 5], [-2, 5], [-2, -5]], float)
_TOWN_SIZE, _DRIVES_FOR_ONE_PASS = 200.0, 6  # About that many drives cover such a town's streets once.


EXACT = {  # a detector whose errors are small and do not repeat, at exact poses
    f"simulation.{name}": value
    for name, value in {
        "pose_error": 0.0,
        "heading_error": 0.0,
        "detector.error": 0.1,
        "detector.error_spread": 0.2,
        "detector.place_share": 0.0,
        "detector.drive_share": 0.0,
        "detector.false_rate": 0.02,
    }.items()
}


class Site(NamedTuple):
    class_name: str
    disc: shapely.Polygon

    def holds(self, change):
        line = shapely.LineString(change.new if change.old is None else change.old)
        return change.class_name == self.class_name and self.disc.distance(line) < 3.0


def town_and_fleet(seed, passes, settings=None):
    """A simulated town, and a fleet that drives each of its roads about `passes` times."""
    town = generate_town(seed, _TOWN_SIZE)
    config = load_settings(None, settings or {})
    return town, simulate_fleet(town, seed, drives=_DRIVES_FOR_ONE_PASS * passes, config=config)


def outdated(truth, drives, seed, apart=70.0):
    """The old map, and the sites at which it differs from the truth. Sites are `apart` metres apart."""
    rng, names = np.random.default_rng(seed), drives[0].schema.names
    lines, centres, sites = [line for line in truth.lines if line.class_name in names], [], []
    for pose in rng.permutation(np.concatenate([drive.poses for drive in drives])):
        if centres and np.hypot(*(np.array(centres) - pose[:2]).T).min() < apart:
            continue
        centres.append(pose[:2])
        disc = shapely.Point(pose[:2]).buffer(_RADIUS)
        touched = [line for line in lines if disc.intersection(shapely.LineString(line.points)).length > 3]
        edit = rng.choice(list(_EDITS), p=list(_EDITS.values())) if touched else "crossing"
        if edit == "crossing":
            name, before, after = "ped_crossing", [], [pose[:2] + rotate(_CROSSING, pose[2])]
        else:
            name = rng.choice(sorted({line.class_name for line in touched}))
            before = [line for line in touched if line.class_name == name]
            shift = rotate(
                np.array([rng.uniform(-1.5, 1.5), rng.choice([-1, 1]) * rng.uniform(1.5, 3)]), pose[2]
            )
            after = [part for line in before for part in _edited(line.points, edit, disc, shift)]
        lines = [line for line in lines if line not in before] + [MapLine(str(name), xy) for xy in after]
        was, now = (shapely.MultiLineString(list(curves)) for curves in ([x.points for x in before], after))
        if (was - now.buffer(0.3)).length + (now - was.buffer(0.3)).length > 3:
            sites.append(Site(str(name), disc))
    return replace(truth, lines=tuple(lines), lanes=None, rules=()), sites


def _edited(points, edit, disc, shift):
    """What the old map has in place of one line."""
    line = shapely.LineString(points)
    inside, outside = (
        [
            shapely.get_coordinates(part)
            for part in shapely.get_parts(shapely.line_merge(parts))
            if part.length > 0.3
        ]
        for parts in (line & disc, line - disc)
    )
    if edit == "bend":
        dense = polyline.densify(points, 1.0)
        depth = _RADIUS - np.hypot(*(dense - shapely.get_coordinates(disc.centroid)).T)
        return [dense + np.outer(np.clip(depth / 3, 0, 1), shift)]
    return {
        "gap": outside,
        "shift": outside + [part + shift for part in inside],
        "double": [points] + [part + 1.5 * shift for part in inside],
        "absent": [] if line.length < 4 * _RADIUS else outside,
    }[edit]
