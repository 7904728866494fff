"""What an update gives to the stages and writers after it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from csmap_jax.formats.base_map import BaseMap, Piece
from csmap_jax.formats.parsing.osm import Key, Tagged
from csmap_jax.records import Change, VectorMap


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
