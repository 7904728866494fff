"""The mapping stage: turns each region's frames into lines, and joins the regions."""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely

from csmap_jax.config import Settings
from csmap_jax.errors import warn
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import footprints
from csmap_jax.pipelines.backend import Backend
from csmap_jax.pipelines.request import Request
from csmap_jax.records import Drive, MapLine, Region, VectorMap
from csmap_jax.scale.city import City
from csmap_jax.scale.lattice import Square
from csmap_jax.scale.seams import OVERLAP, join_regions
from csmap_jax.update.recency import current_drives
from csmap_jax.vector.mapping import grid_map, vector_map

if TYPE_CHECKING:  # Only the generative method pays for importing Flax.
    from csmap_jax.prior.model import Prior

_SECTIONS = {
    "generative": ("vector", "grid", "generative"),
    "vector": ("vector",),
    "grid": ("vector", "grid"),
}
_SD_MAP_NEAR = 100.0  # metres


class RegionInputs(NamedTuple):
    anchor: tuple[float, float]
    roads: Sequence[Points]  # of the SD map


@dataclass(frozen=True, eq=False)
class Mapper:
    """A `Stage`. A worker receives it without the prior's weights, and loads them with `local_copy`."""

    name: str  # the method
    settings: Settings
    prior_source: "PathLike | Prior | None" = None
    local_copy: Callable[[Any], AbstractContextManager[Any]] = nullcontext
    progress: bool = False

    @classmethod
    def for_request(cls, request: Request, backend: Backend) -> "Mapper":
        """Loads the prior at once, so that one that does not fit is refused before any reading."""
        source = request.prior
        if isinstance(source, str | os.PathLike) and Path(source).exists():
            source = Path(source).absolute()  # Workers have their own current folder.
        mapper = cls(request.mapping_method, request.settings, source, backend.local_copy, request.progress)
        _ = mapper.prior
        return mapper

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: RegionInputs) -> list[MapLine]:
        """The lines that touch the region's core."""
        settings = replace(self.settings, vector=replace(self.settings.vector, anchor=inputs.anchor))
        core, drives = shapely.box(*region.grown(OVERLAP)), current_drives(drives, settings.update.recency)
        if self.prior is not None:
            from csmap_jax.generative.mapping import generative_map

            found = generative_map(
                drives, self.prior, settings, sd_map=inputs.roads, region=region, progress=self.progress
            )
        elif not any(core.intersects(shapely.polygons(footprints(d.poses, d.ranges))).any() for d in drives):
            found = VectorMap()
        elif self.name == "vector":
            found = vector_map(drives, settings, region=region, progress=self.progress)
        else:
            found = grid_map(drives, settings, region=region)
        return [line for line in found.lines if core.intersects(shapely.LineString(line.points))]

    def __reduce__(self) -> tuple[Any, ...]:
        return Mapper, (self.name, self.settings, self.prior_source, self.local_copy)

    @cached_property
    def prior(self) -> "Prior | None":
        if self.name != "generative":
            return None
        from csmap_jax.generative.mapping import check_prior
        from csmap_jax.prior.model import Prior
        from csmap_jax.prior.store import load_prior

        with self.local_copy(self.prior_source) as source:
            mixed = self.settings.generative.mixed_precision
            prior = source if isinstance(source, Prior) else load_prior(source, mixed=mixed)
        check_prior(prior.spec)
        return prior

    @property
    def halo(self) -> float:
        """A submap at a region's border extends half its length beyond it."""
        return self.settings.regions.halo + (0 if self.prior is None else self.prior.spec.tile.size[0] / 2)

    @cached_property
    def fingerprint(self) -> list[Any]:
        sections = [self.settings.update.recency, *(getattr(self.settings, n) for n in _SECTIONS[self.name])]
        if self.prior is None:
            return sections
        from csmap_jax.prior.model import weights_of

        digest = hashlib.sha256(repr(self.prior.spec).encode())
        for _, weight in sorted(weights_of(self.prior).items()):
            digest.update(np.asarray(weight).tobytes())
        return [*sections, digest.digest()]


def map_regions(city: City, mapper: Mapper, sd_map: Sequence[Points]) -> VectorMap:
    """The city's map, from each region's lines."""
    lattice, roads = city.lattice(mapper.halo), shapely.STRtree([shapely.LineString(road) for road in sd_map])

    def inputs(square: Square) -> RegionInputs:
        window = lattice.region(square).window
        near = roads.geometries[np.sort(roads.query(shapely.box(*window)))]
        parts = shapely.get_parts(shapely.clip_by_rect(near, *window))
        return RegionInputs(city.anchor, [shapely.get_coordinates(part) for part in parts if part.length])

    lines = join_regions(city.each_region(mapper, inputs, "mapped"), lattice)
    if not lines:
        detections = sum(entry.detections for entry in city.entries)
        weak = f"no line has enough support among {detections} detection(s)"
        warn(f"the map is empty: {weak if detections else 'there are no detections'}")
    elif len(sd_map):
        shapes = [shapely.LineString(line.points) for line in lines]
        if not roads.query(shapes, "dwithin", _SD_MAP_NEAR).size:
            warn("no road of the SD map lies near the drives, so it has no effect: check its coordinates")
    return VectorMap(lines, city=city.name)
