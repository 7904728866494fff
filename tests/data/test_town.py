import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError


@pytest.fixture(scope="module", params=[(0, 200), (1, 240), (2, 400)])
def town(request):
    return generate_town(*request.param)


@pytest.fixture(scope="module")
def varied_towns():
    return [generate_town(seed, 400, varied=True) for seed in (3, 5, 8)]


def shapes(town, name):
    return np.array([shapely.LineString(curve) for curve in town.curves(name)])


def test_lanes_keep_to_the_road_and_off_the_dividers(town):
    road, lanes = shapely.union_all(town.areas["road"]), shapes(town, "centerline")
    assert shapely.covers(road.buffer(0.05), lanes).all()
    assert shapely.distance(lanes, shapely.union_all(shapes(town, "boundary"))).min() > 0.5
    long_lanes = lanes[shapely.length(lanes) > 70]
    assert not shapely.intersects(long_lanes, shapely.union_all(shapes(town, "divider"))).any()


def test_lanes_lead_on_without_a_kink(town):
    lanes = town.curves("centerline")
    successors = KDTree([lane[0] for lane in lanes]).query_ball_point([lane[-1] for lane in lanes], 0.01)
    assert np.mean([len(following) > 0 for following in successors]) > 0.8
    for lane, following in zip(lanes, successors, strict=True):
        for other in following:
            turn = complex(*(lanes[other][1] - lanes[other][0])) / complex(*(lane[-1] - lane[-2]))
            assert abs(np.angle(turn)) < 0.4


def test_kerbs_end_only_at_the_edge_of_what_is_known(town):
    (known,) = town.areas["known"]
    for kerb in shapes(town, "boundary"):
        assert kerb.is_simple
        assert shapely.dwithin(shapely.get_parts(kerb.boundary), known.exterior, 0.01).all()
    assert all(shapely.covers(known.buffer(0.01), shapes(town, name)).all() for name in town.schema.names)


def test_every_town_has_a_roundabout_and_a_median(town):
    islands = [shapely.Polygon(kerb) for kerb in shapes(town, "boundary") if kerb.is_closed]
    roundness = [4 * np.pi * island.area / island.length**2 for island in islands]
    assert max(roundness) > 0.98
    assert min(2 * island.area / island.length for island in islands) < 4


def test_varied_towns_can_be_driven(varied_towns):
    for town in varied_towns:
        lanes = town.curves("centerline")
        assert shapely.covers(
            shapely.union_all(town.areas["road"]).buffer(0.05), shapes(town, "centerline")
        ).all()
        assert (
            np.mean(KDTree([lane[0] for lane in lanes]).query([lane[-1] for lane in lanes])[0] < 0.01) > 0.8
        )
        test_kerbs_end_only_at_the_edge_of_what_is_known(town)


def test_varied_towns_have_roundabouts_of_several_sizes_and_a_motorway(varied_towns):
    kerbs = np.concatenate([shapes(town, "boundary") for town in varied_towns])
    islands = [shapely.Polygon(kerb) for kerb in kerbs if kerb.is_closed]
    radii = [
        island.length / (2 * np.pi) for island in islands if 4 * np.pi * island.area > 0.98 * island.length**2
    ]
    assert max(radii) > 1.5 * min(radii)
    # Only on a motorway does a divider cross the whole town unbroken.
    assert max(shapely.length(shapes(town, "divider")).max() for town in varied_towns) > 400


def test_a_plain_town_is_the_one_that_the_first_release_gave():
    lines = generate_town(0, 200).lines
    assert len(lines) == 190
    assert sum(np.abs(line.points).sum() for line in lines) == pytest.approx(278074.18, abs=0.01)


def test_the_seed_decides_the_town():
    first, again, other = (np.concatenate(generate_town(seed, 200).curves("boundary")) for seed in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("seed", "size"), [(-1, 300), (0, 50), (0, np.nan), (0, np.inf)])
def test_impossible_towns_are_refused(seed, size):
    with pytest.raises(CsmapError):
        generate_town(seed, size)
