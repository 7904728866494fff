"""`quality.json`: how good a map is, for an operator."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from csmap_jax.records.georeference import Georeference
from csmap_jax.records.quality import Quality

VERSION = 1


def write_quality(path: Path, quality: Quality, georeference: Georeference | None = None) -> None:
    """Positions are the map's metres, and also longitude and latitude if it has a georeference."""

    def located(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        xy = np.reshape([row.pop("xy") for row in rows], (-1, 2))
        places = np.c_[xy.round(2), georeference.to_lonlat(xy).round(7) if georeference else xy[:, :0]]
        named = (dict(zip(("x", "y", "lon", "lat"), place, strict=False)) for place in places.tolist())
        return [_rounded(row) | place for row, place in zip(rows, named, strict=True)]

    stretches = [
        {"line": one.line.id, "class": one.line.class_name, "source": one.line.source, "xy": one.middle}
        | {"from": one.span[0], "to": one.span[1], "drives": one.drives}
        | {"disagreement": one.disagreement, "age_days": one.age_days}
        for one in quality.stretches
    ]
    document = {
        "csmap_version": VERSION,
        "metres": round(quality.metres, 1),
        "coverage": _rounded(quality.coverage()),
        "disagreement": _rounded(quality.percentiles("disagreement")),
        "newest_frame": quality.newest,
        "age_days": _rounded(quality.percentiles("age_days")),
        "networks": quality.networks,
        "fault_counts": Counter(one.kind for one in quality.faults),
        "places": located([one._asdict() for one in quality.places]),
        "faults": located([one._asdict() for one in quality.faults]),
        "stretches": located(stretches),
    }
    path.write_text(msgspec.json.format(json.dumps(document), indent=1) + "\n", "utf-8")


def _rounded(row: dict[str, Any] | None) -> Any:
    return row and {name: round(one, 3) if isinstance(one, float) else one for name, one in row.items()}
