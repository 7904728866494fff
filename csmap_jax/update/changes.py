"""Decides what changed: first what has left its place, and then what to add to the lines that remain."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.lanes import simplified
from csmap_jax.geometry.vectors import cross
from csmap_jax.records import Change, MapLine
from csmap_jax.records.schema import reversed_marking
from csmap_jax.update.additions import find_additions
from csmap_jax.update.applying import apply_changes, without_steps
from csmap_jax.update.confidence import Finding
from csmap_jax.update.evidence import FleetEvidence
from csmap_jax.update.heights import Surface, on_datum
from csmap_jax.update.moves import Departure, find_departures
from csmap_jax.update.stations import SPACING, Stations, nearest, section
from csmap_jax.update.stretches import Stretch
from csmap_jax.update.tally import BASE, NEW

_BLUR = 2  # stations by which detections blur the end of a line
_CONTEXT = 5  # stations on each side of a short change that count towards its confidence
_LEAST_SHIFT, _SCATTERS = 0.6, 8  # the shortest move in metres, and in units of the new lines' scatter
_USUAL_OFFSETS = np.full(20, 0.15)  # metres; a prior on that scatter, for a small map


class Comparison:
    """The evidence along the base map's lines, which are given by index, and along the newly mapped ones."""

    def __init__(
        self,
        base: Mapping[int, MapLine],
        fresh: Sequence[MapLine],
        fleet: FleetEvidence,
        settings: UpdateSettings,
    ):
        self.fleet, self.settings = fleet, settings
        self.old = fleet.along(old := Stations.of(base, fleet.schema), BASE)
        found = fleet.along(Stations.of(dict(enumerate(fresh)), fleet.schema), NEW)
        self.new = found._replace(stations=(new := on_datum(found.stations, old)))
        self._surface = Surface(old.places[self.old.seen][:, [0, 1, 3]])
        twin = nearest(new.places, old.places, settings.separation)[1]
        offsets = cross(new.xy[twin >= 0] - old.xy[twin[twin >= 0]], old.tangents[twin[twin >= 0]])
        self._scatter = max(float(np.quantile(np.r_[np.abs(offsets), _USUAL_OFFSETS], 0.25)), 0.01)

    def findings(self) -> list[Finding]:
        """Every apparent change, however unlikely. One that spans several lines is listed for each."""
        found, lines = list[Finding](), self.old.stations.lines
        least_shift = min(max(_LEAST_SHIFT, _SCATTERS * self._scatter), self.settings.separation)
        for departure in find_departures(self.old, self.new, least_shift, self.settings):
            found += self._departed(departure)
        likely = without_steps(lines, [one.change for one in found if one.log_odds > 0])
        kept = dict(enumerate(piece.line for piece in apply_changes(lines, likely)))
        for stretch, points in find_additions(self.new, Stations.of(kept, self.fleet.schema), self.settings):
            found += self._added(stretch, points)
        return [one for one in found if one.drives or one.evidence > 0]

    def _departed(self, departure: Departure) -> Iterator[Finding]:
        old, (stretch, shifts, onto) = self.old.stations, departure
        for piece in old.by_line(_to_line_ends(old, stretch.run)):
            index, span = int(old.line_of[piece.start]), old.span(piece)
            line, rows = old.lines[index], self.old.row[piece]
            before = section(line.xyz, *span)
            change = replace(
                _change_of(line, before), old=before[:, :2], line=index, span=span, base_id=line.id
            )
            if shifts is None:
                yield self._finding(replace(change, kind="removed", new=None), stretch, piece, rows, None)
                continue
            own = np.clip(np.arange(piece.start, piece.stop) - stretch.run.start, 0, len(onto) - 1)
            after = _change_of(line, self._shifted(before, piece, stretch.run, shifts))
            distance = float(np.hypot(*shifts[own].T).mean())
            change = replace(change, kind="moved", new=after.new, heights=after.heights, distance=distance)
            landed = onto[own] if (onto[own] >= 0).any() else onto
            yield self._finding(change, stretch, piece, rows, self.new.row[landed[landed >= 0]])

    def _shifted(
        self, points: np.ndarray, piece: slice, run: slice, shifts: np.ndarray
    ) -> Float[np.ndarray, "_n 3"]:
        """One line's part of a run, moved by the run's `shifts`. Its heights follow the road's slope."""
        points, spans = polyline.densify(points, SPACING), self.old.stations.spans[piece]
        along, ends = (
            polyline.arc_length(points),
            (piece.start, piece.stop)[:: 1 if spans[0, 0] < spans[0, 1] else -1],
        )
        at = np.interp(along, along[[0, -1]], ends) - run.start - 0.5
        moved = points + np.c_[*(np.interp(at, np.arange(len(axis)), axis) for axis in shifts.T), 0 * at]
        moved[:, 2] += self._surface.under(moved) - self._surface.under(points)
        return _simplified(moved)

    def _added(self, stretch: Stretch, points: Float[np.ndarray, "n 3"]) -> Iterator[Finding]:
        new = self.new.stations
        for piece in new.by_line(stretch.run):
            line, backward = new.lines[new.line_of[piece.start]], np.subtract(*new.spans[piece.start]) > 0
            line = replace(line, marking=reversed_marking(line.marking)) if backward else line
            own = points[piece.start - stretch.run.start : piece.stop - stretch.run.start + 1]
            if new.closed[piece.start] and piece == new.strand(piece):  # Stations would cut a ring's corners.
                ring = line.points[:: -1 if backward else 1]
                own = np.c_[ring, polyline.interpolate(own, polyline.arc_length(ring))[:, 2]]
                own[-1] = own[0]
            if polyline.length(own := _simplified(np.c_[own[:, :2], self._surface.under(own)])):
                yield self._finding(_change_of(line, own), stretch, piece, None, self.new.row[piece])

    def _finding(
        self, change: Change, stretch: Stretch, piece: slice, old: np.ndarray | None, new: np.ndarray | None
    ) -> Finding:
        """A change of one line, with the evidence at its own rows of the `old` and the `new` place."""
        change, drives = self.fleet.witnessed(change, old, new)
        start, stop = piece.start - stretch.run.start, piece.stop - stretch.run.start
        evidence = float(stretch.gain[max(start - _CONTEXT, 0) : stop + _CONTEXT].mean())
        outline = self.fleet.schema.kind(change.class_name) != "line"
        return Finding(change, outline, evidence, len(stretch.gain), stretch.cost, drives, self._scatter)


def _change_of(line: MapLine, points: Float[np.ndarray, "n 3"]) -> Change:
    """The addition of these points with the line's class and paint, and no evidence yet."""
    change = Change("added", line.class_name, None, points[:, :2], 1.0, (), np.nan, np.nan)
    heights = points[:, 2] if np.isfinite(points[:, 2]).all() else None
    return replace(change, heights=heights, marking=line.marking, colour=line.colour)


def _to_line_ends(old: Stations, run: slice) -> slice:
    """Moves each end of a run to the end of a base line close by, since detections blur where it is."""
    joints = np.array([(own.start, own.stop) for own in old.by_line(old.strand(run))]).ravel()
    ends = np.array([run.start, run.stop])
    nearby = joints[np.abs(joints[None] - ends[:, None]).argmin(axis=1)]
    start, stop = np.where(np.abs(nearby - ends) <= _BLUR, nearby, ends).tolist()
    return slice(start, stop) if start < stop else run


def _simplified(points: Float[np.ndarray, "_n 3"]) -> Float[np.ndarray, "_m 3"]:
    known = np.isfinite(points[:, 2]).all()
    return simplified(np.nan_to_num(points)) * np.array([[1, 1, 1 if known else np.nan]])
