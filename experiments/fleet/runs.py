"""What the parts share: their options, and mapping each area of a split."""

from pathlib import Path
from typing import NamedTuple

from csmap_jax.config import ConfigSource
from csmap_jax.formats.geojson import write_map
from csmap_jax.pipelines.mapping import run_mapping
from experiments.shared_tools import areas_of


class Setup(NamedTuple):
    split: Path
    work: Path
    seeds: list[int]
    errors: list[int]
    drives: list[int]
    config: ConfigSource


def map_areas(setup, source, base_name=None, bases=None, **options):
    """Maps each `source/<area>/drives` into `work/maps/<area>/map.geojson`. Returns the results by area.

    With `base_name`, each run updates `bases/<area>/<base_name>`.
    """
    results = {}
    for area in areas_of(setup.split):
        base = base_name and bases / area.name / base_name
        drives = source / area.name / "drives"
        result = run_mapping(drives, method="vector", base_map=base, config=setup.config, **options)[""]
        write_map(setup.work / "maps" / area.name / "map.geojson", result.map)
        results[area.name] = result
    return results
