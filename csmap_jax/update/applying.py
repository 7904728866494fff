"""Applies changes to a base map's lines. What they do not touch is carried over exactly."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.formats.base_map import CONFIRMED, Piece
from csmap_jax.formats.geojson import FEATURE_ID
from csmap_jax.geometry import polyline
from csmap_jax.records import Change, MapLine
from csmap_jax.records.drives import if_stated
from csmap_jax.update.strands import SAME_POINT

_TAPER = 3.0  # metres over which a moved stretch returns to the rest of its line
_SCRAP = 1e-3  # metres of a line that are not worth keeping


def apply_changes(base: Mapping[int, MapLine], changes: Iterable[Change]) -> list[Piece]:
    """The base lines, which are given by index, after the applied changes. The added lines follow."""
    by_line, pieces = defaultdict[int | None, list[Change]](list), []
    for change in changes:
        by_line[change.line] += [change] * change.applied
    for index, line in base.items():
        parts = _cut(line, own) if (own := by_line.get(index)) else [line]
        pieces += [Piece(_renamed(part) if n else part, index, bool(own)) for n, part in enumerate(parts)]
    return pieces + [Piece(change.as_line()) for change in by_line[None]]


def without_steps(base: Mapping[int, MapLine], changes: Sequence[Change]) -> list[Change]:
    """Bends the ends of applied moves, so that lines of one class that met still meet."""
    if not (moves := [change for change in changes if change.applied and change.kind == "moved"]):
        return list(changes)
    staying = [piece.line for piece in apply_changes(base, changes) if piece.line.source == "base"]
    before = [replace(move, new=None).points for move in moves] + [line.points for line in staying]
    lines = [move.as_line() for move in moves] + staying
    after = np.concatenate([line.points[[0, -1]] for line in lines])
    names, bent = np.repeat([line.class_name for line in lines], 2), dict[Change, Change]()
    tree = KDTree(np.concatenate([points[[0, -1]] for points in before]))
    for end, near in enumerate(tree.query_ball_point(tree.data[: 2 * len(moves)], SAME_POINT)):
        met, move = [other for other in near if names[other] == names[end]], moves[end // 2]
        if np.ptp(after[met], axis=0).max() > SAME_POINT:
            joint = tree.data[end] if max(met) >= 2 * len(moves) else after[met].mean(axis=0)
            points = bent.get(move, move).xyz[:: (step := -1 if end % 2 else 1)]
            rest = polyline.between(points, min(_TAPER, (length := polyline.length(points)) / 2), length)
            points = np.r_[[[*joint, points[0, 2]]], rest][::step]
            bent[move] = replace(move, new=points[:, :2], heights=if_stated(points[:, 2]))
    return [bent.get(change, change) for change in changes]


def _cut(line: MapLine, changes: Sequence[Change]) -> Iterator[MapLine]:
    """What becomes of a line, in order along it."""
    start, others = 0.0, dict(line.properties)
    confirmed = np.reshape(others.pop(CONFIRMED, []), (-1, 2))
    for change in [*sorted(changes, key=lambda change: change.span), None]:
        stop = change.span[0] if change else polyline.length(line.points)
        if stop - start > _SCRAP:
            part = polyline.between(line.xyz, start, stop)
            spans = np.round(confirmed.clip(start, stop) - start, 2)
            own = others | ({CONFIRMED: kept} if (kept := spans[spans[:, 1] > spans[:, 0]].tolist()) else {})
            yield replace(line, points=part[:, :2], heights=if_stated(part[:, 2]), properties=own)
        if change is not None:
            if change.new is not None:
                yield replace(change.as_line(), id=line.id, properties=others)
            start = change.span[1]


def _renamed(part: MapLine) -> MapLine:
    """An id is unique, so only the first part of a line keeps it. The others name it as `base_id`."""
    if part.id is None:
        return part
    properties = {name: value for name, value in part.properties.items() if name not in (FEATURE_ID, "id")}
    name = f"{part.id}-{zlib.crc32(part.points[0].round(1).tobytes()):08x}"
    return replace(part, id=name, properties=properties | {"base_id": part.id})
