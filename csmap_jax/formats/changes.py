"""`changes.geojson`: how the road differs from a base map, and what a person decided about that."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.features import read_collection
from csmap_jax.formats.geojson import line_geometry, place_members
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records import Change
from csmap_jax.records.changes import ChangeKind, Decision, Status
from csmap_jax.records.georeference import Georeference

VERSION = 2


def changes_document(
    changes: Sequence[Change],
    georeference: Georeference | None = None,
    *,
    metres: Mapping[str, float] | None = None,
    city: str | None = None,
) -> dict[str, Any]:
    """The content of `changes.geojson`, with one feature for each change, in their order.

    Coordinates are longitude and latitude if `georeference` is geographic. `metres` are lengths by status.
    """
    degrees = georeference if georeference and georeference.geographic else None
    head: dict[str, Any] = {"type": "FeatureCollection", "csmap_version": VERSION}
    head |= place_members(georeference, degrees=degrees is not None)
    head |= {} if city is None else {"city": city}
    head |= {} if metres is None else {"metres": {name: round(size, 1) for name, size in metres.items()}}
    return head | {"features": [_feature(change, degrees) for change in changes]}


def _feature(change: Change, degrees: Georeference | None) -> dict[str, Any]:
    old = change.old if change.kind == "moved" else None
    properties = {
        "id": change.id,
        "kind": change.kind,
        "class": change.class_name,
        "status": change.status,
        "applied": change.applied,
        "reason": change.withheld,
        "effect": change.effect,
        "confidence": round(float(change.confidence), 4),
        "drives": len(change.drives),
        "drive_names": change.drives,
        "first_seen": float(change.first_seen) if np.isfinite(change.first_seen) else None,
        "last_seen": float(change.last_seen) if np.isfinite(change.last_seen) else None,
        "old_votes": change.old_votes and change.old_votes._asdict(),
        "new_votes": change.new_votes and change.new_votes._asdict(),
        "base_id": change.base_id,
        "span": None if change.old is None else np.round(change.span, 3).tolist(),
        "old": None
        if old is None
        else (degrees.to_lonlat(old).round(9) if degrees else old.round(4)).tolist(),
        "distance": round(change.distance, 2),
        "marking": change.marking,
        "colour": change.colour,
    }
    geometry = line_geometry(change.as_line(), degrees)
    return {"type": "Feature", "id": change.id, "properties": properties, "geometry": geometry}


def read_changes(path: PathLike, georeference: Georeference | None = None) -> list[Decision]:
    """The changes in a file of any version, with the statuses that csmap or a person gave them.

    Only each feature's kind, class and line are needed, so a GIS may have saved the file.
    """
    collection, where, found = read_collection(path), str(path), []
    try:
        values.check_version(collection.members, VERSION)
        for number, feature in enumerate(collection.in_metres(georeference)[0], 1):
            where, given = f"{path}, feature {number}", values.fields(feature.properties, "properties")
            kind = _one_of(get_args(ChangeKind), given.get("kind"), "kind")
            unstated = "applied" if given.get("applied") is True else "proposed"  # as in version 1
            status = _one_of(get_args(Status), given.get("status") or unstated, "status")
            name = values.class_name(values.label(given.get("class"), "class"))
            points = shapely.get_coordinates(feature.shapes, include_z=True)
            if len(points) < 2 or not np.ptp(points[:, :2], axis=0).any():
                raise CsmapError("a decision needs the line of its change, as changes.geojson has it")
            identity = given.get("id", feature.id)  # A number is only a GIS's, or version 1's, count.
            identity = identity if isinstance(identity, str) else ""
            found.append(Decision(identity, kind, name, status, points, feature.properties))
    except CsmapError as error:
        raise CsmapError(f"{where}: {error}") from None
    return found


def _one_of(choices: tuple[str, ...], value: Any, what: str) -> Any:
    if (word := values.key(values.label(value, what))) not in choices:
        raise CsmapError(f"its {what} must be one of {', '.join(choices)}, not {values.show(value)}")
    return word
