"""Decides what changed: first what has left its place, and then what to add to the lines that remain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.lanes import simplified
from csmap_jax.records import Change, MapLine, Schema
from csmap_jax.records.changes import ChangeKind
from csmap_jax.records.schema import reversed_marking
from csmap_jax.update.additions import find_additions
from csmap_jax.update.applying import apply_changes, without_steps
from csmap_jax.update.confidence import LIKELY, Finding
from csmap_jax.update.evidence import FleetEvidence, LineEvidence, Poll
from csmap_jax.update.heights import Surface
from csmap_jax.update.moves import Departure, find_departures
from csmap_jax.update.sightings import FOUND
from csmap_jax.update.stations import SPACING, Stations, nearest, section
from csmap_jax.update.stretches import Stretch

_BLUR = 2  # stations by which detections blur the end of a line
_CONTEXT = 5  # stations on each side of a short change that count towards its confidence
_LEAST_SHIFT, _SCATTERS = 0.6, 8  # the shortest move in metres, and in units of the new lines' scatter


@dataclass(frozen=True, eq=False)
class Comparison:
    """The evidence along the base map's lines and along the newly mapped ones."""

    old: LineEvidence
    new: LineEvidence
    fleet: FleetEvidence
    schema: Schema
    settings: UpdateSettings

    def findings(self, least: float = LIKELY) -> list[Finding]:
        """The changes whose confidence is at least `least`, most confident first, one for each line."""
        least_shift = min(max(_LEAST_SHIFT, _SCATTERS * self._scatter), self.settings.separation)
        departures, lines = (
            find_departures(self.old, self.new, least_shift, self.settings),
            self.old.stations.lines,
        )
        found = [one for departure in departures for one in self._departed(departure)]
        likely = without_steps(lines, [one.change for one in found if one.confidence >= LIKELY])
        kept = Stations.of(dict(enumerate(piece.line for piece in apply_changes(lines, likely))), self.schema)
        found += [
            one
            for addition in find_additions(self.new, kept, self.settings)
            for one in self._added(*addition)
        ]
        return sorted((one for one in found if one.confidence >= least), key=lambda one: -one.confidence)

    @cached_property
    def _scatter(self) -> float:
        """How exactly this fleet places a line: the lower quartile of the new lines' offsets, in metres."""
        old, new = self.old.stations, self.new.stations
        twin = nearest(new.places, old.places, self.settings.separation)[1]
        step, along = new.xy[twin >= 0] - old.xy[twin[twin >= 0]], old.tangents[twin[twin >= 0]]
        offsets = np.abs(step[:, 0] * along[:, 1] - step[:, 1] * along[:, 0])
        return max(float(np.quantile(np.r_[offsets, np.full(20, 0.15)], 0.25)), 0.01)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self.old.stations.places[self.old.seen][:, [0, 1, 3]])

    def _departed(self, departure: Departure) -> Iterator[Finding]:
        old, (stretch, shifts, onto) = self.old.stations, departure
        for piece in old.by_line(_to_line_ends(old, stretch.run)):
            own = np.clip(np.arange(piece.start, piece.stop) - stretch.run.start, 0, len(onto) - 1)
            index, span = int(old.line_of[piece.start]), old.span(piece)
            line = old.lines[index]
            before = section(line.xyz, *span)
            if shifts is None:
                after, distance, polls = None, 0.0, (self.fleet.poll(self.old.row[piece]), None)
            else:
                edges = np.arange(piece.start, piece.stop + 1) - stretch.run.start - 0.5
                field = np.stack([np.interp(edges, np.arange(len(axis)), axis) for axis in shifts.T], axis=1)
                after = self._shifted(
                    before, np.r_[old.spans[piece, 0], old.spans[piece.stop - 1, 1]] - span[0], field
                )
                distance = float(np.hypot(*shifts[own].T).mean())
                landed = onto[own] if (onto[own] >= 0).any() else onto
                rows = self.old.row[piece], self.new.row[landed[landed >= 0]]
                polls = tuple(self.fleet.poll(one, close=distance < 1.4 * FOUND) for one in rows)
            finding = self._finding(line, before, after, stretch, piece, distance, *polls)
            yield finding._replace(change=replace(finding.change, line=index, span=span, base_id=line.id))

    def _shifted(self, points: np.ndarray, along: np.ndarray, field: np.ndarray) -> Float[np.ndarray, "_n 3"]:
        """The line under shifts that are given at distances `along` it. Heights follow the road's slope."""
        points, order = polyline.densify(points, SPACING), np.argsort(along)
        shifts = [np.interp(polyline.arc_length(points), along[order], axis[order]) for axis in field.T]
        moved = points + np.c_[*shifts, np.zeros(len(points))]
        moved[:, 2] += self._surface.under(moved) - self._surface.under(points)
        return _simplified(moved)

    def _added(self, stretch: Stretch, points: Float[np.ndarray, "n 3"]) -> Iterator[Finding]:
        new, points = self.new.stations, np.c_[points[:, :2], self._surface.under(points)]
        for piece in new.by_line(stretch.run):
            line, backward = new.lines[new.line_of[piece.start]], np.subtract(*new.spans[piece.start]) > 0
            line = replace(line, marking=reversed_marking(line.marking)) if backward else line
            own = _simplified(points[piece.start - stretch.run.start : piece.stop - stretch.run.start + 1])
            if polyline.length(own):
                yield self._finding(
                    line, None, own, stretch, piece, 0.0, None, self.fleet.poll(self.new.row[piece])
                )

    def _finding(
        self,
        line: MapLine,
        before: np.ndarray | None,
        after: np.ndarray | None,
        stretch: Stretch,
        piece: slice,
        distance: float,
        at_old: Poll | None,
        at_new: Poll | None,
    ) -> Finding:
        """A change of one line, with the evidence of its own stations."""
        kind: ChangeKind = "added" if before is None else "removed" if after is None else "moved"
        poll, points = at_new or at_old, before if after is None else after
        assert poll is not None and points is not None
        backing = poll.found > 0.5 if at_new else poll.found < 0.5
        if at_old and at_new:
            backing &= poll.found > np.interp(poll.drives, at_old.drives, at_old.found)
        names = tuple(self.fleet.names[drive] for drive in poll.drives[backing])
        trips = self.fleet.trips[poll.drives[backing]]
        looked = sum((poll.covered[backing][trips == trip].any(axis=0) for trip in set(trips)), np.zeros(1))
        first = piece.start - stretch.run.start
        gain = stretch.gain[max(first - _CONTEXT, 0) : piece.stop - stretch.run.start + _CONTEXT]
        times = poll.times[backing] if names else np.full(1, np.nan)
        change = Change(
            kind,
            line.class_name,
            old=None if before is None else before[:, :2],
            new=None if after is None else after[:, :2],
            confidence=1.0,
            drives=names,
            first_seen=float(times.min()),
            last_seen=float(times.max()),
            old_votes=at_old and at_old.votes,
            new_votes=at_new and at_new.votes,
            distance=distance,
            heights=points[:, 2] if np.isfinite(points[:, 2]).all() else None,
            marking=line.marking,
            colour=line.colour,
        )
        outline, drives = (
            self.schema.kind(line.class_name) != "line",
            int(np.quantile(looked, 0.25, method="lower")),
        )
        return Finding(
            change, outline, float(gain.mean()), len(stretch.gain), stretch.cost, drives, self._scatter
        )


def _to_line_ends(old: Stations, run: slice) -> slice:
    """Moves each end of a run to the end of a base line close by, since detections blur where it is."""
    joints = np.array([(own.start, own.stop) for own in old.by_line(old.strand(run))]).ravel()
    start, stop = (int(joints[np.abs(joints - at).argmin()]) for at in (run.start, run.stop))
    start, stop = (
        joint if abs(joint - at) <= _BLUR else at for joint, at in ((start, run.start), (stop, run.stop))
    )
    return slice(start, stop) if start < stop else run


def _simplified(points: Float[np.ndarray, "_n 3"]) -> Float[np.ndarray, "_m 3"]:
    known = np.isfinite(points[:, 2]).all()
    return simplified(np.nan_to_num(points)) * np.array([[1, 1, 1 if known else np.nan]])
