"""Makes a map with heights and paint out of any flat method, by running it on one level at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, replace
from functools import partial

import numpy as np

from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.joining import Part, join_parts
from csmap_jax.geometry.levels import Levels, find_levels
from csmap_jax.geometry.ragged import group_means, ragged_range
from csmap_jax.records import Drive, MapLine, Schema, VectorMap
from csmap_jax.vector.heights import lifted
from csmap_jax.vector.paint import painted
from csmap_jax.vector.sampling import SampledDrives, of_points, path_of, sampled, world_points
from csmap_jax.vector.walls import TOP, with_tops_apart

_STUB = 2.5  # metres: a part no longer than this is the remnant of another level's line


def by_level(drives: Iterable[Drive], flat: Callable[[SampledDrives], VectorMap]) -> VectorMap:
    """The maps that `flat` makes of each level, as one. The drives' heights must agree with each other."""
    drives = sampled(drives)
    if not drives.paths:
        return VectorMap()
    levels, maps = find_levels([path_of(path) for path in drives.paths]), []
    lines, parts = list[MapLine](), defaultdict[str, list[Part]](list)
    for number in range(levels.number):
        own = drives if levels.number == 1 else drives.changed(partial(_on_level, levels, number))
        if not own.paths:
            continue
        maps.append(flat(own := with_tops_apart(own)))
        for line in lifted(maps[-1].lines, own):
            name = line.class_name.removesuffix(TOP)
            if own is drives or line.heights is None:
                lines.append(replace(line, class_name=name))
            elif maps[-1].schema.kind(line.class_name) == "line":
                parts[name] += _owned(line, levels, number)
            elif levels.owner(line.xyz.mean(0, keepdims=True))[0] == number:
                lines.append(line)
    lines += [line for of_class in parts.values() for line in join_parts(of_class, _STUB)]
    names = sorted({name for one in maps for name in one.areas if not name.endswith(TOP)})
    classes = [pair for pair in zip(*astuple(maps[0].schema), strict=True) if not pair[0].endswith(TOP)]
    return replace(
        maps[0],
        schema=Schema(*zip(*classes, strict=True)),
        lines=tuple(painted(lines, drives)),
        areas={name: tuple(area for one in maps for area in one.areas.get(name, ())) for name in names},
        guessed_areas=frozenset(area for one in maps for area in one.guessed_areas),
    )


def _on_level(levels: Levels, number: int, drive: Drive) -> Drive:
    """The frames on one level, with the stretches of detections nearest to its roads. Rings stay whole."""
    drive = drive.of_frames(levels.holds(path_of(drive))[number])
    owner, points = ragged_range(np.diff(drive.offsets))[0], world_points(drive)
    kept = levels.holds(points)[number] | np.isnan(points[:, 2])
    is_line = np.array(drive.schema.kinds)[drive.classes] == "line"
    return of_points(drive, np.where(is_line[owner], kept, group_means(owner, kept)[owner] > 0.5))


def _owned(line: MapLine, levels: Levels, number: int) -> Iterator[Part]:
    """The parts of a line that this level maps best. The top of a wall may go on as an ordinary line."""
    xyz, on_wall = polyline.densify(line.xyz, 0.5), line.class_name.endswith(TOP)
    line = replace(line, class_name=line.class_name.removesuffix(TOP))
    for run in chains.runs(levels.owner(xyz) == number):
        if polyline.length(xyz[run]) > min(_STUB, polyline.length(xyz) / 2):
            yield Part(line, xyz[run], (on_wall or run.start > 0, on_wall or run.stop < len(xyz)))
