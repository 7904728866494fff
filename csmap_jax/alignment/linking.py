"""Registers local maps where they have been placed, and says how far each registration can be trusted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.alignment.graph import Links
from csmap_jax.alignment.landmarks import SPACING
from csmap_jax.alignment.matching import Matches, match_pairs
from csmap_jax.alignment.segments import Segments
from csmap_jax.geometry.poses import relative_pose

_SCALES = (1.0, 0.7)
# Standard deviations of the detector's own error, which no length of line averages out: metres and radians.
_BIAS_ALONG, _BIAS_ACROSS, _BIAS_YAW = 0.4, 0.1, 0.005
_USUAL_DISAGREEMENT, _LEAST_DISAGREEMENT = 0.2, 0.1  # a match's error grows with their sum
_ANY_LANE = 3.0  # metres
_MIN_MATCHED, _MIN_AGREEMENT = 4.0, 0.3  # of a reliable match: weighted metres, and their share


class Registration(NamedTuple):
    matches: Matches
    shared: Float[np.ndarray, "pairs"]  # weighted metres of the first map's lines that the second had in view

    @property
    def agreement(self) -> Float[np.ndarray, "_pairs"]:
        return np.minimum(self.matches.matched / np.maximum(self.shared, 1e-9), 1)

    @property
    def reliable(self) -> Bool[np.ndarray, "_pairs"]:
        return (self.matches.matched > _MIN_MATCHED) & (self.agreement > _MIN_AGREEMENT)


def register(
    segments: Segments,
    pairs: Int[np.ndarray, "pairs 2"],
    poses: Float[np.ndarray, "pairs 2 3"],
    scales: tuple[float, ...] = _SCALES,
) -> Registration:
    """Matches each pair, starting from these poses of its two segments."""
    points = segments.landmarks
    matches, shared = match_pairs(points, points, pairs, relative_pose(poses[:, 0], poses[:, 1]), scales), []
    for rows in np.array_split(np.arange(len(pairs)), 1 + len(pairs) // 1024):
        own = points.of_owners(pairs[rows, 0]).placed(matches.pose[rows])
        in_view = np.minimum(own.weight, SPACING * segments.seen(pairs[rows, 1][own.owner], own.position))
        shared.append(np.bincount(own.owner, in_view, len(rows)))
    return Registration(matches, np.concatenate(shared))


def links_of(segments: Segments, found: Registration) -> Links:
    """The reliable matches as factors. On real detections, their error follows the share that disagrees."""
    doubt = (1 - found.agreement + _LEAST_DISAGREEMENT) / (_USUAL_DISAGREEMENT + _LEAST_DISAGREEMENT)
    doubt = doubt[:, None, None] ** 2
    information = found.matches.information / doubt
    along = np.linalg.eigh(information[:, :2, :2])[1][:, :, :1]
    bias = doubt * np.diag(np.square([_BIAS_ACROSS, _BIAS_ACROSS, _BIAS_YAW]))
    bias[:, :2, :2] += _BIAS_ALONG**2 * along * along.mT
    information = np.linalg.solve(np.eye(3) + information @ bias, information)
    matches = found.matches._replace(information=(information + information.mT) / 2)
    return Links(matches.where(found.reliable), segments.bodies)


def headings_only(links: Links) -> Links:
    """What the links say of yaw. A match in the wrong lane, or on a parallel road, measures it as well."""
    covariance = np.linalg.inv(links.matches.information + np.diag([_ANY_LANE**-2, _ANY_LANE**-2, 1]))
    information = np.diag([0, 0, 1]) / covariance[:, 2:, 2:]
    return links._replace(matches=links.matches._replace(information=information))
