"""`csmap demo`: the whole product on a simulated town."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.evaluation.lane_graph_metrics import score_lane_graph
from csmap_jax.evaluation.lane_metrics import lane_metrics
from csmap_jax.evaluation.map_scores import Case, score_detector, score_maps
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.geometry.lanes import LaneGraph
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.pipelines.outputs import write_results, write_scores
from csmap_jax.runtime import enable_compile_cache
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

    # A first run spends most of its time compiling, which the two threads do in parallel.
    with ThreadPoolExecutor(1) as pool:
        routing = pool.submit(find_centerlines, tracks, settings.lanes) if tracks else None
        result = run_mapping(drives, lanes=True, tracks=tracks, config=settings, progress=progress)[""]
    routes = routing.result() if routing else None

    # Keyframes are scored at the true poses, so that pose error does not count against the detector.
    exact = replace(settings, simulation=replace(simulation, pose_error=0.0, heading_error=0.0))
    keyframes = simulate_fleet(town, seed, config=exact)
    scores: dict[str, Any] = {
        "summary": list(result.summary),
        "map": score_maps([Case(result.map, town, drives)], settings.evaluation, chamfer=False),
        "keyframes": {
            "the detector alone": score_detector(keyframes, town, settings.evaluation),
            "the fleet's map": score_maps(
                [Case(result.map, town, keyframes)], settings.evaluation, protocol="single"
            ),
        },
    }
    if routes is not None:
        scores["centerlines"] = lane_metrics(routes, town, tracks)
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
