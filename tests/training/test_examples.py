"""The examples that the jitted step draws, against shapely and closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from scipy import ndimage

from csmap_jax.config.training import load_training_settings
from csmap_jax.geometry.raster import cell_centres
from csmap_jax.training.sample_scores import sample_scores
from csmap_jax.training.tiles.chance import Chance
from csmap_jax.training.tiles.curves import Curves, draw_classes
from csmap_jax.training.tiles.examples import denoiser_example
from csmap_jax.training.tiles.frames import Frames
from csmap_jax.training.tiles.observations import corrupted
from csmap_jax.training.tiles.packing import KNOWN, OTHER_ROUTE, ROUTE, SD_MAP, VectorTile
from csmap_jax.training.tiles.stream import TileSources

TINY = load_training_settings("tiny")
SPEC = TINY.prior
CROSSING = shapely.box(3.2, -4.2, 6.2, 4.2).exterior
STREET = [
    (0, CROSSING),
    (1, shapely.LineString([(-30, 0.3), (30, 0.3)])),
    (2, shapely.LineString([(-30, 4.3), (8, 4.3), (15, 22)])),
    (KNOWN, shapely.box(-40, -30, 10, 30).exterior),
    *((layer, shapely.LineString([(-60, -2), (60, -2)])) for layer in (SD_MAP, ROUTE, OTHER_ROUTE)),
]


def records_of(lines, count=1, spec=SPEC.tile):
    points = [shapely.get_coordinates(line.segmentize(1.0)) for _, line in lines]
    sizes = list(map(len, points))
    numbers, layers = np.repeat(np.arange(len(lines)), sizes), np.repeat([layer for layer, _ in lines], sizes)
    tile = VectorTile(np.concatenate(points), numbers, layers)
    return TileSources.of_tiles([tile], spec).records("train", 0, range(count))


def test_lines_have_a_gaussian_profile_and_areas_are_filled():
    spec = replace(SPEC.tile, classes=("road", "divider", "boundary"), filled=("road",))
    rows = records_of(STREET, spec=spec)["map"][0]
    tile = jax.jit(lambda: draw_classes(Curves.of_rows(rows, spec), spec, spec.shape))()
    cells = shapely.points(cell_centres(spec.shape, spec.cell).reshape(*spec.shape, 2))
    np.testing.assert_array_equal(tile[..., 0], shapely.Polygon(CROSSING).contains(cells))
    for layer, line in STREET[1:3]:
        profile = np.exp(-0.5 * (line.distance(cells) / spec.line_sigma) ** 2)
        np.testing.assert_allclose(tile[..., layer], profile, atol=0.03)


def test_only_known_ground_is_taught_and_conditions_are_dropped_as_often_as_asked():
    settings = replace(TINY.denoiser, augment=False, sd_dropout=0.5, observation_dropout=0.3)
    examples = jax.jit(jax.vmap(lambda one: denoiser_example(one, SPEC, settings)))(records_of(STREET, 300))
    last_cells = -24 + 8 * np.arange(1, 7) - 0.5
    np.testing.assert_array_equal(examples["known"][0, :, 1], last_cells < 10)
    assert not examples["view"][:, -2:].any()
    given = {
        name: (examples[name].reshape(300, -1) > 0).any(axis=1) for name in ("sd_map", "view", "observed")
    }
    assert given["sd_map"].mean() == pytest.approx(0.5 * 0.9, abs=0.08)  # A tenth of its roads are left out.
    assert given["view"].mean() == pytest.approx(0.7, abs=0.12)
    assert (given["observed"] & ~given["view"]).mean() < 0.15


def test_the_observed_copy_stays_within_the_view():
    tile = Curves.of_rows(jnp.asarray(records_of(STREET)["map"][0]), SPEC.tile)

    @jax.jit
    def copy(severity, half_angle=np.pi, outlines=True):
        reach = jnp.array([-10.0, 10, -15, 15])
        frames = Frames(jnp.zeros((1, 3)), jnp.ones(1, bool), reach, half_angle, outlines)
        return corrupted(tile, SPEC.tile, frames, severity, Chance(jax.random.key(0)))

    def points(curves, layer):
        return np.asarray(curves.points)[np.asarray(curves.layer) == layer]

    divider = points(copy(0.8), 1)
    assert 6 < np.abs(divider[:, 0]).max() < 14 and np.abs(divider[:, 1] - 0.3).mean() > 0.03
    for layer in (1, 2):
        x, y = points(tile, layer).T
        in_wedge = (x <= 10) & (np.abs(y) <= x)
        exact = points(copy(0.0, np.pi / 4), layer)
        np.testing.assert_allclose(exact, points(tile, layer)[in_wedge], atol=1e-5)
    assert set(np.asarray(copy(0.0, outlines=False).layer)) == {-1, 1, 2}


def test_the_errors_of_a_typical_copy_have_the_heavy_tail_of_real_ones():
    tile = Curves.of_rows(jnp.asarray(records_of(STREET)["map"][0]), SPEC.tile)
    frames = Frames(jnp.zeros((1, 3)), jnp.ones(1, bool), jnp.array([-30.0, 30, -15, 15]), np.pi, True)
    copy = jax.jit(jax.vmap(lambda key: corrupted(tile, SPEC.tile, frames, 1.0, Chance(key))))
    points, layer, _ = (
        np.asarray(part)[:, : len(tile.layer)] for part in copy(jax.random.split(jax.random.key(0), 400))
    )
    errors = np.abs(points[layer == 1][:, 1] - 0.3)
    # On the tuning areas, the sparse map's dividers have 0.2 m and 9 to 23%, false lines included.
    # Gaussian errors of that median would have 0.1%.
    assert np.median(errors) == pytest.approx(0.22, abs=0.06) and 0.03 < (errors > 1).mean() < 0.2


def test_an_observed_area_shows_nothing_of_the_hidden_ground():
    spec = replace(SPEC, tile=replace(SPEC.tile, classes=("road", "divider", "boundary"), filled=("road",)))
    settings = replace(TINY.denoiser, augment=False, observation_dropout=0.0)
    lines = [(0, shapely.box(-28, -4, 28, 4).exterior), (KNOWN, shapely.box(-40, -30, 40, 30).exterior)]
    records = records_of([*lines, *STREET[-3:]], 40, spec.tile)
    examples = jax.jit(jax.vmap(lambda one: denoiser_example(one, spec, settings)))(records)
    seen = np.asarray(examples["view"][..., 0]) > 0
    # `view` is coarse, and misses a frame that only just reaches into the tile.
    hidden = ~ndimage.maximum_filter(seen, (1, 3, 3), mode="constant", cval=1).repeat(4, 1).repeat(4, 2)
    road, observed = (np.asarray(examples[name][..., 0]) for name in ("tile", "observed"))
    assert road[hidden & observed.any(axis=(1, 2), keepdims=True)].sum() > 100
    assert not observed[hidden].any()


def test_draws_are_fresh_and_have_their_distribution():
    chance = Chance(jax.random.key(0))
    uniform = np.concatenate([chance.uniform(2, 4, (3000,)) for _ in range(3)])
    assert len(np.unique(uniform)) > 8900 and uniform.mean() == pytest.approx(3, abs=0.03)
    assert chance.normal(5000).std() == pytest.approx(1, abs=0.04)


def test_sample_scores_count_the_length_of_lines_and_their_ends_in_open_ground():
    tiles = np.zeros((1, *SPEC.tile.shape, 3))
    tiles[0, :, 10:13, 1] = tiles[0, :30, 20, 2] = 1
    scores, hectares = sample_scores(tiles, SPEC.tile), 48 * 32 / 1e4
    assert scores["divider_metres"] == pytest.approx(47 / hectares, rel=0.03)
    assert scores["boundary_metres"] == pytest.approx(30 / hectares)
    assert (scores["divider_loose_ends"], scores["boundary_loose_ends"]) == (0, pytest.approx(100 / 30))
