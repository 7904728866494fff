"""What the report needs for the review of changes: their lines, cards and evidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.changes import changes_document
from csmap_jax.geometry import polyline
from csmap_jax.geometry.ragged import evenly
from csmap_jax.pictures.style import shown_detections
from csmap_jax.records import Change, Drive
from csmap_jax.records.georeference import Georeference
from csmap_jax.report.layers import DriveNumbers, Item, as_text, item, packed, time_text

_NEAR = 3.0  # metres from a change's lines, within which a detection is its evidence
_MOST_EVIDENCE = 60  # detections of one change
_VOTES = "seen in {frames_saw} frames of {drives_saw} drives, missed in {frames_missed} of {drives_missed}"


def change_items(changes: Sequence[Change]) -> list[Item]:
    """The old and the new line of each change, which refer to it by its index."""
    return [
        item(points, change.class_name, change.confidence, change=index, role=role)
        for index, change in enumerate(changes)
        for role, points in (("old", change.old), ("new", change.new))
        if points is not None
    ]


def review_data(
    changes: Sequence[Change], drives: Sequence[Drive], numbers: DriveNumbers, place: Georeference | None
) -> dict[str, Any]:
    """Each change's card, and the `collection` that the decided features are downloaded in."""
    collection, cards = changes_document(changes, place), []
    detections = [one[2:] for one in shown_detections(drives if changes else ())]
    tree = shapely.STRtree([shapely.LineString(points) for _, points in detections])
    for change, feature in zip(changes, collection.pop("features"), strict=True):
        lines = shapely.MultiLineString([points for points in (change.old, change.new) if points is not None])
        near = [detections[index] for index in np.sort(tree.query(lines, "dwithin", _NEAR))]
        evidence = [item(points, name) for name, points in near if name == change.class_name]
        middle = polyline.spread(change.points, 3)[1]
        lonlat = place and "{1:.7f}, {0:.7f}".format(*place.to_lonlat(middle))  # as web maps take them
        card = {
            "feature": feature,
            "title": f"{change.kind} {change.class_name}, {polyline.length(change.points):.1f} m",
            "details": _details(change),
            "seenBy": [numbers[name] for name in change.drives],
            "coordinates": lonlat or "{:.2f}, {:.2f}".format(*middle),
            "evidence": packed([evidence[rank] for rank in evenly(len(evidence), _MOST_EVIDENCE)]),
        }
        cards.append(card)
    return {"changes": cards, "collection": collection}


def _details(change: Change) -> dict[str, str]:
    times = dict.fromkeys(time_text(at) for at in (change.first_seen, change.last_seen) if np.isfinite(at))
    return as_text(
        {
            "moved by": f"{change.distance:.2f} m" if change.kind == "moved" else None,
            "old line": change.old_votes and _VOTES.format(**change.old_votes._asdict()),
            "new line": change.new_votes and _VOTES.format(**change.new_votes._asdict()),
            "paint": " ".join(filter(None, (change.colour, change.marking))) or None,
            "effect": change.effect,
            "not applied": change.withheld,
            "base map id": change.base_id,
            "when": " to ".join(times) or None,
        }
    )
