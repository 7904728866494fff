"""The alignment stage: aligns each region's drives, and blends the regions' corrections along each drive."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import shapely

from csmap_jax.alignment.drives import align_drives
from csmap_jax.alignment.result import BLEND, Alignment, Findings, blend
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.errors import warn
from csmap_jax.formats.parsing.values import some
from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Run
from csmap_jax.records import Drive, MapLine, PoseCorrections, Region
from csmap_jax.records.georeference import Georeference
from csmap_jax.scale.city import City

_HALO = 60.0  # metres around a region within which detections are used
_SIGHT = 10.0  # metres around it that a frame must see; its range adds what `BLEND` needs
_SMALL_CITY, _LARGEST_REGION = 5000, 4000.0  # half seconds of driving, and metres
_PLACE = 200.0  # metres; look-alike stretches within such a square are one place
_BASE_MARGIN = 40.0  # metres; frames that see into a window may see this far beyond it


@dataclass(frozen=True)
class Aligner:
    """A `Stage`. Its further input is the base map's lines around the region."""

    fingerprint: AlignmentSettings
    name: str = "alignment"

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Sequence[MapLine]) -> Alignment:
        return align_drives(drives, self.fingerprint, base=inputs)


def align(run: Run, city: City, result: Result) -> Result:
    """Corrects the poses of a city's drives against each other, and against the base map if there is one."""
    settings = run.settings.alignment
    if not settings.pose_error and all(path.heights is None for path in city.paths()):
        return result.adding("poses taken as given")
    lattice = city.lattice(BLEND, _size_of_whole(city))
    lines = [line for line in run.base_lines if len(line.points) > 1]
    tree = shapely.STRtree([shapely.LineString(line.xyz) for line in lines])

    def base_near(square: Square) -> list[MapLine]:
        window = shapely.box(*lattice.region(square).grown(_HALO + _BASE_MARGIN))
        near = np.sort(tree.query(window, "intersects"))
        clipped = shapely.intersection(tree.geometries[near], window)
        parts, owner = shapely.get_parts(clipped, return_index=True)
        points = (shapely.get_coordinates(part, include_z=True) for part in parts)
        return [
            MapLine(lines[index].class_name, xyz[:, :2], heights=xyz[:, 2])
            for xyz, index in zip(points, near[owner], strict=True)
        ]

    found = city.each_region(Aligner(settings), replace(lattice, halo=_HALO), base_near, sight=_SIGHT)
    named = {name for one in found.values() for name in one.corrections}
    corrections = [_blended(path, found, lattice, path.name in named) for path in city.paths()]
    if left_out := [one.drive for one in corrections if not one.used.all()]:
        warn(
            f"left out {len(left_out)} drive(s) where they fit no other drive: {some(left_out)}. "
            "Check their poses, or keep them with --config.alignment.min_agreement=0"
        )
    if not settings.pose_error:
        return result.adding("poses taken as given, except their heights", corrections=corrections)
    summary = _summary([one.findings for one in found.values()], corrections, run.georeference)
    return result.adding(summary, corrections=corrections)


def _size_of_whole(city: City) -> float | None:
    """That of a region which holds a small city, since borders repeat work and cut passes short."""
    driven = accumulate(len(np.unique(path.times // 0.5)) for path in city.paths())
    if any(total > _SMALL_CITY for total in driven):
        return None
    extent = np.abs(city.given.poses[:, :2] - city.anchor).max(initial=0)
    return float(min(2 * (extent + _HALO), _LARGEST_REGION))


def _summary(
    regions: Sequence[Findings], corrections: Sequence[PoseCorrections], georeference: Georeference | None
) -> str:
    """What was done, and then the evidence against it. Regions count by how much their passes overlap."""
    regions = regions or [Findings()]
    mean = Findings(*np.average([one[:-1] for one in regions], 0, [one.shared + 1e-9 for one in regions]))
    text = "poses taken as given"
    if moved := [one for one in corrections if one.shifts.any()]:
        late = np.median([np.median(one.time_offsets) for one in moved if one.time_offsets is not None])
        text = f"aligned {len(moved)} drive{'s' * (len(moved) != 1)}"
        text += f" with a pose error of {mean.pose_error:.1f} m"
        text += f" and fixes {late:.1f} s late" * bool(abs(late) >= 0.05)
        text += f", moving poses by up to {max(np.hypot(*one.shifts[:, :2].T).max() for one in moved):.1f} m"
    if not mean.shared:
        text += ": no two passes overlap"
    else:
        text += f": where passes overlap, {mean.conflict:.0%} of their lines conflict"
        text += f" ({mean.conflict_given:.0%} as given)" * bool(moved)
        text += f", and the rest lie {mean.gap:.2f} m apart"
    places = np.concatenate([one.look_alikes for one in regions])
    if len(places := places[np.unique(places // _PLACE, axis=0, return_index=True)[1]]):
        shown = georeference.to_lonlat(places)[:, ::-1].round(5) if georeference else places.astype(int)
        text += f". Left apart roads that look alike, near {some([f'({x}, {y})' for x, y in shown])}"
    return text


def _blended(
    path: Drive, found: Mapping[Square, Alignment], lattice: Lattice, moved: bool
) -> PoseCorrections:
    near = lattice.seen_from(path.poses[:, :2]) if moved else ()
    return blend(path, [(lattice.region(square).core, found[square]) for square in near if square in found])
