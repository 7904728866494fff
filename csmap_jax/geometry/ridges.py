"""Traces the crests of a soft image as polylines, to a fraction of a cell."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.polyline import Chain

_LINK_REACH = 2.3  # cells: the eight neighbours, and a step over one missing crest
_CORNER_REACH = 4.0  # cells: how far apart a blurred corner can leave its two arms
_MIN_SHARPNESS = 0.02  # curvature across a crest, per cell squared and relative to its height


class Crests(NamedTuple):
    image: Int[np.ndarray, "n"]
    position: Float[np.ndarray, "n 2"]  # in array indices: the centre of image[i, j] is (i, j)
    tangent: Float[np.ndarray, "n 2"]
    height: Float[np.ndarray, "n"]


def trace_ridges(
    image: Float[np.ndarray, "rows columns"],
    threshold: float,
    *,
    smoothing: float = 0.0,
    min_length: float = 4.0,
    max_gap: float = 4.0,
) -> list[Float[np.ndarray, "_n 2"]]:
    """Polylines along the ridges higher than `threshold`. A ring repeats its first point.

    Lengths are in cells and points in array indices: the centre of image[i, j] is (i, j). An image
    with flat-topped lines needs `smoothing`, a Gaussian's sigma, of about a third of their width.
    """
    image = np.asarray(image, np.float32)
    if smoothing > 0:
        image = ndimage.gaussian_filter(image, smoothing, mode="nearest")
    crests = find_crests(np.pad(image, 1, mode="edge")[None], threshold)
    lines = link_crests(crests.position - 1, crests.tangent, max_gap)
    return [line for line in lines if polyline.length(line) >= min_length]


def find_crests(images: Float[np.ndarray, "images rows columns"], threshold: float) -> Crests:
    """The interior cells that are maxima across a ridge, with sub-cell positions and tangents."""
    centre = images[:, 1:-1, 1:-1]
    peaks_in_rows = (centre > images[:, :-2, 1:-1]) & (centre >= images[:, 2:, 1:-1])
    peaks_in_columns = (centre > images[:, 1:-1, :-2]) & (centre >= images[:, 1:-1, 2:])
    found = np.nonzero((centre > threshold) & (peaks_in_rows | peaks_in_columns))
    image, row, column = found[0], found[1] + 1, found[2] + 1

    def at(down: int, right: int) -> np.ndarray:
        return images[image, row + down, column + right].astype(float)

    height = at(0, 0)
    slope = np.stack([at(1, 0) - at(-1, 0), at(0, 1) - at(0, -1)], axis=1) / 2
    bend = np.stack([at(1, 0) + at(-1, 0), at(0, 1) + at(0, -1)], axis=1) - 2 * height[:, None]
    twist = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
    # The Hessian's eigenvectors: the ridge runs along the greater eigenvalue and falls away along the lesser.
    half_difference = (bend[:, 0] - bend[:, 1]) / 2
    angle = np.arctan2(twist, half_difference) / 2
    sharpness = np.hypot(half_difference, twist) - bend.mean(1)
    across = (half_difference > 0).astype(int)
    keep = np.where(across, peaks_in_columns[found], peaks_in_rows[found])
    keep &= sharpness > _MIN_SHARPNESS * height
    kept, axis = np.flatnonzero(keep), across[keep]
    shift = -slope[kept, axis] / bend[kept, axis]
    position = np.stack([row, column], axis=1)[keep] + np.eye(2)[axis] * shift[:, None]
    tangent = np.stack([np.cos(angle), np.sin(angle)], axis=1)[keep]
    return Crests(image[keep], position, tangent, height[keep] + slope[kept, axis] * shift / 2)


def link_crests(positions: Chain, tangents: Float[np.ndarray, "n 2"], max_gap: float) -> list[Chain]:
    """Polylines through neighbouring crests, in cells. At a fork the straighter branch carries on."""
    linked = chains.link_points(positions, tangents, _LINK_REACH)
    return chains.bridge_gaps([chain for chain in linked if len(chain) > 3], _CORNER_REACH, max_gap)
