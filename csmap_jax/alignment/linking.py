"""Registers local maps where they have been placed, and says how far each registration can be trusted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from csmap_jax.alignment.landmarks import SPACING
from csmap_jax.alignment.matching import PAIRS_AT_ONCE, Matches, match_pairs
from csmap_jax.alignment.segments import Segments
from csmap_jax.geometry.poses import relative_pose

# Standard deviations of the detector's own error, which no length of line averages out: metres and radians.
_BIAS_ALONG, _BIAS_ACROSS, _BIAS_YAW = 0.4, 0.1, 0.005
_USUAL_DISAGREEMENT, _LEAST_DISAGREEMENT = 0.2, 0.1  # a match's error grows with their sum
_MIN_MATCHED, _MIN_AGREEMENT = 4.0, 0.3  # of a reliable match: weighted metres, and their share
_WELL_SHARED, _AGREEING = 40.0, 0.45  # the metres that count against a drive, and the share that agrees
_COARSE, _FINE = 1.0, 0.7  # metres: the scales of the robust loss, each with its own pairing
_ANY_LANE = 3.0  # metres


class Registration(NamedTuple):
    segments: Segments
    matches: Matches
    shared: Float[np.ndarray, "pairs"]  # weighted metres of the first map's lines that the second had in view

    @property
    def agreement(self) -> Float[np.ndarray, "_pairs"]:
        return np.minimum(self.matches.matched / np.maximum(self.shared, 1e-9), 1)

    @property
    def reliable(self) -> Bool[np.ndarray, "_pairs"]:
        return (self.matches.matched > _MIN_MATCHED) & (self.agreement > _MIN_AGREEMENT)

    @property
    def conflict(self) -> float:
        """The share of all the lines in view that found no match."""
        return float(self.shared @ (1 - self.agreement) / max(self.shared.sum(), 1e-9))

    @property
    def gap(self) -> float:
        return float(self.matches.gap.sum() / max(self.matches.matched.sum(), 1e-9))

    def links(self) -> Matches:
        """The reliable matches, between keyframes. Their error follows the share that disagrees."""
        doubt = (1 - self.agreement + _LEAST_DISAGREEMENT) / (_USUAL_DISAGREEMENT + _LEAST_DISAGREEMENT)
        doubt = doubt[:, None, None] ** 2
        information, pairs = self.matches.information / doubt, self.segments.anchor[self.matches.pairs]
        along = np.linalg.eigh(information[:, :2, :2])[1][:, :, :1]
        bias = doubt * np.diag(np.square([_BIAS_ACROSS, _BIAS_ACROSS, _BIAS_YAW]))
        bias[:, :2, :2] += _BIAS_ALONG**2 * along * along.mT
        information = np.linalg.solve(np.eye(3) + information @ bias, information)
        pose = self.matches.pose + self.segments.poses[self.matches.pairs[:, 1]] * (pairs[:, 1:] < 0)
        return self.matches._replace(pairs=pairs, pose=pose, information=information).where(self.reliable)

    def headings(self) -> Matches:
        """What the links say of yaw, which a match in the wrong lane or road measures as well."""
        links = self.links()
        covariance = np.linalg.inv(links.information + np.diag([_ANY_LANE**-2, _ANY_LANE**-2, 1]))
        return links._replace(information=np.diag([0, 0, 1]) / covariance[:, 2:, 2:])

    def misfits(self, min_agreement: float) -> Bool[np.ndarray, "_drives"]:
        """The drives that disagree with two or more others, which agree among themselves.

        Disagreement with a base map does not count, since the road may have changed.
        """
        drives, count = self.segments.drive[self.matches.pairs], self.segments.drive.max() + 1
        counted = (self.shared > _WELL_SHARED) & (drives >= 0).all(1) & (drives[:, 0] != drives[:, 1])
        ends, own = (drives[counted].ravel(), drives[counted, ::-1].ravel()), np.zeros((count, 2))
        np.add.at(own, drives[counted], np.c_[self.matches.matched, self.shared][counted, None])
        met = sparse.csr_array((np.ones(len(ends[0])), ends), (count, count)).sign()
        ours, theirs = (sums[:, 0] / np.maximum(sums[:, 1], _WELL_SHARED) for sums in (own, met @ own - own))
        return (met.sum(1) >= 2) & (theirs > _AGREEING) & (ours < min_agreement * theirs)


def register(
    segments: Segments, pairs: Int[np.ndarray, "pairs 2"], poses: Float[np.ndarray, "segments 3"]
) -> Registration:
    """Matches each pair, starting from these poses of the segments."""
    points, shared = segments.landmarks, []
    first = match_pairs(points, points, pairs, relative_pose(*poses[pairs.T]), _COARSE)
    matches = match_pairs(points, points, pairs, first.pose, _FINE)._replace(gap=first.gap)
    for rows in np.array_split(np.arange(len(pairs)), 1 + len(pairs) // PAIRS_AT_ONCE):
        own = points.of_owners(pairs[rows, 0]).placed(matches.pose[rows])
        in_view = np.minimum(own.weight, SPACING * segments.seen(pairs[rows, 1][own.owner], own.position))
        shared.append(np.bincount(own.owner, in_view, len(rows)))
    return Registration(segments, matches, np.concatenate(shared))
