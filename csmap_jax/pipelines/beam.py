"""`--beam`: the workers do the regions, and the launcher joins and writes their results."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from csmap_jax.errors import CsmapError, collected_warnings, warn

try:
    import apache_beam as beam
except ImportError as error:
    raise CsmapError(
        '--beam needs Apache Beam: install csmap with its extra, as in pip install ".[beam]"'
    ) from error

from csmap_jax import runtime
from csmap_jax.formats.drives.batches import in_batches
from csmap_jax.formats.drives.frames import NothingToRead
from csmap_jax.formats.drives.reader import find_drive_files
from csmap_jax.formats.georeference import Georeference, Place
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.settings import file_settings, one_spelling
from csmap_jax.pipelines.intake import DriveInputs, as_items
from csmap_jax.pipelines.outputs import by_city, write_maps
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.scale import beam_files, beam_runs
from csmap_jax.scale.beam_regions import Job, Source, map_regions
from csmap_jax.scale.recipe import Recipe
from csmap_jax.scale.state import city_key
from csmap_jax.scale.streaming import mind_empty, warn_of_regions
from csmap_jax.topology.centerlines import Passages, region_routes
from csmap_jax.topology.cleaning import Stretch
from csmap_jax.topology.routes import Route


def map_on_beam(
    inputs: DriveInputs,
    out: PathLike,
    recipe: Recipe,
    *,
    poses: PathLike | None,
    sd_map: PathLike | None,
    given: Georeference | None,
    options: Sequence[str],
) -> dict[str, VectorMap]:
    """The maps by their folders within `out`."""
    sources = list(_sources(inputs, poses, recipe.config))
    with beam_files.local_copy(recipe.prior_folder) as prior:
        halo = replace(recipe, prior_folder=prior).halo
    shared = [None if path is None else beam_files.shared_name(path) for path in (recipe.prior_folder, poses)]
    with beam_files.exchange(out) as folder:
        job = Job(replace(recipe, prior_folder=shared[0]), halo, shared[1], given, folder)
        place = _first_place(job, sources, Place().told(given))
        with beam_files.local_copy(sd_map) as roads:
            recipe = job.recipe.with_sd_map(roads, place.georeference)
        job = replace(job, recipe=recipe, georeference=place.for_reading)
        with beam_runs.pipeline(options, folder) as pipeline:
            map_regions(pipeline, sources, job)
        batches, regions = (beam_files.get_all(folder, kind) for kind in ("batch-", "region-"))

    detections: Counter[str | None] = Counter()
    for batch in batches:
        for message in batch["warnings"]:
            warn(message)
        if "empty" not in batch:
            place = place.after(
                place.for_reading and replace(place.for_reading, geographic=batch["geographic"])
            )
            for city, count in batch["drives"]:
                detections[city] += count
    cities = list(set(map(one_spelling(detections).get, detections)))
    recipe.check_cities(len(cities))
    maps = {}
    for name, city in by_city(cities).items():
        maps[name] = _assemble(
            [region for region in regions if region["key"][0] == city_key(city)], city, job
        )
        mind_empty(maps[name], detections[city])
    with beam_files.local_results(out) as results:
        write_maps(results, maps, recipe.config, place.georeference)
    return maps


def routes_on_beam(
    regions: Sequence[Passages], settings: ConfigDict, out: PathLike, options: Sequence[str]
) -> list[list[Route]]:
    with beam_files.exchange(out) as folder:
        for number, passages in enumerate(regions):
            beam_files.put(folder, f"passages-{number}", passages)
        with beam_runs.pipeline(options, folder) as pipeline:
            _ = (
                pipeline
                | beam.Create(range(len(regions)))
                | "Cluster" >> beam.Map(_cluster, folder, settings)
            )
        return [
            [Route(**fields) for fields in report["routes"]]
            for report in beam_files.get_all(folder, "routes-")
        ]


def _cluster(number: int, folder: str, settings: ConfigDict) -> None:
    runtime.enable_compile_cache()
    with beam_runs.reported(folder, f"routes-{number:09d}") as report:
        passages = [
            (Stretch(**fields), ends) for fields, ends in beam_files.get(folder, f"passages-{number}")
        ]
        report["routes"] = region_routes(passages, settings)


def _sources(inputs: DriveInputs, poses: PathLike | None, config: ConfigDict) -> Iterator[Source]:
    paths, drives = as_items(inputs, poses)
    if drives:
        raise CsmapError(
            "Beam's workers read files, not Drive objects: write them with formats.drives.write_drives"
        )
    settings, local = file_settings(config), [Path(p).absolute() for p in paths if not beam_files.is_url(p)]
    if local or not paths:
        yield from in_batches(find_drive_files(local, settings), settings)
    for url in filter(beam_files.is_url, paths):
        yield from beam_files.files_below(str(url))


def _first_place(job: Job, sources: Sequence[Source], place: Place) -> Place:
    """All workers must use the same metres, so the launcher reads until it knows them."""
    faults = []
    for source in sources:
        try:
            with collected_warnings():
                return place.after(job.read(source).georeference)
        except NothingToRead as error:
            faults.append(error)
    raise faults[0]


def _assemble(regions: Sequence[dict[str, Any]], city: str | None, job: Job) -> VectorMap:
    if not regions:
        return VectorMap(city=city)
    lattice, by_square = job.lattice(tuple(regions[0]["start"])), {tuple(r["key"][1:]): r for r in regions}
    warn_of_regions({square: region["warnings"] for square, region in by_square.items()}, lattice)
    parts = {square: [MapLine(**line) for line in region["lines"]] for square, region in by_square.items()}
    return job.recipe.assemble(parts, lattice, city)
