"""Ids that last, and the map's version."""

import json
from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.geometry.identity import Curve, lasting_ids
from csmap_jax.pipelines import result_files
from csmap_jax.pipelines.mapping import run_mapping

LINES = [
    (kind, [(-20, y), (100, y)]) for kind, y in (("boundary", -1.8), ("divider", 1.8), ("boundary", 5.4))
]


def straight(start, end, kind="lane", z=np.nan):
    return Curve(kind, np.c_[np.linspace(start, end, 5), np.full(5, z)], kind == "lane")


def named(curves):
    return [curve._replace(id=name) for curve, name in zip(curves, lasting_ids(curves), strict=True)]


def test_curves_that_move_grow_or_split_keep_their_ids_and_others_get_new_ones():
    old = named([straight((0, y), (100, y), kind) for kind, y in (("lane", 0), ("lane", 3.5), ("kerb", -2))])
    new = [
        straight((100, 0), (0, 0)),  # oncoming
        straight((0, 3), (30, 3)),  # the shorter part
        straight((30, 3), (100, 3)),
        straight((140, -1.5), (-60, -1.5), "kerb"),  # longer, and drawn the other way
        straight((0, -2), (100, -2), "divider"),
    ]
    ids = lasting_ids(new, old)
    assert ids[2:4] == [old[1].id, old[2].id] and len({*ids, old[0].id}) == 6


def test_links_that_overlap_keep_their_ids_and_the_id_of_one_that_has_gone_is_not_reused():
    old = named([straight((0, 0), (12, y)) for y in (0, 0.4, 0.8, 1.2)])
    assert lasting_ids([curve._replace(id=None) for curve in old[::-1]], old) == [x.id for x in old[::-1]]
    (gone,), beside = named([straight((0, 0), (12, 0))]), [straight((0, 3), (12, 3))]
    assert lasting_ids(beside) == [gone.id] != lasting_ids(beside, [gone])


def test_a_deck_does_not_take_the_id_of_the_road_below():
    old = named([straight((0, 0), (100, 0), z=0), straight((0, 0.5), (100, 0.5), z=7)])
    new = [straight((0, 0), (100, 0), z=7.3), straight((0, 0.5), (100, 0.5), z=0.3)]
    assert lasting_ids(new, old) == [old[1].id, old[0].id]


def test_with_no_earlier_map_most_ids_survive_a_small_move_and_none_names_another_curve():
    rng = np.random.default_rng(0)
    starts, steps = rng.uniform(0, 1000, (300, 2)), rng.normal(0, 30, (300, 2))
    first, second = (
        lasting_ids(
            [straight(a, a + b) for a, b in zip(starts + rng.normal(0, 0.1, (300, 2)), steps, strict=True)]
        )
        for _ in range(2)
    )
    same = np.equal(first, second)
    assert same.mean() > 0.95 and len(set(first) & set(second)) == same.sum()


def test_each_drives_own_map_starts_at_version_1(drive_of, frames_along):
    drives = [drive_of(frames_along([(0, 0), (30, 0)], LINES, 0.1, n), str(n)) for n in range(2)]
    results = run_mapping(drives, method="grid", pose_error=0, per_drive=True)
    assert [result.map.version for result in results.values()] == [1, 1]


@pytest.mark.parametrize("memory", ["state", "out"])
def test_ids_last_and_the_version_rises_only_with_a_change(
    memory, drive_of, frames_along, tmp_path, monkeypatch
):
    monkeypatch.setattr(result_files, "start_picture", lambda path, *_: path.touch)
    drives = [drive_of(frames_along([(0, 0), (n, 0)], LINES, 0.1, n), str(n)) for n in (40, 60, 63)]
    drives.append(
        replace(drives[0], name="far", times=drives[0].times - 99, poses=drives[0].poses - [700, 900, 0])
    )

    def run(count, **memory):
        found = run_mapping(drives[:count], method="grid", pose_error=0, lanes=True, **memory)[""]
        places = [(x.id, x.points) for x in found.map.lines] + [
            (x.id, x.centerline) for x in found.lanes.lanes
        ]
        assert len(dict(places)) == len(places)
        return found.map.version, {
            name: round(np.median(xy[:, 1]) / 1.8) for name, xy in places if xy[0, 1] > -99
        }

    versions, ids = zip(*(run(count, **{memory: tmp_path}) for count in (2, 2, 3, 4)), strict=True)
    assert versions == (1, 1, 2, 3) and len(ids[0]) > 3 and all(one == ids[0] for one in ids)
    if memory == "out":
        for name in ("map.geojson", "lanes.geojson"):
            written = json.loads((tmp_path / name).read_text())
            assert written["map_version"] == 3
            assert {feature["properties"].get("id") for feature in written["features"]} & set(ids[0])
        assert 'map_version="3"' in (tmp_path / "lanelet2.osm").read_text()
