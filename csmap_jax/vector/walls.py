"""Keeps the top of a wall apart from its foot, by making it a class of its own while a level is mapped."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.neighbours import Places, near_pairs, nearest, places_of
from csmap_jax.geometry.ragged import group_means, stacked
from csmap_jax.records import Drive, Schema
from csmap_jax.vector.sampling import SampledDrives, midpoints, of_points, world_points

TOP = " on a wall"  # ends the name of such a class
_BESIDE = 1.5  # metres in plan within which two lines would merge
_NEAR = 16.0  # metres from the vehicle, beyond which heights are too poor to show a wall
_STRETCH, _LEAST_PAIRS = 3.0, 30  # A wall needs so many pairs of samples within so many metres.
_LOWEST = 0.4  # metres, by which its height must exceed twice the scatter of that height


def with_tops_apart(drives: SampledDrives) -> SampledDrives:
    """The drives with the tops of walls in further classes, or as they are if there is no wall."""
    if all(path.heights is None or path.point_heights is None for path in drives.paths):
        return drives
    places, rises = stacked(map(_close_pairs, drives))
    cell = np.unique(places[:, :3] // 1, axis=0, return_inverse=True)[1]
    places = group_means(cell, places)
    own, near = near_pairs(places, KDTree(places[:, :3]), _STRETCH)
    count, total, squares = (np.bincount(own, np.bincount(cell, rises**power)[near]) for power in range(3))
    scatter = np.sqrt(np.abs(squares - total**2 / count) / count)
    walls = places[(count >= _LEAST_PAIRS) & (total / count > _LOWEST + 2 * scatter)]
    return drives.changed(lambda drive: _relabelled(drive, walls)) if len(walls) else drives


def _close_pairs(drive: Drive) -> tuple[Places, np.ndarray]:
    """The middles of the places where one frame saw two lines close together, and the rises between those."""
    found = midpoints(drive, 1.0)
    is_line = np.array(drive.schema.kinds)[found.classes] == "line"
    found = found.where(is_line & (np.hypot(*found.local.T) < _NEAR))
    places, groups = places_of(found.in_world(drive), found.classes), np.c_[found.frames, found.classes]
    a, b = KDTree(np.c_[found.local, 2 * _BESIDE * groups]).query_pairs(_BESIDE, output_type="ndarray").T
    rises = np.abs(places[a, 3] - places[b, 3])
    kept = (found.detections[a] != found.detections[b]) & np.isfinite(rises)
    return (places[a[kept]] + places[b[kept]]) / 2, rises[kept]


def _relabelled(drive: Drive, walls: Places) -> Drive:
    """Points above `walls`, which lie half way up, go to the further classes."""
    usual, classes = drive.schema, drive.classes.repeat(np.diff(drive.offsets))
    schema = Schema((*usual.names, *(name + TOP for name in usual.names)), usual.kinds * 2)
    places = places_of(world_points(drive), classes)
    wall = nearest(places, walls, _BESIDE)[1]
    top = (wall >= 0) & (places[:, 3] > walls[wall, 3])
    return of_points(replace(drive, schema=schema), np.ones(len(top), bool), classes + len(usual) * top)
