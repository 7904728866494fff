"""A person's decisions on changes: `changes.geojson`, or some of its features, with their `status` set."""

from typing import Any, get_args

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats import antimeridian
from csmap_jax.formats.changes import VERSION
from csmap_jax.formats.features import read_collection
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records.changes import ChangeKind, Decision, Status
from csmap_jax.records.georeference import Georeference


def read_decisions(path: PathLike, georeference: Georeference | None = None) -> list[Decision]:
    """Reads only each feature's id, kind, class, status and line, so a GIS may have saved the file."""
    collection, where, decisions = antimeridian.rejoined(read_collection(path)), str(path), []
    try:
        values.check_version(collection.members, VERSION)
        for number, feature in enumerate(collection.in_metres(georeference)[0], 1):
            where, given = f"{path}, feature {number}", values.fields(feature.properties, "properties")
            kind = _one_of(get_args(ChangeKind), given.get("kind"), "kind")
            status = _one_of(get_args(Status), given.get("status") or "proposed", "status")
            name = values.class_name(values.label(given.get("class"), "class"))
            points = shapely.get_coordinates(feature.shapes, include_z=True)
            if len(points) < 2 or not np.ptp(points[:, :2], axis=0).any():
                raise CsmapError("a decision needs the line of its change, as changes.geojson has it")
            identity = given.get("id", feature.id)  # A GIS may number the features itself.
            decisions.append(
                Decision(identity if isinstance(identity, str) else "", kind, name, status, points)
            )
    except CsmapError as error:
        raise CsmapError(f"{where}: {error}") from None
    return decisions


def _one_of(choices: tuple[str, ...], value: Any, what: str) -> Any:
    if (word := values.key(values.label(value, what))) not in choices:
        raise CsmapError(f"its {what} must be one of {', '.join(choices)}, not {values.show(value)}")
    return word
