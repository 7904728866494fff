"""What the drives confirmed of the base map, and how much of it has each status."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from csmap_jax.formats.base_map import Span
from csmap_jax.geometry import chains, polyline
from csmap_jax.records import Change
from csmap_jax.update.applying import Confirmation
from csmap_jax.update.evidence import FleetEvidence, LineEvidence


def confirmations(
    old: LineEvidence, fleet: FleetEvidence, changes: Sequence[Change]
) -> dict[int, Confirmation]:
    """By the index of each line that was confirmed anywhere."""
    stations, found = old.stations, {}
    confirmed = (old.ratio > 0) & ~_changed(old, changes)
    for own in (own for own in stations.by_line(slice(0, len(stations))) if confirmed[own].any()):
        runs = (slice(own.start + run.start, own.start + run.stop) for run in chains.runs(confirmed[own]))
        poll = fleet.poll(old.row[own][confirmed[own]])
        drives = tuple(fleet.names[drive] for drive in poll.drives[poll.found > 0.5])
        found[int(stations.line_of[own.start])] = Confirmation(sorted(map(stations.span, runs)), drives)
    return found


def metres_by_status(total: float, old: LineEvidence, changes: Sequence[Change]) -> dict[str, float]:
    """All but `added` sum to `total`, the length of the base map. A change counts whether applied or not."""
    steps = old.stations.steps * ~_changed(old, changes)
    metres = {
        "confirmed": steps @ (old.ratio > 0),
        "undecided": steps @ (old.seen & (old.ratio <= 0)),
        "unseen": 0,
    }
    for kind in ("removed", "moved", "added"):
        metres[kind] = sum(
            polyline.length(c.points if c.old is None else c.old) for c in changes if c.kind == kind
        )
    metres["unseen"] = max(total - sum(metres.values()) + metres["added"], 0)
    return {status: float(length) for status, length in metres.items()}


def _changed(old: LineEvidence, changes: Sequence[Change]) -> Bool[np.ndarray, "_n"]:
    stations, spans = old.stations, defaultdict[int | None, list[Span]](list)
    for change in changes:
        spans[change.line].append(change.span)
    changed, along = np.zeros(len(stations), bool), stations.spans.mean(axis=1)
    for own in stations.by_line(slice(0, len(stations))):
        for start, stop in spans.get(int(stations.line_of[own.start]), ()):
            changed[own] |= (along[own] > start) & (along[own] < stop)
    return changed
