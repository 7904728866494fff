"""The mapping stage: turns each region's frames into lines, and joins the regions."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from csmap_jax.config import Settings
from csmap_jax.errors import warn
from csmap_jax.generative.guesses import with_guessed_areas
from csmap_jax.geometry.lattice import Square
from csmap_jax.geometry.polyline import Points
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Request, Run
from csmap_jax.records import Drive, Region, VectorMap
from csmap_jax.scale.city import City
from csmap_jax.scale.seams import OVERLAP, join_areas, join_regions
from csmap_jax.update.recency import current_drives
from csmap_jax.vector.mapping import grid_map, vector_map

if TYPE_CHECKING:  # Only methods with a prior pay for importing Flax.
    from csmap_jax.generative.method import Method

_SD_MAP_NEAR = 100.0  # metres
_SIGHT = 6.0  # metres around a fine region that its frames must see into
Inputs = tuple[tuple[float, float], Sequence[Points]]  # the anchor of the grids, and the SD map's roads


@dataclass(frozen=True, eq=False)
class Mapper:
    """A `Stage`. A worker receives it without the weights of a stored prior, and loads them itself."""

    method: str | Callable[..., Any]
    settings: Settings
    prior: Any = None  # a name, a folder or a prior
    progress: bool = False

    @property
    def name(self) -> str:
        return self.method if isinstance(self.method, str) else "custom"

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Inputs) -> VectorMap:
        """What touches the region's core."""
        settings = replace(self.settings, vector=replace(self.settings.vector, anchor=inputs[0]))
        core, drives = shapely.box(*region.grown(OVERLAP)), current_drives(drives, settings.update.recency)
        if self.generative is not None:
            from csmap_jax.generative.mapping import map_drives

            found = map_drives(drives, self.generative, settings, inputs[1], region, self.progress)
        elif self.method == "vector":
            found = vector_map(drives, settings, region=region, progress=self.progress)
        else:
            found = grid_map(drives, settings, region=region)
        lines = (line for line in found.lines if core.intersects(shapely.LineString(line.points)))
        return replace(found, lines=tuple(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        return Mapper, (self.method, self.settings, self.prior)

    @cached_property
    def generative(self) -> "Method | None":
        if self.method in ("vector", "grid"):
            return None
        from csmap_jax.generative.method import choose_method

        return choose_method(self.method, self.prior, self.settings.generative)

    @cached_property
    def fingerprint(self) -> list[Any] | None:
        """None for an estimator or a prior that was given as an object, since its code may have changed."""
        settings, method = self.settings, self.generative
        shared = [settings.update.recency, settings.vector, settings.grid]
        if method is None:
            return shared
        if callable(self.method) or "weights" not in method.record:
            return None
        return [*shared, settings.generative, method.record, method.prior.spec]


def mapping_stage(request: Request) -> Callable[[Run, City, Result], Result]:
    """Loads the prior at once, so that one that does not fit is refused before any reading."""
    prior = request.prior
    if isinstance(prior, str | os.PathLike) and Path(prior, "prior.json").exists():
        prior = Path(prior).absolute()  # Workers have their own current folder.
    mapper = Mapper(request.mapping_method, request.settings, prior, request.progress)
    record = mapper.generative.record if mapper.generative else {"method": mapper.name}
    summary = ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in record.items())
    if mapper.name == record["method"] == "generative" and (idle := mapper.settings.generative.for_latents()):
        warn(f"the settings under {', '.join(idle)} have no effect without --method latent")

    def stage(run: Run, city: City, result: Result) -> Result:
        found = map_regions(city, mapper, run.sd_map)
        return result.adding(f"mapped with {summary}", map=found, record={**result.record, **record})

    return stage


def map_regions(city: City, mapper: Mapper, sd_map: Sequence[Points]) -> VectorMap:
    """The city's map, from each region's lines."""
    size = None if mapper.generative else city.fine  # The prior needs the frames of the whole halo.
    lattice = city.lattice(mapper.settings.regions.halo, size)
    roads = shapely.STRtree([*map(shapely.LineString, sd_map)])

    def inputs(square: Square) -> Inputs:
        window = lattice.region(square).window
        near = roads.geometries[np.sort(roads.query(shapely.box(*window)))]
        parts = shapely.get_parts(shapely.clip_by_rect(near, *window))
        return city.anchor, [shapely.get_coordinates(part) for part in parts if part.length]

    parts = city.each_region(mapper, lattice, inputs, "mapped", size and _SIGHT)
    schema = city.schema.joined(*(part.schema for part in parts.values()))
    lines = join_regions({square: part.lines for square, part in parts.items()}, lattice, schema)
    areas = join_areas({square: part.areas for square, part in parts.items()}, lattice)
    if not lines and not any(areas.values()):
        detections = city.given.counts.sum()
        weak = f"no line has enough support among {detections} detection(s)"
        warn(f"the map is empty: {weak if detections else 'there are no detections'}")
    elif len(sd_map):
        shapes = [shapely.LineString(line.points) for line in lines]
        if not roads.query(shapes, "dwithin", _SD_MAP_NEAR).size:
            warn("no road of the SD map lies near the drives, so it has no effect: check its coordinates")
    return with_guessed_areas(VectorMap(lines, areas, city.name, schema))
