"""The density of the traffic across the road, whose crests are the lanes that vehicles drove."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.spatial import KDTree

from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.ragged import evenly, group_means
from csmap_jax.geometry.vectors import normals, unit
from csmap_jax.lane_graph.curves import TURNED, Poses, advanced, offsets, searchable
from csmap_jax.lane_graph.tracing import Crests
from csmap_jax.lane_graph.traffic import Flow, cells_of

LANE_LEVEL, CARRIAGEWAY = 0.6, 2.5  # Metres. The kernel's width across the road, for exact and noisy tracks.
_BINS = np.arange(-20, 21) / 2.5  # Across the road, in kernel widths.
_ALONG, _TURN = 1.5, 0.25  # The kernel's other widths, in metres and radians.
_SEED_CELL = 2.0  # Metres.
_BESIDE = 0.03  # The share that a lane needs of the traffic beside it.
_AGAINST = 0.25  # And of the traffic against it.
_UNRESOLVED = 0.55  # The share of passes that lie between lanes: 0.2 for an error of 0.45 m, 0.55 for 1.1 m.
_CHUNK = 512  # Poses whose neighbours are held at once.


class Density:
    """Answers how much traffic passes a pose in its direction."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self._tree = KDTree(searchable(flow.poses, 10.0))

    def across(self, poses: Poses, values: np.ndarray, width: float) -> Float[np.ndarray, "n bins values"]:
        """The cells' `values` in bins from right to left, for each metre along the road."""
        sums = np.zeros((len(poses), len(_BINS), values.shape[1]))
        reach = np.hypot(width * _BINS[-1], 4 * _ALONG)
        for first in range(0, len(poses), _CHUNK):
            some = poses[first : first + _CHUNK]
            own, cell = near_pairs(searchable(some, 10.0), self._tree, reach)
            ahead, aside, cosine = offsets(some[own], self.flow.poses[cell])
            kernel = np.exp(-((ahead / _ALONG) ** 2) / 2 + (cosine - 1) / _TURN**2)
            bins = np.rint((aside / width - _BINS[0]) / (_BINS[1] - _BINS[0]))
            kernel *= (bins >= 0) & (bins < len(_BINS))
            places = own * len(_BINS) + bins.clip(0, len(_BINS) - 1).astype(int)
            for column, value in enumerate(values.T):
                total = np.bincount(places, kernel * value[cell], len(some) * len(_BINS))
                sums[first : first + _CHUNK, :, column] = total.reshape(len(some), -1)
        return sums / (_ALONG * np.sqrt(2 * np.pi))

    def passing(self, poses: Poses, half_width: float = 1.5, values: np.ndarray | None = None) -> np.ndarray:
        """The vehicles that pass within `half_width` metres of each pose, by one of the flow's columns."""
        values = self.flow.weights if values is None else values
        return self.across(poses, values[:, None], half_width / _BINS[-1]).sum(axis=(1, 2))

    def shows_lanes(self) -> bool:
        """False if, on straight roads, passes are nearly as often half a lane apart as on the same path."""
        if not len(metres := self.flow.metres.cumsum()):
            return True
        probes = self.flow.poses[np.searchsorted(metres, evenly(int(metres[-1]), 400))]
        same_path, near, ahead, behind = (
            self.passing(advanced(probes, step), half, self.flow.metres) - 1
            for step, half in ((0, 0.8), (0, 2.4), (8, 2.4), (-8, 2.4))
        )
        usable = (near > 3.5) & (np.minimum(ahead, behind) > 0.8 * near)
        return usable.sum() < 20 or bool(np.median(1 - same_path[usable] / near[usable]) < _UNRESOLVED)


def traffic_crests(flow: Flow, width: float) -> Crests:
    """Poses in the middle of each driven lane, ranked by their traffic. `width` is the kernel's."""
    density, cell, step = Density(flow), cells_of(flow.poses, _SEED_CELL), _BINS[1] - _BINS[0]
    seeds = group_means(cell, flow.poses, flow.metres)
    seeds[:, 3:] = unit(seeds[:, 3:])
    values = flow.weights[:, None] * np.insert(flow.poses[:, 3:], 0, 1, axis=1)
    smooth = gaussian_filter1d(density.across(seeds, values, width), 1 / step, axis=1, mode="constant")
    traffic = smooth[..., 0] * np.sqrt(2 * np.pi) / step  # 1 on the path of one vehicle.
    peaks = (traffic == maximum_filter1d(traffic, 9, axis=1)) & (np.abs(_BINS) * width < 1 + width / 2)
    seed, place = np.nonzero(peaks & (traffic > _BESIDE * traffic.max(axis=1, keepdims=True, initial=0)))
    right, middle, left = (traffic[seed, place + shift] for shift in (-1, 0, 1))
    aside = width * (_BINS[place] + step * (left - right) / np.maximum(4 * middle - 2 * (left + right), 1e-9))
    xy = seeds[seed, :2] + aside[:, None] * normals(seeds[seed, 3:])
    poses = np.column_stack([xy, seeds[seed, 2], unit(smooth[seed, place, 1:])])
    forward = middle > _AGAINST * density.passing(poses * TURNED, 1.0)
    return np.column_stack([poses, middle, np.ones(len(poses))])[forward]
