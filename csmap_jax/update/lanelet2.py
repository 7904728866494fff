"""Applies changes to a Lanelet2 base map. One that alters lanes or rules needs a person to accept it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from csmap_jax.formats.base_map import BaseMap
from csmap_jax.formats.parsing.osm import Key, Tagged
from csmap_jax.formats.patching import crossings, lanelets, lanes, ways
from csmap_jax.formats.patching.draft import Draft, UnsafeEdit
from csmap_jax.geometry import polyline
from csmap_jax.records import Change, MapLine, Track
from csmap_jax.update.applying import without_steps

_RELATED = 6.0  # metres within which changes may depend on each other
_NO_KERBS = "the map has no kerbs or road borders, so its boundary is only the outline of its lanelets"


def patch_lanelet2(
    base: BaseMap, near: Mapping[int, MapLine], changes: Sequence[Change], paths: Sequence[Track]
) -> tuple[list[Change], dict[Key, Tagged | None], dict[int, MapLine]]:
    """Edits the map.

    Args:
        base: A Lanelet2 map.
        near: Its lines around the changes, by index.
        changes: With distinct ids, and the statuses that the evidence and a person gave them.
        paths: Of the drives. No lane that a change's own drives used is removed.

    Returns:
        The changes with their effects and final statuses, the edited elements, and the map's lines by index.
        Those that no change describes, such as a crossing's markings, have followed their ways.
    """
    assert base.osm is not None
    if not base.map.curves("boundary"):
        changes = [
            replace(c, status="unsafe", withheld=_NO_KERBS) if c.class_name == "boundary" else c
            for c in changes
        ]
    shapes = [shapely.MultiLineString([line for line in (c.old, c.new) if line is not None]) for c in changes]
    patcher, groups = (
        _Patcher(Draft(base.osm, base.georeference, shapes), near, paths),
        DisjointSet(range(len(changes))),
    )
    for pair in shapely.STRtree(shapes).query(shapes, "dwithin", _RELATED).T.tolist():
        groups.merge(*pair)
    final = {}
    for group in sorted(map(sorted, groups.subsets())):
        final |= {change.id: change for change in patcher.settle([changes[index] for index in group])}
    draft, lines = patcher.draft, dict(enumerate(base.map.lines))
    edits = draft.edits()
    touched = {user.id for kind, name in edits if kind == "node" for user in draft.users(kind, name)}
    for index, line in list(lines.items()):
        if line.class_name not in base.schema.names and (line.id in touched or ("way", line.id) in edits):
            del lines[index]
            if draft.has_way(str(line.id)):
                curve = draft.curve(str(line.id))
                lines[index] = replace(
                    line, points=curve[:, :2], heights=None if line.heights is None else curve[:, 2]
                )
    return [final[change.id] for change in changes], edits, dict(sorted(lines.items()))


class _Patcher:
    def __init__(self, draft: Draft, near: Mapping[int, MapLine], paths: Sequence[Track]):
        self.draft, self.near, self.paths = draft, near, {path.name: path.xy for path in paths}
        self.current, self.effects = "", defaultdict[str, list[str]](list)

    def settle(self, changes: Sequence[Change]) -> Iterator[Change]:
        """Of some related changes, carries out those to be applied. A trial shows what the rest do."""
        before = self.draft.state
        trial = self._apply(
            [replace(c, status="accepted") for c in changes if c.status not in ("rejected", "unsafe")]
        )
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
            self.draft.state, self.effects = dict(before), defaultdict(list)
            active = [change for change in outcomes.values() if change.applied]
            try:
                self._carry_out(without_steps(self.near, active))
            except UnsafeEdit as error:
                outcomes[self.current] = replace(outcomes[self.current], status="unsafe", withheld=str(error))
                continue
            for change in active:
                effect = ", ".join(dict.fromkeys(self.effects[change.id])) or None
                outcomes[change.id] = replace(change, effect=effect)
                if effect and change.status == "applied":
                    outcomes[change.id] = replace(
                        change, effect=effect, status="proposed", withheld=f"it {effect}"
                    )
            if all(outcomes[change.id].applied for change in active):
                return outcomes

    def _carry_out(self, changes: Sequence[Change]) -> None:
        """Closes lanes first, so that a kerb may move across them, and adds lanes last."""
        draft, plans, drawn = self.draft, dict[Change, ways.Targets](), dict[Change, list[str]]()
        for change in self._each(change for change in changes if change.class_name == "boundary"):
            lanes.close_lanes(draft, change, changes, self._driven(change))
        for change in self._each(change for change in changes if change.kind == "removed"):
            if outline := self._crossing(change):
                crossings.remove_crossing(draft, outline)
            else:
                ways.remove_line(draft, change)
        targets = defaultdict[str, dict[str, np.ndarray]](dict)
        for change in self._each(change for change in changes if change.kind == "moved"):
            outline = self._crossing(change)
            plans[change] = (
                crossings.plan_move(draft, change, outline) if outline else ways.plan_move(draft, change)
            )
            for node, places in plans[change].items():
                targets[node] |= places
        before = {change: lanelets.lanelets_at(draft, set(plans[change])) for change in self._each(plans)}
        draft.state |= {("node", node): np.mean([*own.values()], axis=0) for node, own in targets.items()}
        for change in self._each(plans):
            for node in plans[change]:
                ways.check_node(draft, node, targets[node])
            for lanelet in before[change]:
                ways.check_shape(draft, lanelet)
        for change in self._each(change for change in changes if change.kind == "added"):
            if change.class_name == "ped_crossing":
                crossings.add_crossing(draft, change.as_line())
            else:
                drawn[change] = ways.add_line(draft, change.as_line())
        for change in self._each(change for change in drawn if change.class_name in ("divider", "boundary")):
            for way in drawn[change]:
                if change.class_name == "divider":
                    lanes.divide_lanes(draft, way, change.xyz)
                lanes.add_lanes(draft, way, change.xyz, self._driven(change))

    def _each(self, changes: Iterable[Change]) -> Iterator[Change]:
        """Makes each change in turn the one that effects and refusals are put down to."""
        for change in changes:
            self.current, self.draft.effects = change.id, self.effects[change.id]
            yield change

    def _crossing(self, change: Change) -> MapLine | None:
        return self.near.get(change.line or 0) if change.class_name == "ped_crossing" else None

    def _driven(self, change: Change) -> lanes.Driven:
        """The positions and directions of the change's own drives around it."""
        rows, area = [np.zeros((0, 4))], shapely.linestrings(change.points).buffer(2 * _RELATED)
        for path in (self.paths[name] for name in change.drives if len(self.paths.get(name, ())) > 1):
            for part in shapely.get_parts(shapely.clip_by_rect(shapely.linestrings(path), *area.bounds)):
                points = polyline.resample(shapely.get_coordinates(part), 0.5)
                rows.append(np.c_[points, polyline.tangents(points)])
        return np.concatenate(rows)
