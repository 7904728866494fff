"""`csmap demo`: the whole product on a simulated town."""

from dataclasses import replace
from typing import Any

from csmap_jax import workers
from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.evaluation.lane_graph_metrics import lane_graph_counts, lane_graph_scores
from csmap_jax.evaluation.lane_metrics import lane_metrics
from csmap_jax.evaluation.map_scores import Case, score_detector, score_maps
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.lane_graph.tracks_only import find_centerlines
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.pipelines.outputs import Writer
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.scoring import write_scores
from csmap_jax.records.lanes import LaneGraph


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
    if out is not None:
        inputs = Destination(out, ["drives/fleet.jsonl", "truth.geojson", "scores.json"])
        route_writer = Writer(out, settings, stem="centerlines")
        map_writer = Writer(out, settings, lanes=True)
    town = generate_town(seed, simulation.town_size, markings=True, flyover=True)
    drives = simulate_fleet(town, seed, config=settings)
    tracks = simulate_tracks(town, seed, simulation.tracks)

    # Keyframes are scored at the true poses, so that pose error does not count against the detector.
    exact = replace(settings, simulation=replace(simulation, pose_error=0.0, heading_error=0.0))
    keyframes = simulate_fleet(town, seed, config=exact)

    workers.start(settings.regions.processes)
    of_detector = workers.submit(score_detector, keyframes, town, settings)
    result = run_mapping(drives, lanes=True, tracks=tracks, config=settings, progress=progress)[""]
    routes = find_centerlines(tracks, settings) if tracks else None
    in_keyframes = score_maps([Case(result.map, town, keyframes)], settings, protocol="single")
    true_lines = [*town.curves("divider"), *town.curves("boundary")]
    of_lanes = lane_graph_counts(result.lanes or LaneGraph(), from_centerlines(town), None, true_lines)
    scores: dict[str, Any] = {
        "summary": list(result.summary),
        "map": score_maps([Case(result.map, town, drives)], settings, chamfer=False),
        "keyframes": {"the detector alone": of_detector(), "the fleet's map": in_keyframes},
        **({"centerlines": lane_metrics(routes, town, tracks)} if routes else {}),
        "lane_graph": lane_graph_scores(of_lanes),
    }
    if out is not None:
        route_writer.write({"": Result(routes, tracks=tracks)} if routes else {})
        map_writer.write({"": result}, truth=town)
        with inputs.writing() as folder:
            write_drives(folder / "drives" / "fleet.jsonl", drives)
            write_map(folder / "truth.geojson", town)
            write_scores(folder, scores, settings)
    return scores
