"""What an update gives to the stages and writers after it, and what it confirmed of the base map."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from csmap_jax.formats.base_map import CONFIRMED, BaseMap, Piece
from csmap_jax.formats.parsing.osm import Key, Tagged
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.ragged import equal_runs
from csmap_jax.records import Change, MapLine, VectorMap
from csmap_jax.update.evidence import Evidence
from csmap_jax.update.strands import within


@dataclass(frozen=True, eq=False)
class Update:
    base: BaseMap
    map: VectorMap  # the whole updated map
    changes: tuple[Change, ...]  # the most confident first
    metres: dict[str, float]  # of line: confirmed, undecided, unseen, removed, moved and added
    pieces: Sequence[Piece]  # the lines of `map`, each with its place in the base map
    edits: Mapping[Key, Tagged | None]  # of a Lanelet2 base map's elements

    @property
    def summary(self) -> str:
        others = Counter(change.status for change in self.changes if not change.applied)
        left = "".join(f", {count} {status}" for status, count in sorted(others.items()))
        lengths = ", ".join(f"{length:,.0f} m {status}" for status, length in self.metres.items())
        applied = len(self.changes) - others.total()
        return f"updated the base map with {applied} change(s) applied{left}: {lengths}"


def confirm(
    base: BaseMap, old: Evidence, changes: Sequence[Change]
) -> tuple[dict[int, MapLine], dict[str, float]]:
    """The confirmed lines by index, with their stretches and drives, and the metres of each status.

    All but `added` sum to the length of the base map. A change counts whether it is applied or not.
    """
    stations, kept, lines = old.stations, old.seen, {}
    along, lengths = stations.spans.mean(axis=1), dict.fromkeys(("removed", "moved", "added"), 0.0)
    for change in changes:
        kept &= (stations.line_of != change.line) | (along < change.span[0]) | (along > change.span[1])
        lengths[change.kind] += polyline.length(change.points if change.old is None else change.old)
    sure = kept & (old.ratio > 0)
    for own in (own for own in equal_runs(stations.line_of) if sure[own].any()):
        spans = np.round(sorted(stations.span(within(own, run)) for run in chains.runs(sure[own])), 2)
        names = old.poll(np.r_[own][sure[own]], present=True).drives
        line = stations.lines[index := int(stations.line_of[own.start])]
        properties = {**line.properties, CONFIRMED: spans.tolist()}
        lines[index] = replace(line, properties=properties, drives=len(names), seen_by=names)
    seen = {"confirmed": float(stations.steps @ sure), "undecided": float(stations.steps @ (kept & ~sure))}
    total = float(np.nansum(shapely.length(base.tree.geometries)))
    unseen = max(total - sum(seen.values()) - lengths["removed"] - lengths["moved"], 0.0)
    return lines, seen | {"unseen": unseen} | lengths
