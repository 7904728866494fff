"""Applies changes to a Lanelet2 base map. One that alters lanes or rules needs a person to accept it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.base_map import BaseMap
from csmap_jax.formats.parsing.osm import Key, Tagged
from csmap_jax.formats.patching import lanelets, lanes, ways
from csmap_jax.formats.patching.draft import Draft, UnsafeEdit
from csmap_jax.geometry import polyline
from csmap_jax.geometry.neighbours import components
from csmap_jax.records import Change, MapLine, Track
from csmap_jax.records.drives import if_stated
from csmap_jax.update.applying import without_steps

_RELATED = 6.0  # metres within which changes may depend on each other
_NO_KERBS = "the map has no kerbs or road borders, so its boundary is only the outline of its lanelets"


def patch_lanelet2(
    base: BaseMap, near: Mapping[int, MapLine], changes: Sequence[Change], paths: Sequence[Track]
) -> tuple[list[Change], dict[Key, Tagged | None], dict[int, MapLine]]:
    """Edits the map.

    Args:
        base: Nothing is done unless it is a Lanelet2 map.
        near: Its lines around the changes, by index.
        changes: With distinct ids, and the statuses that the evidence and a person gave them.
        paths: Of the drives. No lane that a change's own drives used is removed.

    Returns:
        The changes with their effects and final statuses, the edited elements, and the map's lines by index.
        Those that no change describes, such as a crossing's markings, have followed their ways.
    """
    lines = dict(enumerate(base.map.lines))
    if base.osm is None or not changes:
        return list(changes), {}, lines
    if not base.map.curves("boundary"):
        unsafe: dict[str, Any] = {"status": "unsafe", "withheld": _NO_KERBS}
        changes = [replace(c, **unsafe) if c.class_name == "boundary" else c for c in changes]
    shapes = [shapely.MultiLineString([line for line in (c.old, c.new) if line is not None]) for c in changes]
    groups = components(len(changes), shapely.STRtree(shapes).query(shapes, "dwithin", _RELATED).T)
    patcher = _Patcher(draft := Draft(base.osm, base.georeference, shapes), near, paths)
    related = (list(compress(changes, groups == group)) for group in np.unique(groups))
    final, edits = {change.id: change for own in related for change in patcher.settle(own)}, draft.edits()
    touched = {user.id for kind, name in edits if kind == "node" for user in draft.users(kind, name)}
    for index, line in enumerate(base.map.lines):
        if line.class_name not in base.schema.names and (line.id in touched or ("way", line.id) in edits):
            if draft.has_way(str(line.id)):
                curve = draft.curve(str(line.id))
                lines[index] = replace(line, points=curve[:, :2], heights=if_stated(curve[:, 2]))
            else:
                del lines[index]
    return [final[change.id] for change in changes], edits, lines


class _Patcher:
    def __init__(self, draft: Draft, near: Mapping[int, MapLine], paths: Sequence[Track]):
        self.draft, self.near, self.paths = draft, near, {path.name: path.xy for path in paths}
        self.effects, self.refusals = defaultdict[str, list[str]](list), dict[str, str]()  # by a change's id

    def settle(self, changes: Sequence[Change]) -> Iterator[Change]:
        """Of some related changes, carries out those to be applied. A trial shows what the rest would do."""
        before, possible = self.draft.state, [c for c in changes if c.status not in ("rejected", "unsafe")]
        trial = self._apply([replace(change, status="accepted") for change in possible])
        self.draft.state = before
        real = self._apply([change for change in changes if change.applied])
        for change in changes:
            tried, outcome = trial.get(change.id, change), real.get(change.id, change)
            if not outcome.applied and tried.status == "unsafe":
                outcome = tried
            elif outcome.status == "unsafe" and change.status == "applied":  # It needs a proposal beside it.
                outcome = replace(outcome, status="proposed")
            yield outcome if outcome.applied else replace(outcome, effect=tried.effect)

    def _apply(self, changes: Sequence[Change]) -> dict[str, Change]:
        """Leaving one change out can make its neighbours unsafe, so the rest are then tried again."""
        before, outcomes = self.draft.state, {change.id: change for change in changes}
        while True:
            self.draft.state, self.effects, self.refusals = dict(before), defaultdict(list), {}
            self._carry_out(without_steps(self.near, changes))
            for change in changes:
                effect = ", ".join(dict.fromkeys(self.effects[change.id])) or None
                if reason := self.refusals.get(change.id):
                    outcomes[change.id] = replace(change, status="unsafe", withheld=reason)
                elif effect and change.status == "applied":
                    outcomes[change.id] = replace(change, status="proposed", withheld=f"it {effect}")
                else:
                    outcomes[change.id] = replace(change, effect=effect)
            if all(outcomes[change.id].applied for change in changes):
                return outcomes
            changes = [change for change in changes if outcomes[change.id].applied]

    def _carry_out(self, changes: Sequence[Change]) -> None:
        """Closes lanes first, so that a kerb may move across them, and adds lanes last."""
        draft, targets = self.draft, defaultdict[str, dict[str, np.ndarray]](dict)
        kerbs = [change for change in changes if change.class_name == "boundary"]
        removed, moved, added = ([c for c in changes if c.kind == k] for k in ("removed", "moved", "added"))
        self._each(kerbs, lambda kerb: lanes.close_lanes(draft, kerb, changes, self._driven(kerb)))
        self._each(removed, lambda c: ways.remove(draft, c, self.near[c.line or 0]))
        plans = self._each(moved, lambda c: ways.plan_move(draft, c, self.near[c.line or 0]))
        before = self._each(plans, lambda change: lanelets.lanelets_at(draft, set(plans[change])))
        for node, places in (item for plan in plans.values() for item in plan.items()):
            targets[node] |= places
        draft.state |= {("node", node): np.mean([*own.values()], axis=0) for node, own in targets.items()}
        self._each(before, lambda c: ways.check_move(draft, {n: targets[n] for n in plans[c]}, before[c]))
        drawn = self._each(added, lambda change: ways.add(draft, change.as_line()))
        self._each(drawn, lambda change: lanes.make_lanes(draft, change, drawn[change], self._driven(change)))

    def _each(self, changes: Iterable[Change], step: Callable[[Change], Any]) -> dict[Change, Any]:
        """The results of a step for each change that it does not refuse."""
        results = {}
        for change in (change for change in changes if change.id not in self.refusals):
            before, self.draft.effects = dict(self.draft.state), self.effects[change.id]
            try:
                results[change] = step(change)
            except UnsafeEdit as error:
                self.draft.state, self.refusals[change.id] = before, str(error)
        return results

    def _driven(self, change: Change) -> lanes.Driven:
        """The positions and directions of the change's own drives around it."""
        rows, area = [np.zeros((0, 4))], shapely.linestrings(change.points).buffer(2 * _RELATED)
        for path in (self.paths[name] for name in change.drives if len(self.paths.get(name, ())) > 1):
            for part in shapely.get_parts(shapely.clip_by_rect(shapely.linestrings(path), *area.bounds)):
                points = polyline.resample(shapely.get_coordinates(part), 0.5)
                rows.append(np.c_[points, polyline.tangents(points)])
        return np.concatenate(rows)
