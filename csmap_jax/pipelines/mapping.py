"""`csmap map`. `run_mapping` shows a run from reading to writing."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from csmap_jax import runtime
from csmap_jax.config import ConfigSource
from csmap_jax.errors import collected_warnings
from csmap_jax.formats.georeference import Origin
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.polyline import Points
from csmap_jax.pipelines.backend import Backend, DriveInputs
from csmap_jax.pipelines.intake import take_in
from csmap_jax.pipelines.outputs import shared_folder, write_maps
from csmap_jax.pipelines.region_mapping import Mapper, map_regions
from csmap_jax.pipelines.request import Request
from csmap_jax.pipelines.result import Result, collect_result
from csmap_jax.records import VectorMap
from csmap_jax.scale.state import open_state

if TYPE_CHECKING:
    from csmap_jax.prior.model import Prior


def run_mapping(inputs: DriveInputs = (), out: PathLike | None = None, **options: Any) -> dict[str, Result]:
    """Takes the arguments of `map`, and returns all that the run produced, by folder within `out`."""
    request, results = Request(inputs, out, **options), {}
    runtime.enable_compile_cache()
    with _backend(request) as backend, open_state(request.state) as state:
        mapper = Mapper.for_request(request, backend)
        intake = take_in(request, backend, state)
        for folder in tqdm(
            intake.cities, "maps", disable=not request.progress or "" in intake.cities, leave=False
        ):
            city = intake.cities[folder]
            with collected_warnings(pass_on=True, prefix=folder and f"{folder}: ") as messages:
                found = map_regions(city, mapper, intake.sd_map)
            results[folder] = collect_result(city, len(intake.cities), found, [*intake.warnings, *messages])
        state.forget_unused()
        if out is not None:
            with backend.local_results(out) as local:
                maps = {name: result.map for name, result in results.items()}
                write_maps(
                    local,
                    maps,
                    request.settings.to_config(),
                    intake.georeference,
                    lambda name: (results[name].drives, results[name].detections),
                    request.progress,
                )
    return results


def map(
    inputs: DriveInputs = (),
    out: PathLike | None = None,
    *,
    method: str = "generative",
    per_drive: bool = False,
    poses: PathLike | None = None,
    sd_map: PathLike | Sequence[Points] | None = None,
    prior: "PathLike | Prior | None" = None,
    observed_only: bool = False,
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
        method: "generative" completes the vector map with the prior, "vector" does not, and "grid" is
            the voting baseline.
        per_drive: Maps each drive separately, into `out/<drive>/`.
        poses: The poses of detector results that have none.
        sd_map: Road centerlines that guide the prior, as a file or as polylines in the drives' metres.
        prior: A prior's name or folder, or a loaded `Prior`.
        observed_only: Leaves out the lines that the prior generated.
        origin: The latitude and longitude of (0, 0), with x east and y north.
        crs: The projected system of the metres, such as "EPSG:32632".
        state: A folder that keeps the drives between runs. The map is of all that it holds.
        forget: Names of drives to remove from the state first.
        beam: Apache Beam's options, which may be an empty list. Runs the stages on its workers.
        config: A preset's name, a file, a dictionary, a `ConfigDict` or `Settings`.
        progress: Shows progress bars.

    Returns:
        The map, in metres. With `per_drive` or several cities, the maps by their folders within `out`.
    """
    results = run_mapping(**locals())
    return results[""].map if "" in results else {folder: result.map for folder, result in results.items()}


def _backend(request: Request) -> AbstractContextManager[Backend]:
    if request.beam is None:
        return nullcontext(Backend())
    from csmap_jax.pipelines.beam import beam_backend

    return beam_backend(shared_folder(request.out), request.beam)
