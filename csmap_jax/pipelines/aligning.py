"""The alignment stage: aligns each region's drives, and blends the regions' corrections along each drive."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from csmap_jax.alignment.drives import align_drives
from csmap_jax.alignment.result import BLEND, Alignment, blend, summarise
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.errors import warn
from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Run
from csmap_jax.records import Drive, MapLine, PoseCorrections, Region
from csmap_jax.scale.city import City

_BASE_MARGIN = 100.0  # metres; frames that see into a window also see this far beyond it
_NAMED = 10  # drives in a warning


@dataclass(frozen=True)
class Aligner:
    """A `Stage`. Its further input is the base map's lines around the region."""

    fingerprint: AlignmentSettings
    name: str = "alignment"

    @property
    def halo(self) -> float:
        return self.fingerprint.halo

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Sequence[MapLine]) -> Alignment:
        return align_drives(drives, self.fingerprint, base=inputs)


def align(run: Run, city: City, result: Result) -> Result:
    """Corrects the poses of a city's drives against each other, and against the base map if there is one."""
    settings = run.settings.alignment
    if not settings.pose_error:
        return result.adding("poses taken as given")
    stage, lattice = Aligner(settings), city.lattice(settings.halo)
    lines = [line for line in run.base_lines if len(line.points) > 1]
    tree = shapely.STRtree([shapely.LineString(line.points) for line in lines])

    def base_near(square: Square) -> list[MapLine]:
        bounds = lattice.region(square).grown(settings.halo + _BASE_MARGIN)
        near = np.sort(tree.query(shapely.box(*bounds)))
        parts, owner = shapely.get_parts(
            shapely.clip_by_rect(tree.geometries[near], *bounds), return_index=True
        )
        return [
            MapLine(lines[index].class_name, shapely.get_coordinates(part))
            for part, index in zip(parts, near[owner], strict=True)
        ]

    found = city.each_region(stage, base_near)
    corrections = [_blended(path, found, city.lattice(BLEND)) for path in city.paths()]
    if left_out := [one.drive for one in corrections if not one.used.all()]:
        names = ", ".join(left_out[:_NAMED]) + ", ..." * (len(left_out) > _NAMED)
        warn(
            f"left out {len(left_out)} drive(s) where they fit no other drive: {names}. Check their poses, "
            "or keep them with --config.alignment.min_agreement=0"
        )
    return result.adding(str(summarise(found.values())), corrections=corrections)


def _blended(path: Drive, found: Mapping[Square, Alignment], lattice: Lattice) -> PoseCorrections:
    near = lattice.seen_from(path.poses[:, :2], np.zeros(len(path.poses)))
    return blend(path, [(lattice.region(square).core, found[square]) for square in near if square in found])
