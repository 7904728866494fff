"""Applies changes to a base map's lines. What they do not touch is carried over exactly."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.formats.base_map import CONFIRMED, Piece, Span
from csmap_jax.formats.geojson import FEATURE_ID
from csmap_jax.geometry import polyline
from csmap_jax.records import Change, MapLine
from csmap_jax.update.stations import SAME_POINT, section

_TAPER = 3.0  # metres over which a moved stretch returns to the rest of its line
_SCRAP = 1e-3  # metres of a line that are not worth keeping


class Confirmation(NamedTuple):
    """The stretches of a base line that the drives found where they were, and those drives."""

    spans: Sequence[Span] = ()
    drives: tuple[str, ...] = ()


def apply_changes(
    base: Mapping[int, MapLine],
    changes: Iterable[Change],
    confirmed: Mapping[int, Confirmation] | None = None,
) -> list[Piece]:
    """The base lines, which are given by index, after the applied changes. The added lines follow."""
    by_line, pieces = defaultdict[int | None, list[Change]](list), []
    for change in changes:
        by_line[change.line] += [change] * change.applied
    for index, line in base.items():
        for rank, (span, made) in enumerate(_cut(line, by_line.get(index, []))):
            if (own := (confirmed or {}).get(index)) or CONFIRMED in made.properties:
                made = _confirmed(made, span, own or Confirmation())
            pieces.append(Piece(_renamed(made) if rank else made, index, span))
    return pieces + [Piece(change.as_line()) for change in by_line[None]]


def without_steps(base: Mapping[int, MapLine], changes: Sequence[Change]) -> list[Change]:
    """Bends each end of an applied move back to its old place, if a line that stays there meets it."""
    if not (moves := [change for change in changes if change.applied and change.kind == "moved"]):
        return list(changes)
    lines = [piece.line for piece in apply_changes(base, changes) if piece.line.source == "base"]
    staying, olds = [line.points for line in lines], [move.old for move in moves if move.old is not None]
    before = np.concatenate([points[[0, -1]] for points in staying + olds])
    after = np.concatenate([points[[0, -1]] for points in staying + [move.points for move in moves]])
    names = np.repeat([line.class_name for line in lines] + [move.class_name for move in moves], 2)
    tree, bent = KDTree(before), dict[Change, Change]()
    for end in range(2 * len(lines), len(before)):
        met = [
            other for other in tree.query_ball_point(before[end], SAME_POINT) if names[other] == names[end]
        ]
        if np.ptp(after[met], axis=0).max() > SAME_POINT:
            move = moves[end // 2 - len(lines)]
            points = bent.get(move, move).xyz[:: -1 if end % 2 else 1]
            rest = section(points, min(_TAPER, (length := polyline.length(points)) / 2), length)
            points = np.r_[[[*before[end], points[0, 2]]], rest][:: -1 if end % 2 else 1]
            bent[move] = replace(
                move, new=points[:, :2], heights=None if move.heights is None else points[:, 2]
            )
    return [bent.get(change, change) for change in changes]


def _cut(line: MapLine, changes: Sequence[Change]) -> Iterator[tuple[Span | None, MapLine]]:
    """What becomes of a line, in order along it. The span is None if it is untouched."""
    if not changes:
        yield None, line
        return
    start = 0.0
    for change in [*sorted(changes, key=lambda change: change.span), None]:
        stop = change.span[0] if change else polyline.length(line.points)
        if stop - start > _SCRAP:
            part = section(line.xyz, start, stop)
            yield (
                (start, stop),
                replace(line, points=part[:, :2], heights=None if line.heights is None else part[:, 2]),
            )
        if change is not None:
            if change.new is not None:
                yield change.span, replace(change.as_line(), id=line.id, properties=line.properties)
            start = change.span[1]


def _renamed(part: MapLine) -> MapLine:
    """An id is unique, so only the first part of a line keeps it. The others name it as `base_id`."""
    if part.id is None:
        return part
    properties = {name: value for name, value in part.properties.items() if name not in (FEATURE_ID, "id")}
    name = f"{part.id}-{zlib.crc32(part.points[0].round(1).tobytes()):08x}"
    return replace(part, id=name, properties=properties | {"base_id": part.id})


def _confirmed(line: MapLine, part: Span | None, confirmation: Confirmation) -> MapLine:
    """The line with the confirmed spans that lie in it, measured from its own start."""
    properties = {name: value for name, value in line.properties.items() if name != CONFIRMED}
    start, stop = part or (0.0, np.inf)
    within = (np.reshape(confirmation.spans, (-1, 2)).clip(start, stop) - start).round(2)
    if line.source != "base" or not (spans := within[within[:, 1] > within[:, 0]].tolist()):
        return replace(line, properties=properties)
    names = confirmation.drives
    return replace(line, properties=properties | {CONFIRMED: spans}, drives=len(names), seen_by=names)
