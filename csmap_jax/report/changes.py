"""What the report needs for the review of changes: their lines, cards and evidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.changes import changes_document
from csmap_jax.geometry import polyline
from csmap_jax.geometry.poses import to_world
from csmap_jax.geometry.ragged import evenly
from csmap_jax.records import Change, Drive
from csmap_jax.records.changes import Votes
from csmap_jax.records.georeference import Georeference
from csmap_jax.report.items import FURTHEST, Item, as_text, item, metres, time_text
from csmap_jax.report.layers import DriveNumbers

_NEAR = 3.0  # metres from a change's lines, within which a detection is its evidence
_MOST_EVIDENCE = 60  # detections of one change


def change_items(changes: Sequence[Change]) -> list[Item]:
    """The old and the new line of each change, which refer to it by its index."""
    return [
        item(change.class_name, points, change.confidence, change=index, role=role)
        for index, change in enumerate(changes)
        for role, points in (("old", change.old), ("new", change.new))
        if points is not None
    ]


def review_data(
    changes: Sequence[Change],
    drives: Sequence[Drive],
    numbers: DriveNumbers,
    georeference: Georeference | None,
) -> dict[str, Any]:
    """Each change's card, and the `collection` that the decided features are downloaded in."""
    collection = changes_document(changes, georeference)
    cards = [
        {
            "feature": feature,
            "title": f"{change.kind} {change.class_name}, {metres(change.points)}",
            "details": _details(change),
            "seenBy": [numbers[name] for name in change.drives],
            "coordinates": _coordinates(change, georeference),
            "evidence": evidence,
        }
        for change, feature, evidence in zip(
            changes, collection.pop("features"), _evidence(changes, drives), strict=True
        )
    ]
    return {"changes": cards, "collection": collection}


def _details(change: Change) -> dict[str, str]:
    def votes(counts: Votes | None) -> str | None:
        return counts and (
            f"seen in {counts.frames_saw} frames of {counts.drives_saw} drives, "
            f"missed in {counts.frames_missed} of {counts.drives_missed}"
        )

    times = dict.fromkeys(
        time_text(time) for time in (change.first_seen, change.last_seen) if np.isfinite(time)
    )
    return as_text(
        {
            "moved by": f"{change.distance:.2f} m" if change.kind == "moved" else None,
            "old line": votes(change.old_votes),
            "new line": votes(change.new_votes),
            "paint": " ".join(filter(None, (change.colour, change.marking))) or None,
            "effect": change.effect,
            "not applied": change.withheld,
            "base map id": change.base_id,
            "when": " to ".join(times) or None,
        }
    )


def _coordinates(change: Change, georeference: Georeference | None) -> str:
    """Of its middle: latitude first, as web maps take it, or else x and y."""
    middle = polyline.interpolate(change.points, np.array(polyline.length(change.points) / 2))
    if georeference is None:
        return "{:.2f}, {:.2f}".format(*middle)
    return "{1:.7f}, {0:.7f}".format(*georeference.to_lonlat(middle))


def _evidence(changes: Sequence[Change], drives: Sequence[Drive]) -> list[list[Item]]:
    """For each change, an even sample of the detections of its class that lie beside it."""
    names, curves = [], []
    for drive in drives if changes else ():
        for index, frame in enumerate(drive.frame_of):
            curve = drive.curve(index)
            if len(curve) > 1 and (np.abs(curve) < FURTHEST).all():
                names.append(drive.schema.names[drive.classes[index]])
                curves.append(shapely.LineString(to_world(curve, drive.poses[frame])))
    tree, found = shapely.STRtree(curves), []
    for change in changes:
        lines = shapely.MultiLineString([points for points in (change.old, change.new) if points is not None])
        near = [i for i in np.sort(tree.query(lines, "dwithin", _NEAR)) if names[i] == change.class_name]
        chosen = (curves[near[rank]].simplify(0.02) for rank in evenly(len(near), _MOST_EVIDENCE))
        found.append([item(change.class_name, shapely.get_coordinates(curve)) for curve in chosen])
    return found
