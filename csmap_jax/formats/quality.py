"""`quality.json`: how good a map is, for an operator."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.records.georeference import Georeference
from csmap_jax.records.quality import Quality

VERSION = 1


def write_quality(path: Path, quality: Quality, georeference: Georeference | None = None) -> None:
    """Positions are the map's metres, and also longitude and latitude if it has a georeference."""

    def located(rows: Sequence[dict[str, Any]], places: Sequence[Any]) -> list[dict[str, Any]]:
        xy = np.reshape(places, (-1, 2))
        columns = dict(zip("xy", xy.round(2).T.tolist(), strict=True))
        if georeference is not None:
            columns |= dict(zip(("lon", "lat"), georeference.to_lonlat(xy).round(7).T.tolist(), strict=True))
        return [
            _rounded(row) | {name: values[i] for name, values in columns.items()}
            for i, row in enumerate(rows)
        ]

    faults = [{"kind": one.kind, "lane": one.lane, "at_edge": one.at_edge} for one in quality.faults]
    places = [{"need": one.need, "reason": one.reason} for one in quality.places]
    stretches = [
        {"line": one.line.id, "class": one.line.class_name, "source": one.line.source}
        | {"from": one.span[0], "to": one.span[1], "drives": one.drives}
        | {"disagreement": one.disagreement, "age_days": one.age_days}
        for one in quality.stretches
    ]
    head = {
        "csmap_version": VERSION,
        "metres": round(quality.metres, 1),
        "coverage": _rounded(quality.coverage()),
        "disagreement": _rounded(quality.percentiles("disagreement")),
        "newest_frame": quality.newest,
        "age_days": _rounded(quality.percentiles("age_days")),
        "networks": quality.networks,
        "fault_counts": Counter(one.kind for one in quality.faults),
    }
    lists = {
        "places": located(places, [one.xy for one in quality.places]),
        "faults": located(faults, [one.xy for one in quality.faults]),
        "stretches": located(stretches, [one.points[len(one.points) // 2] for one in quality.stretches]),
    }
    members = [f'"{name}": {json.dumps(value)}' for name, value in head.items()]
    members += [f'"{name}": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]" for name, rows in lists.items()]
    path.write_text("{\n" + ",\n".join(members) + "\n}\n", "utf-8")


def _rounded(row: dict[str, Any] | None) -> Any:
    return row and {
        name: round(value, 3) if isinstance(value, float) else value for name, value in row.items()
    }
