"""Applies changes to a base map's lines. What they do not touch is carried over exactly."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from csmap_jax.formats.base_map import CONFIRMED, Piece, Span
from csmap_jax.formats.geojson import FEATURE_ID
from csmap_jax.geometry import polyline
from csmap_jax.records import Change, MapLine
from csmap_jax.update.stations import section

_SCRAP = 1e-3  # metres of a line that are not worth keeping


def apply_changes(
    base: Sequence[MapLine], changes: Sequence[Change], confirmed: Mapping[int, Sequence[Span]] | None = None
) -> list[Piece]:
    """The updated lines: the base map's in their order, then the added ones. Withheld changes are skipped.

    `confirmed` gives the stretches that the drives confirmed, by the index of their line.
    """
    by_line: defaultdict[int | None, list[Change]] = defaultdict(list)
    for change in changes:
        if change.withheld is None:
            by_line[change.line].append(change)
    pieces = []
    for index, line in enumerate(base):
        for rank, (span, made) in enumerate(_cut(line, by_line.get(index, []))):
            properties = {name: value for name, value in made.properties.items() if name != CONFIRMED}
            if rank and FEATURE_ID in properties:  # A feature's id is unique, so the first part keeps it.
                properties["base_id"] = properties.pop(FEATURE_ID)
            if made.source == "base" and (spans := _within((confirmed or {}).get(index, ()), span)):
                properties[CONFIRMED] = spans
            pieces.append(Piece(replace(made, properties=properties), index, span))
    return pieces + [Piece(_observed(change)) for change in by_line[None]]


def _observed(change: Change) -> MapLine:
    assert change.new is not None
    return MapLine(change.class_name, change.new, "observed", change.confidence, len(change.drives))


def _cut(line: MapLine, changes: Sequence[Change]) -> Iterator[tuple[Span | None, MapLine]]:
    """What becomes of a line, in order along it. The span is None if it is untouched."""
    if not changes:
        yield None, line
        return
    start = 0.0
    for change in [*sorted(changes, key=lambda change: change.span), None]:
        stop = change.span[0] if change else polyline.length(line.points)
        if stop - start > _SCRAP:
            yield (start, stop), replace(line, points=section(line.points, start, stop))
        if change is not None:
            if change.new is not None:
                yield change.span, replace(_observed(change), properties=line.properties)
            start = change.span[1]


def _within(spans: Sequence[Span], part: Span | None) -> list[list[float]]:
    """The spans that lie in a part of their line, measured from the start of that part."""
    if not spans:
        return []
    start, stop = part or (0.0, np.inf)
    return [span for span in (np.clip(spans, start, stop) - start).round(2).tolist() if span[1] > span[0]]
