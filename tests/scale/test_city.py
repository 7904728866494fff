"""What stages get: the frames as they were given, with corrected poses, in the regions that they see."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
import shapely

from csmap_jax.config import load_settings
from csmap_jax.geometry.poses import footprints
from csmap_jax.records import PoseCorrections, Schema
from csmap_jax.scale.city import City
from csmap_jax.scale.frames import Drives, pack_drive
from csmap_jax.scale.state import open_state

HALO = 10.0


@dataclass(frozen=True)
class Poses:
    """A stage that returns the poses that it is given."""

    calls: list
    name: str = "poses"
    fingerprint: int = 0

    def __call__(self, drives, region, inputs):
        self.calls.append(region)
        assert region.halo == HALO
        return {drive.name: drive.poses.tolist() for drive in drives}


@pytest.fixture
def city(streets, tmp_path):
    with open_state(tmp_path) as state:
        for drive in streets:
            state.add_drive(pack_drive(drive))
        yield City(state, None, load_settings({"regions.size": 60, "regions.processes": 1}))


def corrections_for(drives, spread):
    rng = np.random.default_rng(0)
    return [
        PoseCorrections(d.name, d.times, d.poses, rng.normal(0, spread, d.poses.shape), d.times % 3 > 0)
        for d in drives
    ]


@pytest.mark.parametrize("spread", [0.5, 40])
def test_a_region_gets_the_frames_that_see_it_once_corrected(spread, city, streets):
    corrections, lattice = corrections_for(streets, spread), city.lattice(HALO)
    found = city.corrected(corrections).each_region(Poses([]), lattice, lambda square: None)
    expected = {}
    for drive, one in zip(streets, corrections, strict=True):
        poses = (one.poses + one.shifts)[one.used]
        views = shapely.polygons(footprints(poses, drive.ranges[one.used]))
        for square in itertools.product(range(-5, 8), range(-5, 22)):
            if (rows := shapely.intersects(views, shapely.box(*lattice.region(square).window))).any():
                expected.setdefault(square, {})[drive.name] = poses[rows].tolist()
    assert found == expected


def test_a_new_correction_recomputes_only_the_regions_near_it(city, streets):
    corrections, stage = corrections_for(streets, 0.5), Poses([])
    city.corrected(corrections).each_region(stage, city.lattice(HALO), lambda square: None)
    stage.calls.clear()
    corrections[3] = replace(corrections[3], shifts=corrections[3].shifts + 0.1)
    city.corrected(corrections).each_region(stage, city.lattice(HALO), lambda square: None)
    assert stage.calls and all(region.core[1] > 800 for region in stage.calls)


def test_a_stage_without_a_fingerprint_is_never_answered_from_the_cache(city):
    stage = Poses([], fingerprint=None)
    regions = len(city.each_region(stage, city.lattice(HALO), lambda square: None))
    city.each_region(stage, city.lattice(HALO), lambda square: None)
    assert len(stage.calls) == 2 * regions > 0


def test_a_state_keeps_heights_paint_and_new_classes(streets):
    rng, plain = np.random.default_rng(0), streets[1]
    frames, detections, points = map(len, (plain.times, plain.classes, plain.points))
    rich = replace(
        plain,
        schema=Schema(("stop_line", "island", "divider"), ("line", "area", "line")),
        classes=rng.integers(3, size=detections),
        heights=rng.normal(size=frames),
        point_heights=np.where(np.arange(points) < 40, np.nan, rng.normal(size=points)),
        markings=rng.integers(7, size=detections),
        colours=rng.integers(4, size=detections),
    )
    with open_state() as state:
        assert [state.add_drive(pack_drive(drive)) for drive in (rich, streets[0])] == [frames, frames]
        first, second = Drives(state.frames(None), state.detections)
        assert state.add_drive(pack_drive(second)) == 0  # whatever the numbers of its classes
    assert second.schema.names[3:] == ("island", "stop_line") and second.schema.kind("island") == "area"
    for found, given in ((first, streets[0]), (second, rich)):
        np.testing.assert_equal(vars(found), vars(given.in_schema(found.schema)))
