"""Decides what changed: first the moves, then the removals, then the lines to add to what remains."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import chains, polyline
from csmap_jax.records import CLASSES, Change, MapLine
from csmap_jax.update.additions import find_additions
from csmap_jax.update.applying import apply_changes
from csmap_jax.update.evidence import FleetEvidence, LineEvidence
from csmap_jax.update.moves import Move, find_moves
from csmap_jax.update.stations import Stations, Strand, section, simplified, strands_of, subdivided
from csmap_jax.update.stretches import NEVER, Stretch, end_costs, stretches

_TAPER = 3.0  # metres over which a moved stretch returns to the rest of its line
_BLUR = 2.5  # metres
_TEMPERATURE = 5.0  # divides the log-odds for a confidence, as the detector repeats errors over whole lines


def find_changes(
    base: Sequence[MapLine],
    old: LineEvidence,
    new: LineEvidence,
    fleet: FleetEvidence,
    settings: UpdateSettings,
) -> list[Change]:
    """The changes, most confident first. One that spans several base lines is listed once for each.

    `old` is the evidence along the strands of `base`, and `new` that along the newly mapped lines.
    """
    moves, moved = find_moves(old, new, settings), np.zeros(len(old.ratio), bool)
    for move in moves:
        moved[move.stretch.run] = True
    changes = []
    for move in moves:
        witnesses = fleet.witnesses(new.row[move.onto], old.row[move.stretch.run])
        for index, span, points, along in _parts(base, old.stations, move.stretch):
            shifted = simplified(subdivided(points) + _shifts(old.stations, move, moved, along))
            support = (_confidence(move.stretch), *witnesses)
            changes.append(Change("moved", base[index].class_name, points, shifted, *support, index, span))
    for stretch in _removals(old, moved, settings):
        support = (_confidence(stretch), *fleet.witnesses(old.row[stretch.run]))
        strand, start, stop = old.stations.extent(stretch.run)
        for index, span in strand.spans(*_to_joints(strand, start, stop)):
            points = section(base[index].points, *span)
            changes.append(Change("removed", base[index].class_name, points, None, *support, index, span))
    kept = strands_of([piece.line for piece in apply_changes(base, changes)])
    for stretch, points in find_additions(new, kept, settings):
        support = (_confidence(stretch), *fleet.witnesses(new.row[stretch.run]))
        changes.append(
            Change("added", CLASSES[new.stations.classes[stretch.run.start]], None, points, *support)
        )
    return sorted(changes, key=lambda change: -change.confidence)


def _confidence(stretch: Stretch) -> float:
    return float(expit(stretch.log_odds / _TEMPERATURE))


def _removals(old: LineEvidence, moved: Bool[np.ndarray, "n"], settings: UpdateSettings) -> list[Stretch]:
    stations = old.stations
    gain = -old.ratio - np.array(settings.costs.removal)[stations.classes]
    gain *= stations.steps / settings.likelihood.correlation_length
    return stretches(stations, np.where(old.seen & ~moved, gain, -NEVER), end_costs(stations, settings.costs))


def _to_joints(strand: Strand, start: float, stop: float) -> tuple[float, float]:
    """Moves each end of a removal to the end of a base line close by, since detections blur where it is."""
    joints = np.ravel(list(strand.members.values()))
    first, last = (float(joints[np.abs(joints - at).argmin()]) for at in (start, stop))
    first, last = (joint if abs(joint - at) <= _BLUR else at for joint, at in ((first, start), (last, stop)))
    return (first, last) if first < last else (start, stop)


def _parts(
    base: Sequence[MapLine], stations: Stations, stretch: Stretch
) -> Iterator[tuple[int, tuple[float, float], np.ndarray, np.ndarray]]:
    """For each line under a stretch: its index, the span and points of its part, and where on the strand
    that part's `subdivided` points lie."""
    strand, start, stop = stations.extent(stretch.run)
    for index, span in strand.spans(start, stop):
        points, (first, last) = section(base[index].points, *span), strand.members[index]
        along = first + np.sign(last - first) * (span[0] + polyline.arc_length(subdivided(points)))
        yield index, span, points, along


def _shifts(
    stations: Stations, move: Move, moved: Bool[np.ndarray, "n"], along: Float[np.ndarray, "m"]
) -> Float[np.ndarray, "m 2"]:
    """The move's displacement at these distances along its strand. It fades where the line carries on."""
    run, whole = move.stretch.run, stations.whole(move.stretch.run)
    strand, *limits = stations.extent(run)
    shifts = np.stack([np.interp(along, stations.along[run], axis) for axis in move.shifts.T], axis=1)
    across_seam = chains.is_ring(strand.points) and not (moved[whole.start] and moved[whole.stop - 1])
    for limit, inner in zip(limits, (run.start > whole.start, run.stop < whole.stop), strict=True):
        if inner or across_seam:
            shifts *= np.clip((np.abs(along - limit) - 1e-6) / _TAPER, 0, 1)[:, None]
    return shifts
