"""Decides what changed: first what has left its place, and then what to add to the lines that remain."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.lanes import simplified
from csmap_jax.geometry.ragged import equal_runs
from csmap_jax.geometry.vectors import cross
from csmap_jax.records import Change, MapLine, Schema
from csmap_jax.records.drives import if_stated
from csmap_jax.update.additions import find_additions
from csmap_jax.update.applying import apply_changes, without_steps
from csmap_jax.update.confidence import Finding
from csmap_jax.update.evidence import Evidence, Poll
from csmap_jax.update.heights import Surface
from csmap_jax.update.moves import Departure, find_departures
from csmap_jax.update.strands import Strands, Stretch, within
from csmap_jax.vector.stations import STEP

_BLUR = 2.5  # metres by which detections blur the end of a line
_BESIDE = 10.0  # metres from a new line within which a base line can matter to it, even after a move
_CONTEXT = 5  # stations on each side of a short change that count towards its confidence
_LEAST_SHIFT, _SCATTERS = 0.6, 8  # the shortest move in metres, and in units of the new lines' scatter
_USUAL_OFFSETS = np.full(20, 0.15)  # metres; a prior on that scatter, for a small map


class Comparison:
    """The evidence along the base map's lines, and along the newly mapped ones."""

    def __init__(self, old: Evidence, new: Evidence, schema: Schema, settings: UpdateSettings):
        self.old, self.new, self.schema, self.settings = old, new, schema, settings
        self._surface = Surface(old.stations.points[old.seen])
        base, fresh = old.stations, new.stations
        twin = base.nearest(fresh.points, fresh.classes, settings.separation)
        offsets = cross(fresh.xy[twin >= 0] - base.xy[twin[twin >= 0]], base.tangents[twin[twin >= 0]])
        self._scatter = max(float(np.quantile(np.r_[np.abs(offsets), _USUAL_OFFSETS], 0.25)), 0.01)

    def findings(self) -> list[Finding]:
        """Every apparent change, however unlikely. One that spans several lines is listed for each."""
        least_shift = min(max(_LEAST_SHIFT, _SCATTERS * self._scatter), self.settings.separation)
        departures = find_departures(self.old, self.new, least_shift, self.settings)
        found, old = [one for own in departures for one in self._departed(own)], self.old.stations
        beside = np.unique(old.line_of[self.new.stations.nearest(old.points, old.classes, _BESIDE) >= 0])
        lines = {index: old.lines[index] for index in beside.tolist()}
        likely = without_steps(old.lines, [one.change for one in found if one.log_odds > 0])
        kept = Strands(dict(enumerate(piece.line for piece in apply_changes(lines, likely))), self.schema)
        found += [one for own in find_additions(self.new, kept, self.settings) for one in self._added(*own)]
        return [one for one in found if one.drives or one.evidence > 0]

    def _departed(self, departure: Departure) -> Iterator[Finding]:
        old, (stretch, shift, onto) = self.old.stations, departure
        for piece, own in _pieces(old, stretch):
            line, (start, stop) = old.lines[index := int(old.line_of[piece.start])], old.span(piece)
            length = polyline.length(line.points)
            if stop - start < min(_BLUR, length - STEP) and piece != stretch.run:
                continue
            span = (0.0 if start < _BLUR else start, length if stop > length - _BLUR else stop)
            before, gone = polyline.between(line.xyz, *span), self.old.poll(np.r_[piece], present=False)
            if shift.any():
                after, landed = before + np.array([[*shift, 0]]), onto[own] if onto[own].max() >= 0 else onto
                after[:, 2] += self._surface.under(after) - self._surface.under(before)
                change = _change(line, after, poll := self.new.poll(landed[landed >= 0], present=True))
                change = replace(change, kind="moved", distance=float(np.hypot(*shift)))
            else:
                change = replace(
                    _change(line, before, poll := gone), kind="removed", new=None, new_votes=None
                )
            change = replace(change, old=before[:, :2], old_votes=gone.votes, line=index, span=span)
            yield self._finding(replace(change, base_id=line.id), poll, stretch, own)

    def _added(self, stretch: Stretch, points: polyline.Chain) -> Iterator[Finding]:
        new = self.new.stations
        for piece, own in _pieces(new, stretch):
            line, step = new.lines[new.line_of[piece.start]], -1 if new.backward[piece.start] else 1
            curve = line.xyz if chains.is_ring(points[own]) else points[own][::step]  # Stations cut corners.
            curve = simplified(np.c_[curve[:, :2], self._surface.under(curve)])
            if polyline.length(curve):
                poll = self.new.poll(np.r_[piece], present=True)
                yield self._finding(_change(line, curve, poll), poll, stretch, own)

    def _finding(self, change: Change, poll: Poll, stretch: Stretch, own: slice) -> Finding:
        evidence = float(stretch.gain[max(own.start - _CONTEXT, 0) : own.stop + _CONTEXT].mean())
        return Finding(change, poll.independent, evidence, len(stretch.gain), stretch.cost, self._scatter)


def _pieces(stations: Strands, stretch: Stretch) -> Iterator[tuple[slice, slice]]:
    """The part of a stretch on each line: among all stations, and among the stretch's own."""
    return ((within(stretch.run, own), own) for own in equal_runs(stations.line_of[stretch.run]))


def _change(line: MapLine, points: polyline.Chain, poll: Poll) -> Change:
    """The addition of these points, with the line's class and paint."""
    change = Change("added", line.class_name, None, points[:, :2], 1.0, poll.drives, *poll.times)
    change = replace(change, new_votes=poll.votes, heights=if_stated(points[:, 2]))
    return replace(change, marking=line.marking, colour=line.colour)
