"""The one place that writes a result folder."""

import os
from collections.abc import Sequence

from ml_collections import ConfigDict

from csmap_jax.formats.folders import staged
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.records import Drive, Track, VectorMap


def write_results(
    out: str | os.PathLike[str],
    vector_map: VectorMap,
    config: ConfigDict,
    *,
    stem: str = "map",
    drives: Sequence[Drive] = (),
    tracks: Sequence[Track] = (),
    truth: VectorMap | None = None,
    georeference: Georeference | None = None,
    geographic: bool = False,
) -> None:
    """Writes `<stem>.geojson`, `<stem>.png` and `config.json`: all of them, or none."""
    with staged(out) as folder:
        write_map(folder / f"{stem}.geojson", vector_map)
        (folder / "config.json").write_text(config.to_json_best_effort(indent=2) + "\n")
        if stem == "map":
            from csmap_jax.pictures.maps import save_map_picture

            save_map_picture(folder / "map.png", vector_map, drives=drives, truth=truth)
        else:
            from csmap_jax.pictures.lanes import save_lanes_picture

            save_lanes_picture(folder / f"{stem}.png", vector_map, tracks)
