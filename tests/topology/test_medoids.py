import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from csmap_jax.config import default_config
from csmap_jax.config.lanes import ClusteringSettings
from csmap_jax.topology.confidence import track_confidences
from csmap_jax.topology.medoids import cluster_tracks, faster_pam, suppress, weighted_costs


def blobs(seed, count, centres):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 30, (centres, 2))[rng.integers(centres, size=count)] + rng.normal(size=(count, 2))
    return cdist(points, points), rng.uniform(0.3, 1, count)


def loss(costs, medoids):
    return costs[list(medoids)].min(axis=0).sum()


@pytest.mark.parametrize("weighting", ["confident", "harmonic"])
def test_against_brute_force(weighting):
    ratios = []
    for seed, k in itertools.product(range(10), (1, 2, 3, 4)):
        costs = weighted_costs(*blobs(seed, 11, 4), weighting)
        medoids = faster_pam(costs, k)
        losses = {choice: loss(costs, choice) for choice in itertools.combinations(range(11), k)}
        one_swap = [value for choice, value in losses.items() if len(set(choice) - set(medoids)) <= 1]
        assert loss(costs, medoids) == pytest.approx(min(one_swap))
        ratios.append(loss(costs, medoids) / min(losses.values()))
    assert np.mean(np.isclose(ratios, 1)) >= 0.9


def test_as_good_as_the_kmedoids_package():
    kmedoids = pytest.importorskip("kmedoids")
    for seed in range(3):
        distances, _ = blobs(seed, 400, 12)
        theirs = kmedoids.fasterpam(distances, 15, random_state=seed, n_cpu=1).loss
        assert loss(distances, faster_pam(distances, 15)) == pytest.approx(theirs, rel=0.02)


def test_the_papers_weighting_picks_the_low_confidence_medoid_and_the_default_does_not():
    offsets, confidences = np.array([-0.4, -0.2, 0, 0.2, 0.4, 1.0]), np.array([1, 1, 1, 1, 1, 0.05])
    distances = np.abs(offsets[:, None] - offsets)
    assert faster_pam(weighted_costs(distances, confidences, "harmonic"), 1).tolist() == [5]
    default = default_config().lanes.clustering.weighting
    assert faster_pam(weighted_costs(distances, confidences, default), 1).tolist() == [2]


def test_a_rare_route_is_a_cluster_beside_a_busy_one_that_k_medoids_splits():
    places = np.r_[30.0, np.random.default_rng(0).normal(0, 0.3, 30)]
    lines = [np.array([[0, y], [40, y]]) for y in places]
    busy, rare = cluster_tracks(lines, np.ones(len(lines)), ClusteringSettings(k=5), 3.0)
    assert (len(busy.members), len(rare.members), rare.medoid[0, 1]) == (30, 1, 30)
    assert abs(busy.medoid[0, 1]) < 0.2


def test_only_a_kept_medoid_suppresses():
    places = np.array([0.0, 2, 4])
    assert suppress(np.abs(places[:, None] - places) < 3, np.array([9, 5, 1])).tolist() == [0, 2]


def test_confidence_falls_with_jitter_and_filled_gaps_but_not_with_turning():
    angles = np.linspace(0, np.pi, 40)
    turn = 12 * np.stack([np.cos(angles), np.sin(angles)], -1)
    noisy = turn + np.random.default_rng(0).normal(0, 0.4, turn.shape)
    clean, filled, jittery = track_confidences(
        [turn, turn, noisy], [1, 0.5, 1], default_config().lanes.confidence
    )
    assert clean > 0.98 and jittery < 0.6
    assert clean - filled == pytest.approx(0.2 * 0.5)
