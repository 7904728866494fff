"""Stages get corrected poses, whichever region a frame was given in."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from csmap_jax.config import load_settings
from csmap_jax.records import PoseCorrections
from csmap_jax.scale.city import City
from csmap_jax.scale.serialisation import frame_reach, pack_frames
from csmap_jax.scale.state import open_state


@dataclass(frozen=True)
class Poses:
    """A stage that returns the poses that it is given."""

    calls: list
    name: str = "poses"
    halo: float = 10.0
    fingerprint: int = 0

    def __call__(self, drives, region, inputs):
        self.calls.append(region)
        assert region.halo == self.halo
        return {drive.name: drive.poses.tolist() for drive in drives}


@pytest.fixture
def city(streets, tmp_path):
    with open_state(tmp_path) as state:
        with state.transaction():
            for drive in streets:
                state.add_frames(None, drive.name, pack_frames(drive, np.ones(len(drive.times), bool)))
        yield City(state, None, load_settings({"regions.size": 60}))


def corrections_for(drives, spread):
    rng = np.random.default_rng(0)
    return [
        PoseCorrections(d.name, d.times, d.poses, rng.normal(0, spread, d.poses.shape), d.times % 3 > 0)
        for d in drives
    ]


@pytest.mark.parametrize("spread", [0.5, 40])
def test_a_region_gets_the_frames_that_see_it_once_corrected(spread, city, streets):
    corrections, lattice = corrections_for(streets, spread), city.lattice(Poses.halo)
    found = city.corrected(corrections).each_region(Poses([]), lambda square: None)
    expected = {}
    for drive, one in zip(streets, corrections, strict=True):
        poses = (one.poses + one.shifts)[one.used]
        for square, rows in lattice.seen_from(poses[:, :2], frame_reach(drive)[one.used]).items():
            expected.setdefault(square, {})[drive.name] = poses[rows].tolist()
    assert {square: poses for square, poses in found.items() if poses} == expected


def test_a_new_correction_recomputes_only_the_regions_near_it(city, streets):
    corrections, stage = corrections_for(streets, 0.5), Poses([])
    city.corrected(corrections).each_region(stage, lambda square: None)
    stage.calls.clear()
    corrections[3] = replace(corrections[3], shifts=corrections[3].shifts + 0.1)
    city.corrected(corrections).each_region(stage, lambda square: None)
    assert stage.calls and all(region.core[1] > 800 for region in stage.calls)
