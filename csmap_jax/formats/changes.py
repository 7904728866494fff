"""`changes.geojson`: the differences between a base map and what the drives saw."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.features import read_collection
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import write_file
from csmap_jax.records import Change
from csmap_jax.records.georeference import Georeference

VERSION = 1


class _Properties(msgspec.Struct, rename={"class_name": "class"}):
    kind: str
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


def write_changes(
    path: PathLike,
    changes: Sequence[Change],
    metres: Mapping[str, float],
    georeference: Georeference | None = None,
    city: str | None = None,
) -> None:
    """Writes one LineString for each change: the new line, or the old one if it was removed.

    `metres` are the lengths by status. With a `georeference`, coordinates are WGS84 longitude and latitude.
    """

    def place(points: np.ndarray | None) -> Any:
        assert points is not None
        return (georeference.to_lonlat(points).round(9) if georeference else points.round(4)).tolist()

    features = []
    for number, change in enumerate(changes, 1):
        properties = _Properties(
            change.kind,
            change.class_name,
            round(float(change.confidence), 4),
            len(change.drives),
            change.drives,
            float(change.first_seen),
            float(change.last_seen),
            change.withheld is None,
            change.withheld,
            change.base_id,
            None if change.old is None else (round(change.span[0], 3), round(change.span[1], 3)),
            place(change.old) if change.kind == "moved" else None,
        )
        geometry = {
            "type": "LineString",
            "coordinates": place(change.old if change.new is None else change.new),
        }
        features.append({"type": "Feature", "id": number, "properties": properties, "geometry": geometry})
    head: dict[str, Any] = {"type": "FeatureCollection", "csmap_version": VERSION}
    head |= {"units": "degrees", "metric_crs": georeference.crs} if georeference else {"units": "metres"}
    head |= {} if city is None else {"city": city}
    write_collection(
        path, head | {"metres": {name: round(size, 1) for name, size in metres.items()}}, features
    )


def write_collection(path: PathLike, head: Mapping[str, Any], features: Sequence[Any]) -> None:
    """Writes a FeatureCollection with the members of `head`, and one feature on each line."""
    rows = b",\n".join(map(msgspec.json.encode, features))
    write_file(path, [msgspec.json.encode(head)[:-1], b',"features":[\n', rows, b"\n]}\n"])


def read_changes(path: PathLike) -> list[Change]:
    """The changes in a file that `write_changes` wrote, in the metres that they were found in."""
    collection, changes = read_collection(path), []
    try:
        values.check_version(collection.members, VERSION)
        features, georeference = collection.in_metres(None)
        for feature in features:
            given = msgspec.convert(feature.properties, _Properties)
            line = shapely.get_coordinates(feature.shapes)
            before = np.array(given.old or [], float).reshape(-1, 2)
            before = georeference.from_lonlat(before) if georeference and len(before) else before
            kinds = {"added": (None, line), "removed": (line, None), "moved": (before, line)}
            if given.kind not in kinds:
                raise CsmapError(f"a change must be {' or '.join(kinds)}, not {values.show(given.kind)}")
            first, last = np.array([given.first_seen, given.last_seen], float).tolist()
            kind: Any = given.kind
            support = (given.confidence, given.drive_names, first, last)
            (old, new), span = kinds[kind], given.span or (0.0, 0.0)
            changes.append(
                Change(kind, given.class_name, old, new, *support, None, span, given.base_id, given.reason)
            )
    except (CsmapError, msgspec.ValidationError) as error:
        raise CsmapError(f"{path}: not a readable list of changes: {error}") from None
    return changes
