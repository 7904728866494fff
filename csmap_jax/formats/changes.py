"""`changes.geojson`: the differences between a base map and what the drives saw."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats import antimeridian
from csmap_jax.formats.features import Feature, read_collection
from csmap_jax.formats.geojson import line_geometry, place_members
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import write_file
from csmap_jax.records import Change, MapLine
from csmap_jax.records.changes import ChangeKind, Status, Votes
from csmap_jax.records.georeference import WGS84, Georeference

VERSION = 2


class _Properties(msgspec.Struct, rename={"class_name": "class"}):
    """Those with a default are new in version 2."""

    kind: ChangeKind
    class_name: str
    confidence: float
    drives: int
    drive_names: tuple[str, ...]
    first_seen: float | None
    last_seen: float | None
    applied: bool
    reason: str | None
    base_id: str | None
    span: tuple[float, float] | None
    old: list[tuple[float, float]] | None  # where a moved stretch was
    id: str | None = None
    status: Status | None = None
    effect: str | None = None
    distance: float = 0.0
    old_votes: dict[str, int] | None = None
    new_votes: dict[str, int] | None = None
    marking: str | None = None
    colour: str | None = None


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
    first, last = (
        float(time) if np.isfinite(time) else None for time in (change.first_seen, change.last_seen)
    )
    properties = _Properties(
        change.kind,
        change.class_name,
        confidence=round(float(change.confidence), 4),
        drives=len(change.drives),
        drive_names=change.drives,
        first_seen=first,
        last_seen=last,
        applied=change.applied,
        reason=change.withheld,
        base_id=change.base_id,
        span=None if change.old is None else (round(change.span[0], 3), round(change.span[1], 3)),
        old=None if old is None else (degrees.to_lonlat(old).round(9) if degrees else old.round(4)).tolist(),
        id=change.id,
        status=change.status,
        effect=change.effect,
        distance=round(change.distance, 2),
        old_votes=change.old_votes and change.old_votes._asdict(),
        new_votes=change.new_votes and change.new_votes._asdict(),
        marking=change.marking,
        colour=change.colour,
    )
    geometry = line_geometry(MapLine(change.class_name, change.points, heights=change.heights), degrees)
    return {
        "type": "Feature",
        "id": change.id,
        "properties": msgspec.to_builtins(properties),
        "geometry": geometry,
    }


def write_collection(path: PathLike, document: Mapping[str, Any]) -> None:
    """Writes a FeatureCollection, with one feature on each line."""
    head = {name: value for name, value in document.items() if name != "features"}
    rows = b",\n".join(map(msgspec.json.encode, document["features"]))
    write_file(path, [msgspec.json.encode(head)[:-1], b',"features":[\n', rows, b"\n]}\n"])


def read_changes(path: PathLike) -> list[Change]:
    """The changes in a `changes.geojson` of any release, in the metres that they were found in."""
    collection = antimeridian.rejoined(read_collection(path))
    try:
        values.check_version(collection.members, VERSION)
        features, georeference = collection.in_metres(None)
        degrees = georeference if collection.crs == WGS84 else None
        return [_change(feature, degrees) for feature in features]
    except (CsmapError, msgspec.ValidationError, TypeError) as error:
        raise CsmapError(f"{path}: not a readable list of changes: {error}") from None


def _change(feature: Feature, degrees: Georeference | None) -> Change:
    given = msgspec.convert(feature.properties, _Properties)
    line, heights = np.hsplit(shapely.get_coordinates(feature.shapes, include_z=True), [2])
    old = line if given.old is None else np.array(given.old, float)
    first, last = np.array([given.first_seen, given.last_seen], float).tolist()
    return Change(
        given.kind,
        given.class_name,
        old=None if given.kind == "added" else degrees.from_lonlat(old) if degrees and given.old else old,
        new=None if given.kind == "removed" else line,
        confidence=given.confidence,
        drives=given.drive_names,
        first_seen=first,
        last_seen=last,
        span=given.span or (0.0, 0.0),
        base_id=given.base_id,
        withheld=given.reason,
        id=given.id or str(feature.id),
        status=given.status or ("applied" if given.applied else "unsafe"),
        old_votes=Votes(**given.old_votes) if given.old_votes else None,
        new_votes=Votes(**given.new_votes) if given.new_votes else None,
        distance=given.distance,
        effect=given.effect,
        heights=heights[:, 0] if np.isfinite(heights).all() else None,
        marking=given.marking,
        colour=given.colour,
    )
