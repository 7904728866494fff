"""A map made by regions, beside the map made in one piece."""

import dataclasses
import itertools

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.config import resolve_config
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives import batches
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.lattice import Lattice
from csmap_jax.geometry.polyline import interpolate, length, resample
from csmap_jax.records import DEFAULT_SCHEMA, MapLine
from csmap_jax.records.schema import reversed_marking
from csmap_jax.scale.seams import join_areas, join_regions
from csmap_jax.vector.mapping import vector_map

LATTICE = Lattice((50.0, 50.0), 100.0, 30.0)  # borders at the multiples of 100


def drawn_by_each_region(line, noise, seed):
    """Each region draws what it sees of the line a little apart from the others, and either way round."""
    rng, parts = np.random.default_rng(seed), {}
    for square in LATTICE.seen_from(line.points, np.zeros(len(line.points))):
        window = shapely.box(*LATTICE.region(square).window)
        seen = shapely.get_parts(shapely.line_merge(shapely.LineString(line.points) & window))
        curves = [
            shapely.get_coordinates(part)[:: rng.choice([-1, 1])] + rng.normal(0, noise, 2) for part in seen
        ]
        parts[square] = [dataclasses.replace(line, points=curve) for curve in curves if len(curve) > 1]
    return parts


def circle(centre, radius):
    angles = np.linspace(0, 2 * np.pi, 90)
    points = centre + radius * np.c_[np.cos(angles), np.sin(angles)]
    return np.r_[points[:-1], points[:1]]


ALONG = np.linspace(-140, 160, 300)
SHAPES = {
    "across": np.c_[ALONG, 0.3 * ALONG + 20],
    "along a border": np.c_[ALONG, 0 * ALONG],
    "weaving over a border": np.c_[ALONG, 4 * np.sin(ALONG / 15)],
    "at a shallow angle": np.c_[ALONG, 0.02 * ALONG],
    "through a corner": np.c_[ALONG, ALONG],
    "round a corner": circle(0.0, 45),
    "a small island": circle(np.array([1.0, 50.0]), 6),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("source", "noise"), [("observed", 0.05), ("generated", 0.2)])
def test_a_line_comes_out_once_and_unbroken(shape, source, noise):
    points = SHAPES[shape]
    for seed in range(5):
        (found,) = join_regions(
            drawn_by_each_region(MapLine("boundary", points, source), noise, seed), LATTICE
        )
        assert is_ring(found.points) == is_ring(points)
        assert length(found.points) == pytest.approx(length(points), abs=0.5 + 8 * noise)
        assert shapely.LineString(found.points).hausdorff_distance(shapely.LineString(points)) < 5 * noise


def test_a_crossing_on_a_corner_is_kept_once_and_whole():
    ring = shapely.get_coordinates(shapely.box(-8, -2, 8, 2))
    (found,) = join_regions(drawn_by_each_region(MapLine("ped_crossing", ring), 0.1, 0), LATTICE)
    assert shapely.Polygon(found.points).area == pytest.approx(64)


def seen_whole(lines, seed=0):
    """Each region at the origin has all these lines, a little displaced and either way round."""
    rng, parts = np.random.default_rng(seed), {}
    for number, square in enumerate(itertools.product((-1, 0), repeat=2)):
        own = [
            dataclasses.replace(x, points=x.points + rng.normal(0, 0.05, 2), seen_by=(str(number),))
            for x in lines
        ]
        parts[square] = [
            dataclasses.replace(
                x,
                points=x.points[::-1],
                heights=None if x.heights is None else x.heights[::-1],
                marking=reversed_marking(x.marking),
            )
            if rng.random() < 0.5
            else x
            for x in own
        ]
    return parts


@pytest.mark.parametrize("metres", [1.0, 3.0, 4.4, 6.0, 9.0, 12.0])
def test_no_border_drops_or_doubles_a_short_line(metres):
    rng = np.random.default_rng(0)
    for seed in range(40):
        middle, angle = rng.uniform(-5, 5, 2), rng.uniform(0, np.pi)
        points = middle + np.outer([-0.5, 0.5], metres * np.array([np.cos(angle), np.sin(angle)]))
        (found,) = join_regions(seen_whole([MapLine("stop_line", points)], seed), LATTICE)
        assert length(found.points) == pytest.approx(metres, abs=0.3 if metres < 9 else 1.3)


@pytest.mark.parametrize("seed", range(4))
def test_heights_paint_and_drives_cross_a_border_and_a_deck_stays_apart(seed):
    x = np.linspace(-25, 25, 51)
    road = MapLine(
        "divider", np.c_[x, 0 * x + 20], heights=(x / 20) ** 2, marking="solid_dashed", colour="yellow"
    )
    deck = dataclasses.replace(road, heights=road.heights + 7, marking="solid")
    found = sorted(join_regions(seen_whole([road, deck], seed), LATTICE), key=lambda line: line.heights[0])
    for line, rise in zip(found, (0, 7), strict=True):
        along = np.linspace(0, length(line.points), 20)
        points = interpolate(np.c_[line.points, line.heights], along)
        np.testing.assert_allclose(points[:, 2], (points[:, 0] / 20) ** 2 + rise, atol=0.05)
        assert length(line.points) > 49 and (line.colour, line.drives, line.seen_by) == (
            "yellow",
            2,
            ("1", "3"),
        )
    assert found[0].marking == ("solid_dashed" if found[0].points[0, 0] < 0 else "dashed_solid")


def test_an_area_over_four_regions_comes_out_whole():
    ring = shapely.Point(3, -4).buffer(25) - shapely.Point(3, -4).buffer(9)
    parts = {square: {"road": [ring]} for square in itertools.product((-1, 0, 1), repeat=2)}
    (found,) = join_areas(parts, LATTICE)["road"]
    assert (found ^ ring).area < 1e-6


@pytest.mark.slow
def test_small_regions_give_the_towns_map():
    drives = simulate_fleet(generate_town(3, 200), 3, drives=5)
    whole = vector_map(drives, resolve_config())
    joined = csmap_jax.map(
        drives, method="vector", pose_error=0, config={"regions.size": 70, "regions.processes": 1}
    )
    for name in DEFAULT_SCHEMA.names:
        ours, theirs = joined.curves(name), whole.curves(name)
        assert len(ours) == pytest.approx(len(theirs), abs=1)
        assert sum(map(length, ours)) == pytest.approx(sum(map(length, theirs)), rel=0.01)
        points = shapely.points(np.concatenate([resample(curve, 1.0) for curve in ours]))
        assert np.quantile(shapely.distance(points, shapely.MultiLineString(theirs)), 0.98) < 0.15


def test_a_shift_moves_the_regions_with_the_map(streets, assert_same):
    shift, config = np.array([691_234.567, 5_334_321.891]), {"regions.size": 70, "regions.processes": 1}
    moved = [dataclasses.replace(drive, poses=drive.poses + np.r_[shift, 0]) for drive in streets]
    found = csmap_jax.map(moved[::-1], method="vector", pose_error=0, config=config)
    back = [dataclasses.replace(line, points=line.points - shift) for line in found.lines]
    assert_same(
        dataclasses.replace(found, lines=back),
        csmap_jax.map(streets, method="vector", pose_error=0, config=config),
        1e-3,
    )


def test_reading_in_batches_changes_nothing(streets, assert_same, tmp_path, monkeypatch):
    write_drives(tmp_path / "in" / "fleet.jsonl", streets)
    write_drives(
        tmp_path / "in" / "other.jsonl", [dataclasses.replace(streets[0], name="far", city="elsewhere")]
    )
    options = {"method": "grid", "pose_error": 0, "config": {"files.city": "here"}}
    expected = csmap_jax.map(tmp_path / "in", **options)
    monkeypatch.setattr(batches, "BATCH_BYTES", 4000)
    assert_same(csmap_jax.map(tmp_path / "in", **options), expected)
    lines = (tmp_path / "in" / "fleet.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "in" / "fleet.jsonl").write_text("".join([*lines[:150], "{]\n", *lines[150:]]))
    with pytest.raises(CsmapError, match=r"fleet\.jsonl, line 151: not valid JSON"):
        csmap_jax.map(tmp_path / "in", **options)


def test_the_prior_leaves_the_observed_lines_as_they_are_across_regions(streets, assert_same):
    options = {"pose_error": 0, "observed_only": True, "config": {"regions.size": 70, "regions.processes": 1}}
    assert_same(csmap_jax.map(streets, **options), csmap_jax.map(streets, method="vector", **options))
