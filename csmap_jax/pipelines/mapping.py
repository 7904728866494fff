"""`csmap map`. `carry_out` shows a run from reading to writing."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from csmap_jax.config import ConfigSource
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats.georeference import Origin
from csmap_jax.formats.remote import PathLike, is_url
from csmap_jax.geometry.polyline import Points
from csmap_jax.pipelines import aligning, quality
from csmap_jax.pipelines.editions import numbered
from csmap_jax.pipelines.intake import executor_for, take_in, with_base_map
from csmap_jax.pipelines.outputs import Writer, city_folder, local_results
from csmap_jax.pipelines.reading import DriveInputs, TrackInputs
from csmap_jax.pipelines.region_mapping import mapping_stage
from csmap_jax.pipelines.result import Result, described
from csmap_jax.pipelines.run import Request, Run
from csmap_jax.records import Drive, VectorMap
from csmap_jax.scale.city import City
from csmap_jax.scale.executors import Executor
from csmap_jax.scale.frames import Drives
from csmap_jax.scale.revisions import forgetting
from csmap_jax.scale.state import open_state

if TYPE_CHECKING:
    from csmap_jax.prior.model import Prior

# A stage adds to the result so far. `city` has the state and the executor, and that result's corrected poses.
RunStage = Callable[[Run, City, Result], Result]


def run_mapping(inputs: DriveInputs = (), out: PathLike | None = None, **options: Any) -> dict[str, Result]:
    """Takes the arguments of `map`, and returns all that the run produced, by folder within `out`."""
    return carry_out(Request(inputs, out, **options))


def carry_out(request: Request) -> dict[str, Result]:
    out, results = request.out, {}
    with ExitStack() as stack:
        executor = stack.enter_context(executor_for(out, request.beam, request.settings.regions.processes))
        state = stack.enter_context(open_state(request.state))
        lost_tracks = bool(request.forget) and stack.enter_context(forgetting(state, request.forget))
        request = with_base_map(request, state, stack)
        stages, local = _stages(request), None if out is None else stack.enter_context(local_results(out))
        with collected_warnings(pass_on=True) as at_intake:
            run, cities = take_in(request, executor, state, stack)
        writer = local and Writer(
            local,
            run.settings,
            folders=cities,
            georeference=run.georeference,
            inputs=request.paths,
            lanes=request.lanes,
            with_guesses=request.with_guesses,
            base_kind=run.base.kind if run.base else None,
        )
        for folder in tqdm(cities, "maps", disable=not request.progress or "" in cities, leave=False):
            with collected_warnings(pass_on=True, prefix=folder and f"{folder}: ") as messages:
                result, city = _through(stages, run, cities[folder], local and local / folder)
            results[folder] = described(result, city, [*at_intake, *messages], len(cities))
        if writer:
            earlier = [city_folder(name) for name in state.cities("cities")]
            ready = None if is_url(out) else state.commit  # An upload comes later, and may still fail.
            writer.write(results, earlier=earlier, alone=lost_tracks, ready=ready, progress=request.progress)
    return results


def _stages(request: Request) -> list[RunStage]:
    """The prior is loaded here, so that a wrong one is refused before any reading."""
    stages = [aligning.align, mapping_stage(request)]
    if request.base_map is not None:
        from csmap_jax.pipelines.updating import update  # It takes a while to import.

        stages.append(update)
    return [*stages, _add_lanes] if request.lanes else stages


def _add_lanes(run: Run, city: City, result: Result) -> Result:
    from csmap_jax.lane_graph.mapping import build_lane_graph  # Runs without lanes need not import it.

    tracks = city.tracks()
    graph = build_lane_graph(result.map, result.paths, tracks, run.settings, memo=city.state.recall)
    if not graph.lanes:
        warn("found no lanes, so there is no map.xodr: the map has too few lines and too little traffic")
    return result.adding(graph.summary(), lanes=graph, tracks=tracks)


def _through(stages: Sequence[RunStage], run: Run, city: City, folder: Path | None) -> tuple[Result, City]:
    result = Result()
    for stage in stages:
        result = stage(run, city, result)
        if result.corrections is not city.corrections:
            city = city.corrected(result.corrections)
        result = replace(result, paths=result.paths or city.driven_paths())
    placed = replace(result, map=replace(result.map, georeference=run.georeference))
    return quality.add_quality(run, city, numbered(placed, city.state, folder)), city


def aligned_drives(request: Request) -> tuple[Run, list[Drive]]:
    """One city's drives as the mapping stage gets them: screened, and with corrected poses."""
    with open_state() as state, ExitStack() as stack:
        run, cities = take_in(request, Executor(request.settings.regions.processes), state, stack)
        if len(cities) > 1:
            raise CsmapError(f"the input has several cities ({', '.join(cities)}): choose one with --city")
        city = cities[""].corrected(aligning.align(run, cities[""], Result()).corrections)
        return run, list(Drives(city.frames, state.detections))


def map(
    inputs: DriveInputs = (),
    out: PathLike | None = None,
    *,
    method: str | Callable[..., Any] = "generative",
    per_drive: bool = False,
    poses: PathLike | None = None,
    sd_map: PathLike | Sequence[Points] | None = None,
    prior: "PathLike | Prior | None" = None,
    observed_only: bool = False,
    pose_error: str | float | None = None,
    base_map: PathLike | None = None,
    decisions: PathLike | None = None,
    lanes: bool = False,
    with_guesses: bool = False,
    tracks: TrackInputs = (),
    origin: Origin = None,
    crs: str | None = None,
    state: PathLike | None = None,
    forget: str | Sequence[str] = (),
    beam: Sequence[str] | None = None,
    config: ConfigSource = None,
    progress: bool = False,
) -> VectorMap | dict[str, VectorMap]:
    """Makes one vector map from many drives' detections.

    Args:
        inputs: Files, folders or `Drive`s.
        out: The folder for the results. With None, nothing is written.
        method: "generative" completes the vector map with the prior, "latent" is the paper's
            optimisation, "vector" uses no prior, and "grid" is the voting baseline. Or an estimator of your
            own: a function of (prior, tile, key), such as a `LatentOptimiser`.
        per_drive: Maps each drive separately, into `out/<drive>/`.
        poses: The poses of detector results that have none.
        sd_map: Road centerlines that guide the prior, as a file or as polylines in the drives' metres.
        prior: A prior's name or folder, or a loaded `Prior`.
        observed_only: Leaves out the lines that the prior generated.
        pose_error: The poses' error in metres, "auto" to estimate it, or 0 to take them as given. The
            default is the setting `alignment.pose_error`, which is "auto".
        base_map: An HD map or an earlier result to update. The whole updated map is returned. A state
            remembers it, until another or "none" is given.
        decisions: A file of accepted and rejected changes, or "all" to accept every safe one.
        lanes: Also makes the lane graph, which `run_mapping` returns.
        with_guesses: Puts guessed lanes and generated lines into the Lanelet2 and OpenDRIVE files too.
        tracks: Other vehicles' tracks for the lane graph, as files, folders or `Track`s.
        origin: The latitude and longitude of (0, 0), with x east and y north.
        crs: The projected system of the metres, such as "EPSG:32632".
        state: A folder that keeps the drives between runs. The map is of all that it holds.
        forget: Names of drives to remove from the state, and from `out`.
        beam: Apache Beam's options, which may be an empty list. Runs the stages on its workers.
        config: A preset's name, a file, a dictionary, a `ConfigDict` or `Settings`.
        progress: Shows progress bars.

    Returns:
        The map, in metres. With `per_drive` or several cities, the maps by their folders within `out`.
    """
    results = run_mapping(**locals())
    return results[""].map if "" in results else {folder: result.map for folder, result in results.items()}
