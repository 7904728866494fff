"""Refuses a base map of another place, or in other units or another frame, and names the likely cause."""

from collections.abc import Iterator

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.errors import CsmapError
from csmap_jax.formats.base_map import BaseMap
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.neighbours import near_pairs, places_of
from csmap_jax.geometry.ragged import evenly
from csmap_jax.update.evidence import Evidence
from csmap_jax.vector.stations import STEP, Stations

_NEAR = 60.0  # metres from a frame within which a line could be in its view
_SAMPLE = 400  # points that a diagnosis looks at
_ON_LINE = 1.25  # metres
_LEAST_SEEN = 100.0  # metres of line, below which disagreement is as likely to be a change
_SUSPECT, _CLEARLY_BETTER = 0.7, 0.25  # an agreement that is worth a diagnosis, and the gain that proves one
_SEARCH = 40.0  # metres within which an offset is looked for
_MISTAKES = {  # each takes the drives' coordinates to those of a base map with that mistake
    "it seems to be in feet": np.eye(2) / 0.3048,
    "it seems to be in centimetres": np.eye(2) * 100,
    "it seems to be in millimetres": np.eye(2) * 1000,
    "it seems to be in kilometres": np.eye(2) / 1000,
    "its x and y seem to be swapped": np.array([[0.0, 1], [1, 0]]),
    "its y axis seems to be reversed": np.diag([1.0, -1]),
}


def check_overlap(base: BaseMap, xy: Float[np.ndarray, "n 2"], city: str | None) -> None:
    """Raises `CsmapError` unless the base map is of the drives' city and lies near some of positions `xy`."""
    if base.map.city and city and values.key(base.map.city) != values.key(city):
        raise CsmapError(f"the base map is of {base.map.city}, and the drives are in {city}")
    if not len(xy) or base.tree.query_nearest(shapely.points(xy), _NEAR).size:
        return
    sample = xy[evenly(len(xy), _SAMPLE)]
    gap = base.tree.query_nearest(shapely.points(sample), return_distance=True)[1].min()
    causes = [name for name, share in _mistakes(base, sample, _NEAR / 2) if share > 0.5]
    causes.append("it may be of another place, or have another origin (see --origin and --crs)")
    bounds = shapely.total_bounds(base.tree.geometries), np.r_[xy.min(axis=0), xy.max(axis=0)]
    ours, theirs = ("x {0:.7g} to {2:.7g}, y {1:.7g} to {3:.7g}".format(*box) for box in bounds)
    raise CsmapError(
        f"the base map does not overlap the drives, which pass no closer than {gap:,.0f} m: {causes[0]}. "
        f"It covers {ours}, and the drives {theirs}"
    )


def check_agreement(base: BaseMap, old: Evidence, new: Stations, least: float) -> None:
    """Raises `CsmapError` if the base map agrees with the new lines too little to be merely outdated."""
    if not least or min(old.seen.sum(), len(new.points)) * STEP < _LEAST_SEEN:
        return
    # Either share may be low alone: the drives can leave the map, and a detector can miss much of it.
    ours, theirs = (places_of(one.points, one.classes)[:, :3] for one in (old.stations, new))
    if (agreement := max(_share_on(ours, theirs), _share_on(theirs, ours[old.seen]))) >= max(_SUSPECT, least):
        return
    sample = theirs[evenly(len(theirs), _SAMPLE)]
    options = [*_mistakes(base, sample[:, :2], _ON_LINE), _offset(ours, sample)]
    cause, share = max(options, key=lambda option: option[1])
    if share < agreement + _CLEARLY_BETTER:
        if agreement >= least:
            return
        cause = "it may be of another place or in another frame, or the poses may be wrong"
    raise CsmapError(
        f"the base map agrees with only {agreement:.0%} of what the drives saw: {cause}. "
        "If the road has really changed that much, pass --config.update.min_agreement=0"
    )


def _share_on(lines: Float[np.ndarray, "n 3"], points: Float[np.ndarray, "m 3"]) -> float:
    return float(np.isfinite(KDTree(lines).query(points, distance_upper_bound=_ON_LINE)[0]).mean())


def _mistakes(base: BaseMap, xy: Float[np.ndarray, "n 2"], reach: float) -> Iterator[tuple[str, float]]:
    """Each common mistake, and the share of `xy` that would lie within `reach` metres of a line under it."""
    for name, matrix in _MISTAKES.items():
        near = base.tree.query_nearest(shapely.points(xy @ matrix), reach * matrix.max(), all_matches=False)
        yield name, near.shape[1] / len(xy)


def _offset(old: Float[np.ndarray, "n 3"], new: Float[np.ndarray, "m 3"]) -> tuple[str, float]:
    """The shift that most pairs of places vote for, and the share of the new ones that it explains."""
    ours, theirs = near_pairs(new, KDTree(old), _SEARCH)
    steps, votes = np.unique(np.r_[0, np.rint(old[theirs] - new[ours]) @ [1, 1j, 0]], return_counts=True)
    x, y = steps[votes.argmax()].real, steps[votes.argmax()].imag
    cause = f"its frame seems to be offset by about {x:.0f} m in x and {y:.0f} m in y"
    return cause, _share_on(old, new + np.array([[x, y, 0]]))
