import sys

import numpy as np
import pytest
import shapely

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.training import resolve_training_config
from csmap_jax.errors import CsmapError
from csmap_jax.formats.geojson import write_map
from csmap_jax.geometry.poses import to_world
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.training.tiles import builder as tile_builder
from csmap_jax.training.tiles.builder import prepare_tiles
from csmap_jax.training.tiles.cutting import cut_tiles, draw_tile
from csmap_jax.training.tiles.packing import KNOWN, ROUTE, PackedTiles, VectorTile, load_tiles, tiles_as_bytes
from csmap_jax.training.tiles.skeleton import road_skeleton
from csmap_jax.training.tiles.splits import split_areas
from csmap_jax.training.tiles.stream import TileSources, batches

EAST = 500_000.0


def config_with(**overrides):
    config = resolve_training_config("tiny", {"data.spacing": 30.0, "data.validation_share": 0.0} | overrides)
    return config, PriorSpec.from_dict(config.prior)


def street(known_until=300.0, city="here"):
    """Two lanes that run north for 300 m, at a UTM-sized easting."""
    layers = {"boundary": (-4, 4), "divider": (0,), "centerline": (-2, 2)}
    lines = [
        MapLine(name, np.array([[EAST + x, 0], [EAST + x, 300]])) for name, xs in layers.items() for x in xs
    ]
    areas = {
        "known": (shapely.box(EAST - 50, 0, EAST + 50, known_until),),
        "road": (shapely.box(EAST - 4, 0, EAST + 4, 300),),
    }
    return VectorMap(tuple(lines), areas, city)


def tiles_of(hd_map, spec):
    return list(cut_tiles(hd_map, hd_map.areas["known"][0], spec.tile, 10.0))


def test_tiles_turn_with_the_road_and_fill_area_classes():
    _, spec = config_with(**{"prior.tile.classes": ("divider", "road"), "prior.tile.filled": ("road",)})
    pose, _, tile = next(cut for cut in tiles_of(street(), spec) if 50 < cut[0][1] < 250)
    across = np.arange(32) - 15.5 - (pose[0] - EAST)
    image = draw_tile(tile, spec.tile)
    assert pose[2] == pytest.approx(np.pi / 2)
    np.testing.assert_allclose(image[..., 0], np.tile(np.exp(-(across**2) / 2), (48, 1)), atol=0.025)
    np.testing.assert_array_equal(image[..., 1], np.tile(np.abs(across) < 4, (48, 1)))


def test_a_tile_is_cut_at_a_given_pose_far_from_any_lane():
    _, spec = config_with()
    pose = np.array([EAST + 45.0, 150.0, 0.5])
    ((found, _, tile),) = cut_tiles(
        street(), shapely.box(EAST - 99, 0, EAST + 99, 300), spec.tile, 10.0, 0, pose[None]
    )
    np.testing.assert_array_equal(found, pose)
    assert np.abs(to_world(tile.points[tile.layer == ROUTE], pose)[:, 0] - EAST).max() < 4


def test_a_tile_ends_with_the_known_ground():
    _, spec = config_with()
    cuts = [cut for cut in tiles_of(street(known_until=100), spec) if cut[0][1] > 80]
    assert cuts
    for pose, _, tile in cuts:
        assert to_world(tile.points[tile.layer >= 0], pose)[:, 1].max() == pytest.approx(100, abs=1e-3)
        assert to_world(tile.points[tile.layer == KNOWN], pose)[:, 1].max() == pytest.approx(100, abs=1e-3)


def test_the_skeleton_is_one_line_down_the_middle():
    (line,) = road_skeleton(street())
    assert np.abs(line[:, 0] - EAST).max() < 1
    assert np.ptp(line[:, 1]) > 280


def test_splits_are_apart_on_the_ground():
    areas = split_areas(street(), [f"here:{EAST - 99},200,{EAST + 99},400", "elsewhere:0,0,1e7,100"], 0.0)
    assert areas["train"].bounds[1::2] == (0, 190)
    assert areas["validation"].bounds[1::2] == (200, 300)


def test_a_tile_on_an_evaluation_area_of_the_same_city_is_refused(tmp_path):
    write_map(tmp_path / "train.geojson", street())
    config, spec = config_with(**{"data.evaluation_areas": (str(tmp_path / "test.geojson"),)})
    write_map(tmp_path / "test.geojson", street(known_until=40, city="elsewhere"))
    builder = prepare_tiles(str(tmp_path / "train.geojson"), spec.tile, config.data, tmp_path / "tiles")
    assert builder.info.splits["train"].num_examples >= 15
    assert "tensorflow" not in sys.modules
    write_map(tmp_path / "test.geojson", street(known_until=40))
    with pytest.raises(CsmapError, match=r"touches the evaluation area .*test\.geojson"):
        prepare_tiles(str(tmp_path / "train.geojson"), spec.tile, config.data, tmp_path / "tiles")


def test_a_run_takes_the_tiles_that_another_finished_while_it_was_cutting_them(tmp_path, monkeypatch):
    write_map(tmp_path / "map.geojson", street())
    (config, spec), others = config_with(), []
    arguments = (str(tmp_path / "map.geojson"), spec.tile, config.data, tmp_path / "tiles")

    def overtaken(path):
        monkeypatch.undo()
        others.append(prepare_tiles(*arguments))
        return tile_builder.read_hd_map(path)

    monkeypatch.setattr(tile_builder, "read_hd_map", overtaken)
    tiles = prepare_tiles(*arguments).as_data_source("train")
    assert len(tiles) == others[0].info.splits["train"].num_examples >= 15


def test_hosts_share_each_batch_and_a_position_resumes():
    _, spec = config_with()
    sources = TileSources.of_tiles([tile for _, _, tile in tiles_of(street(), spec)], spec.tile)
    alone = batches(sources, 0, 0, 4, 0, 1)
    first, second = next(alone), next(alone)
    assert not np.isin(first["seed"], second["seed"]).any()
    for host in (0, 1):
        for name, half in next(batches(sources, 0, 4, 4, host, 2)).items():
            np.testing.assert_array_equal(half, second[name][host::2])


def test_sources_are_drawn_by_their_weights():
    _, spec = config_with()
    marks = [VectorTile(np.full((2, 2), float(x)), np.zeros(2, int), np.ones(2, int)) for x in (0, 1)]
    parts = [PackedTiles.of([mark], spec.tile) for mark in marks]
    sources = TileSources({"train": list(zip(parts, (3.0, 1.0), strict=True)), "validation": []})
    first_xs = sources.records("train", 0, range(2000))["map"][:, 0, 0]
    assert (first_xs == 0).mean() == pytest.approx(0.75, abs=0.03)


def test_a_class_that_no_tile_has_is_named():
    _, spec = config_with()
    sources = TileSources.of_tiles([tile for _, _, tile in tiles_of(street(), spec)], spec.tile)
    assert sources.missing_classes(spec.tile) == ["ped_crossing"]


def test_prepared_tiles_come_back_whole_or_are_refused(tmp_path):
    (_, spec), path = config_with(), tmp_path / "tiles.npz"
    sources = TileSources.of_tiles([tile for _, _, tile in tiles_of(street(), spec)], spec.tile)
    path.write_bytes(tiles_as_bytes(sources.splits, spec.tile))
    np.testing.assert_equal(load_tiles(path, spec.tile), sources.splits)
    with pytest.raises(CsmapError, match=r"another prior\.tile"):
        load_tiles(path, config_with(**{"prior.tile.cell": 0.5})[1].tile)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(CsmapError, match="not a file of prepared tiles"):
        load_tiles(path, spec.tile)
