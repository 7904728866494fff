"""Refuses a base map of another place, or in other units or another frame, and names the likely cause."""

from collections.abc import Iterator

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.ragged import evenly
from csmap_jax.records import CLASSES, VectorMap
from csmap_jax.update.stations import SPACING, Stations, keyed

_NEAR = 60.0  # metres from a frame within which a line could be in its view
_SAMPLE = 400  # points that a diagnosis looks at
_ON_LINE = 1.0  # metres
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


def check_overlap(base: VectorMap, xy: Float[np.ndarray, "n 2"], city: str | None) -> None:
    """Raises `CsmapError` unless the base map is of the drives' city and lies near some of positions `xy`."""
    if base.city and city and values.key(base.city) != values.key(city):
        raise CsmapError(f"the base map is of {base.city}, and the drives are in {city}")
    tree = _tree(base)
    if not len(xy) or tree.query_nearest(shapely.points(xy), _NEAR).size:
        return
    sample = xy[evenly(len(xy), _SAMPLE)]
    gap = tree.query_nearest(shapely.points(sample), return_distance=True)[1].min()
    causes = [name for name, share in _mistakes(tree, sample, _NEAR / 2) if share > 0.5]
    cause = (
        causes[0] if causes else "it may be of another place, or have another origin (see --origin and --crs)"
    )
    extents = [_extent(points) for points in (shapely.get_coordinates(tree.geometries), xy)]
    raise CsmapError(
        f"the base map does not overlap the drives, which pass no closer than {gap:,.0f} m: {cause}. "
        f"It covers {extents[0]}, and the drives {extents[1]}"
    )


def check_agreement(
    base: VectorMap, seen: Stations, visible: np.ndarray, new: Stations, least: float
) -> None:
    """Raises `CsmapError` if the new lines agree with the base map too little for it to be merely outdated.

    Args:
        base: The whole base map.
        seen: The stations of its lines near the drives.
        visible: Which of those some frame had in view.
        new: The stations of the newly mapped lines.
        least: The lowest agreement to accept. 0 accepts any.
    """
    if not least or min(visible.sum(), len(new.xy)) * SPACING < _LEAST_SEEN:
        return
    # Either share may be low alone: the drives can leave the map, and a detector can miss much of it.
    shares = [
        (KDTree(lines).query(points, distance_upper_bound=_ON_LINE + SPACING / 4)[0] < np.inf).mean()
        for lines, points in ((seen.keys, new.keys), (new.keys, seen.keys[visible]))
    ]
    if (agreement := max(shares)) >= max(_SUSPECT, least):
        return
    chosen = evenly(len(new.xy), _SAMPLE)
    options = [*_mistakes(_tree(base), new.xy[chosen], _ON_LINE), _offset(seen, new, chosen)]
    cause, share = max(options, key=lambda option: option[1])
    if share < agreement + _CLEARLY_BETTER:
        if agreement >= least:
            return
        cause = "it may be of another place or in another frame, or the poses may be wrong"
    raise CsmapError(
        f"the base map agrees with only {agreement:.0%} of what the drives saw: {cause}. "
        "If the road has really changed that much, pass --config.update.min_agreement=0"
    )


def _tree(base: VectorMap) -> shapely.STRtree:
    return shapely.STRtree(
        [shapely.LineString(line.points) for line in base.lines if line.class_name in CLASSES]
    )


def _extent(xy: Float[np.ndarray, "n 2"]) -> str:
    return ", ".join(
        f"{name} {axis.min():.7g} to {axis.max():.7g}" for name, axis in zip("xy", xy.T, strict=True)
    )


def _mistakes(
    tree: shapely.STRtree, xy: Float[np.ndarray, "n 2"], reach: float
) -> Iterator[tuple[str, float]]:
    """Each common mistake, and the share of `xy` that would lie within `reach` metres of a line under it."""
    for name, matrix in _MISTAKES.items():
        near = tree.query_nearest(
            shapely.points(xy @ matrix), reach * np.abs(matrix).max(), all_matches=False
        )
        yield name, near.shape[1] / len(xy)


def _offset(old: Stations, new: Stations, chosen: np.ndarray) -> tuple[str, float]:
    """The shift that most pairs of stations vote for, and the share of the chosen ones that it explains."""
    tree = KDTree(old.keys)
    pairs = KDTree(new.keys[chosen]).sparse_distance_matrix(tree, _SEARCH, output_type="ndarray")
    steps = np.r_[np.zeros((1, 2)), old.xy[pairs["j"]] - new.xy[chosen][pairs["i"]]]
    cells, votes = np.unique(np.rint(steps / _ON_LINE) @ [1, 1j], return_counts=True)
    best = cells[votes.argmax()] * _ON_LINE
    moved = keyed(new.xy[chosen] + np.array([best.real, best.imag]), new.classes[chosen])
    share = float((tree.query(moved)[0] < _ON_LINE + SPACING / 4).mean())
    return f"its frame seems to be offset by about {best.real:.0f} m in x and {best.imag:.0f} m in y", share
