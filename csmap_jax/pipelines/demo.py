"""`csmap demo`: the whole product on a simulated town."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.evaluation.lane_metrics import lane_metrics
from csmap_jax.evaluation.map_scores import Case, score_detector, score_maps
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.pipelines import mapping
from csmap_jax.pipelines.outputs import write_results, write_scores
from csmap_jax.records import VectorMap
from csmap_jax.runtime import enable_compile_cache
from csmap_jax.topology.centerlines import find_centerlines


def demo(
    out: PathLike | None = None, *, config: ConfigSource = "demo", progress: bool = False
) -> dict[str, Any]:
    """Drives a fleet through a procedural town, maps it, and returns the scores.

    `out` gets the results, and also the truth and the drives, so that other commands can be tried on them.
    """
    resolved = resolve_config(config)
    settings = resolved.simulation
    enable_compile_cache()
    town = generate_town(settings.seed, settings.town_size)
    drives = simulate_fleet(town, settings.seed, config=resolved)
    tracks = simulate_tracks(town, settings.seed, settings.tracks)

    # Each half spends most of a first run compiling, which threads can do side by side.
    with ThreadPoolExecutor(1) as pool:
        routing = pool.submit(find_centerlines, tracks, resolved) if tracks else None
        found = cast(VectorMap, mapping.map(drives, config=resolved, progress=progress))
    lanes = routing.result() if routing else None
    case = Case(found, town, drives)
    scores: dict[str, Any] = {
        "map": score_maps([case], resolved, chamfer=False),
        "keyframes": {
            "the detector alone": score_detector(drives, town, resolved),
            "the fleet's map": score_maps([case], resolved, protocol="single"),
        },
    }
    if lanes is not None:
        scores["centerlines"] = lane_metrics(lanes, town, tracks)

    if out is not None:
        with staged(out) as folder:
            write_drives(folder / "drives" / "fleet.jsonl", drives)
            write_map(folder / "truth.geojson", town)
            write_results(folder, found, resolved, drives=drives, truth=town)
            if lanes is not None:
                write_results(
                    folder, lanes, resolved, stem="centerlines", drives=drives, tracks=tracks, truth=town
                )
            write_scores(folder, scores, resolved)
    return scores
