"""A smoothing spline that gives way at tight bends and keeps corners sharp."""

import numpy as np
from jaxtyping import Bool
from scipy import ndimage
from scipy.linalg import solveh_banded

from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.polyline import Points

_STIFFNESS = 300.0  # which removes waves shorter than about 13 m
_BEND = 0.02  # the second difference that halves it, in metres: a radius of 12 m
_ROUNDING = 2  # steps: the sigma of the blur by which detection and voting together flatten a bend
_CORNER = np.radians(50)  # between the chords of two steps on either side
_STENCILS = ((1, 4, 1), (-2, -2, 0), (1, 0, 0))  # the diagonals of a squared second difference


def smooth(points: Points) -> Points:
    """Minimises the squared distances plus a Cauchy loss on the second differences, by reweighting.

    The points are about half a metre apart. Those at a corner are left out, since a blur has rounded it.
    """
    if len(points) < 5:
        return points
    margin = 32 * is_ring(points)  # A ring is smoothed across its seam.
    given = np.pad(points[: len(points) - is_ring(points)], ((margin, margin), (0, 0)), "wrap") - points[0]
    corners, stiffness = _corners(given), np.full(len(given) - 2, 2.0)
    weights = np.where(ndimage.binary_dilation(corners), 1e-3, 1.0)
    given = _sharpened(given)
    for _ in range(3):
        bands = np.array([np.convolve(stiffness * ~corners[1:-1], stencil) for stencil in _STENCILS])
        bands[0] += weights
        fitted = solveh_banded(bands, given * weights[:, None], lower=True, check_finite=False)
        stiffness = _STIFFNESS / (1 + np.square(np.diff(fitted, 2, axis=0) / _BEND).sum(1))
    fitted = fitted[margin : margin + len(points)] + points[0]
    fitted[-1] = fitted[0 if margin else -1]
    return fitted


def _sharpened(points: Points) -> Points:
    """Undoes a blur along the line, to first order. A blur pulls a bend towards its centre."""
    margin = 4 * _ROUNDING
    continued = np.pad(points, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    return 2 * points - ndimage.gaussian_filter1d(continued, _ROUNDING, axis=0)[margin:-margin]


def _corners(points: Points) -> Bool[np.ndarray, "n"]:
    """The sharpest points between two straight arms. A tight bend turns as much beside its apex as at it."""
    chords = (points[2:] - points[:-2]) @ [1, 1j]
    turns = np.pad(np.abs(np.angle(chords[2:] * chords[:-2].conj())), 2)
    beside = np.convolve(turns, [0.5, 0, 0, 0, 0.5], "same")
    beside[:4] = beside[-4:] = np.inf
    return (turns == ndimage.maximum_filter1d(turns, 9)) & (turns > _CORNER) & (beside < 0.5 * turns)
