"""`csmap demo`: the whole product on a simulated town."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from csmap_jax import workers
from csmap_jax.config import ConfigSource, Settings, load_settings
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.errors import collected_warnings, warn
from csmap_jax.evaluation.lane_graph_metrics import score_lane_graph
from csmap_jax.evaluation.lane_metrics import lane_metrics
from csmap_jax.evaluation.map_scores import Case, score_detector, score_maps
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.pipelines.outputs import write_results, write_scores
from csmap_jax.records import Drive, Track, VectorMap
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.runtime import enable_compile_cache, jax_options, use_jax_options
from csmap_jax.topology.centerlines import find_centerlines


def demo(
    out: PathLike | None = None, *, config: ConfigSource = "demo", progress: bool = False
) -> dict[str, Any]:
    """Drives a fleet through a procedural town, makes its lane-level map, and returns the scores.

    Args:
        out: Gets the results, and also the truth and the drives, so that other commands can be tried on them.
        config: The settings. Its `simulation` section describes the town and the fleet.
        progress: Shows progress bars.
    """
    settings = load_settings(config)
    simulation, seed = settings.simulation, settings.simulation.seed
    enable_compile_cache()
    town = generate_town(seed, simulation.town_size)
    drives = simulate_fleet(town, seed, config=settings)
    tracks = simulate_tracks(town, seed, simulation.tracks)

    # Keyframes are scored at the true poses, so that pose error does not count against the detector.
    exact = replace(settings, simulation=replace(simulation, pose_error=0.0, heading_error=0.0))
    keyframes = simulate_fleet(town, seed, config=exact)

    side_work = partial(_without_the_map, town, keyframes, tracks, settings, jax_options())
    with workers.aside(side_work, settings.regions.processes) as finished:
        result = run_mapping(drives, lanes=True, tracks=tracks, config=settings, progress=progress)[""]
        of_map = score_maps([Case(result.map, town, drives)], settings.evaluation, chamfer=False)
        in_keyframes = score_maps([Case(result.map, town, keyframes)], settings.evaluation, protocol="single")
        routes, of_routes, of_detector, messages = finished()
    for message in messages:
        warn(message)
    scores: dict[str, Any] = {
        "summary": list(result.summary),
        "map": of_map,
        "keyframes": {"the detector alone": of_detector, "the fleet's map": in_keyframes},
    }
    if routes is not None:
        scores["centerlines"] = of_routes
    true_lines = [*town.curves("divider"), *town.curves("boundary")]
    scores["lane_graph"] = score_lane_graph(
        result.lanes or LaneGraph(), from_centerlines(town), None, true_lines
    )

    if out is not None:
        with staged(out) as folder:
            write_drives(folder / "drives" / "fleet.jsonl", drives)
            write_map(folder / "truth.geojson", town)
            if routes is not None:
                write_results(folder, routes, settings, stem="centerlines", tracks=tracks)
            write_results(folder, result, settings, truth=town)
            write_scores(folder, scores, settings)
    return scores


def _without_the_map(
    town: VectorMap,
    keyframes: Sequence[Drive],
    tracks: Sequence[Track],
    settings: Settings,
    options: dict[str, Any],
) -> tuple[VectorMap | None, Any, Any, list[str]]:
    """The centerlines, their scores, the detector's scores, and the warnings."""
    use_jax_options(options)
    with collected_warnings() as messages:
        routes = find_centerlines(tracks, settings.lanes) if tracks else None
        of_routes = None if routes is None else lane_metrics(routes, town, tracks)
        return routes, of_routes, score_detector(keyframes, town, settings.evaluation), messages
