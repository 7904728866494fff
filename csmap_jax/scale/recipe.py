"""How one region is mapped, and the regions are put together. One process and Beam's workers share it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from ml_collections import ConfigDict

from csmap_jax.config import resolve_config
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.sd_map import read_sd_map
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import footprints
from csmap_jax.records import Drive, MapLine, Region, VectorMap
from csmap_jax.scale.lattice import Lattice, Square, Start
from csmap_jax.scale.seams import OVERLAP, stitch
from csmap_jax.vector.mapping import grid_map, vector_map

if TYPE_CHECKING:  # Only the generative method pays for importing Flax.
    from csmap_jax.prior.model import Prior

METHODS = ("generative", "vector", "grid")
_SECTIONS = {
    "generative": ("vector", "grid", "generative"),
    "vector": ("vector",),
    "grid": ("vector", "grid"),
}
_SD_MAP_NEAR = 100.0


@dataclass(frozen=True, eq=False)
class Recipe:
    method: str
    config: ConfigDict
    prior_folder: PathLike | None = None
    sd_map: Sequence[Points] = ()
    loaded_prior: "Prior | None" = None

    def load(self) -> "Recipe":
        """With the prior in memory, if the method has one."""
        if self.method != "generative" or self.loaded_prior is not None:
            return self
        from csmap_jax.generative.mapping import check_prior
        from csmap_jax.prior.store import load_prior

        prior = load_prior(self.prior_folder, mixed=self.config.generative.mixed_precision)
        check_prior(prior.spec)
        return replace(self, loaded_prior=prior)

    def with_sd_map(self, path: PathLike | None, georeference: Georeference | None) -> "Recipe":
        return self if path is None else replace(self, sd_map=read_sd_map(path, georeference))

    def check_cities(self, count: int) -> None:
        if self.sd_map and count > 1:
            raise CsmapError(
                "an SD map belongs to one city, and the input has several: choose one with --city"
            )

    @cached_property
    def halo(self) -> float:
        """A submap at a region's border looks half its length beyond it."""
        prior = self.load().loaded_prior
        return self.config.regions.halo + (0 if prior is None else prior.spec.tile.size[0] / 2)

    def lattice(self, starts: Iterable[Start], halo: float) -> Lattice:
        """Anchored as the evidence is, so that it moves with the data and stays put for later drives."""
        x, y = self.config.vector.anchor or min(starts)[2:]
        return Lattice((float(x), float(y)), self.config.regions.size, halo)

    def inputs(self, lattice: Lattice, square: Square) -> list[Any]:
        """All that a region's lines depend on, its frames aside."""
        return [*self._constants, lattice, square, self._roads_near(lattice.region(square))]

    def map_region(
        self, drives: Iterable[Drive], lattice: Lattice, square: Square, *, progress: bool = False
    ) -> list[MapLine]:
        """The lines that touch one square. `drives` hold the frames that see into its halo."""
        region = lattice.region(square)
        config = resolve_config(self.config, {"vector.anchor": lattice.anchor})
        if (prior := self.load().loaded_prior) is not None:
            from csmap_jax.generative.mapping import generative_map

            roads = self._roads_near(region)
            found = generative_map(drives, prior, config, sd_map=roads, region=region, progress=progress)
        elif not any(_sees(drive, region) for drive in drives):
            return []
        elif self.method == "vector":
            found = vector_map(drives, config, region=region, progress=progress)
        else:
            found = grid_map(drives, config, region=region)
        own = shapely.box(*region.grown(OVERLAP))
        return [line for line in found.lines if own.intersects(shapely.LineString(line.points))]

    def assemble(
        self, parts: Mapping[Square, Sequence[MapLine]], lattice: Lattice, city: str | None
    ) -> VectorMap:
        lines = stitch(parts, lattice)
        if self.sd_map and lines and not self._has_road_near(lines):
            warn("no road of the SD map lies near the drives, so it has no effect: check its coordinates")
        return VectorMap(lines, city=city)

    @cached_property
    def _constants(self) -> list[Any]:
        settings = [self.config[section].to_dict() for section in _SECTIONS[self.method]]
        if self.method != "generative":
            return settings
        from csmap_jax.prior.store import describe_prior

        return [*settings, describe_prior(self.prior_folder)]

    @cached_property
    def _roads(self) -> shapely.STRtree:
        return shapely.STRtree([shapely.LineString(road) for road in self.sd_map])

    def _has_road_near(self, lines: Sequence[MapLine]) -> bool:
        shapes = [shapely.LineString(line.points) for line in lines]
        return bool(self._roads.query(shapes, "dwithin", _SD_MAP_NEAR).size)

    def _roads_near(self, region: Region) -> list[Points]:
        near = self._roads.geometries[np.sort(self._roads.query(shapely.box(*region.window)))]
        parts = shapely.get_parts(shapely.clip_by_rect(near, *region.window))
        return [shapely.get_coordinates(part) for part in parts if part.length]


def _sees(drive: Drive, region: Region) -> bool:
    """Whether any frame covers the region itself, and not only its halo."""
    views = shapely.polygons(footprints(drive.poses, drive.ranges))
    return bool(shapely.intersects(views, shapely.box(*region.grown(OVERLAP))).any())
