"""A person's decisions on changes, and the ids by which they find them again."""

import json
from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.changes import changes_document, read_changes
from csmap_jax.formats.geojson import write_collection
from csmap_jax.formats.georeference import Georeference
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.records.changes import Change, Decision, Votes
from csmap_jax.update.decisions import following, named
from tests.update.street import DIVIDER, LEFT, RIGHT, STREET, crossing, metres_on, write_base

NOW = [DIVIDER, LEFT, RIGHT, crossing(90)]
PLACE = replace(Georeference.from_origin(50, 8), geographic=True)


def addition(start, stop, y=0.0, **fields):
    points = np.array([[start, y], [stop, y]], float)
    return Change("added", "divider", None, points, 0.9, ("a",), 0.0, 1.0, **{"status": "proposed"} | fields)


def decide(path, result, **statuses):
    """Writes the changes of these kinds, as the report does."""
    chosen = [replace(c, status=statuses[c.kind]) for c in result.update.changes if c.kind in statuses]
    write_collection(path, changes_document(chosen))
    return path


def statuses(result):
    return {change.kind: change.status for change in result.update.changes}


def test_a_state_remembers_decisions_ids_and_its_base_map(passes, tmp_path):
    def run(days, **options):
        return run_mapping(passes(NOW, days), state=tmp_path / "state", pose_error=0, **options)[""]

    first = run([0, 1], base_map=write_base(tmp_path / "base.geojson", STREET))
    assert statuses(first) == {"added": "proposed", "removed": "proposed"}
    second = run([], decisions=decide(tmp_path / "d.geojson", first, added="accepted", removed="rejected"))
    assert min(metres_on(second.map, crossing(x)) for x in (30, 90)) > 20
    third = run([2, 3], decisions="all")
    assert statuses(third) == {"added": "accepted", "removed": "rejected"}
    assert {c.id for c in third.update.changes} == {c.id for c in first.update.changes}
    fourth = run([], decisions=decide(tmp_path / "d.geojson", third, added="rejected", removed="proposed"))
    assert statuses(fourth) == {"added": "rejected", "removed": "applied"}
    assert not fourth.map.curves("ped_crossing")


def test_without_a_state_ids_last_and_a_stray_decision_is_reported(passes, tmp_path):
    options = {"base_map": write_base(tmp_path / "base.geojson", STREET), "pose_error": 0}
    first = run_mapping(passes(NOW, [0, 1]), decisions="all", **options)[""]
    assert metres_on(first.map, crossing(90)) > 20 and metres_on(first.map, crossing(30)) == 0
    write_collection(
        path := tmp_path / "d.geojson", changes_document([addition(0, 9, 9, id="x", status="accepted")])
    )
    with pytest.warns(CsmapWarning, match="1 decision.* fit no change that this run found: x"):
        second = run_mapping(passes(NOW, [2, 3, 4]), decisions=path, **options)[""]
    assert {c.id for c in second.update.changes} == {c.id for c in first.update.changes}


@pytest.mark.parametrize(
    ("status", "found", "expected"),
    [
        ("accepted", [(1, 43)], ["accepted"]),
        ("accepted", [(0, 200)], ["proposed"]),  # Nobody has seen most of it.
        ("rejected", [(0, 200)], ["rejected"]),
        ("rejected", [(0, 15), (20, 40), (40, 60)], ["rejected", "rejected", "proposed"]),
        ("accepted", [(0, 40, 3.5)], ["proposed"]),
    ],
)
def test_a_decision_follows_its_change_as_more_drives_reshape_it(status, found, expected):
    earlier = Decision.of(addition(0, 40, id="first", status=status))
    changes = named(following([addition(*place) for place in found], [earlier])[0], [earlier], ())
    assert [change.status for change in changes] == expected
    assert len({change.id for change in changes}) == len(changes)


def test_changes_come_back_as_they_were_written(tmp_path):
    old, heights = np.array([[0.0, 2], [40, 2]]), np.array([5.0, 6])
    moved = replace(
        addition(0, 40, id="m", heights=heights), kind="moved", old=old, new_votes=Votes(9, 1, 3, 0)
    )
    write_collection(path := tmp_path / "changes.geojson", changes_document([moved], PLACE))
    (found,) = read_changes(path, PLACE)
    before = PLACE.from_lonlat(np.array(found.properties["old"]))
    np.testing.assert_allclose(np.c_[before, found.points], np.c_[old, moved.xyz], atol=1e-3)
    assert (found.id, found.status, Votes(**found.properties["new_votes"])) == (
        "m",
        "proposed",
        moved.new_votes,
    )


def test_version_1_still_opens(tmp_path):
    (path := tmp_path / "changes.geojson").write_text(
        '{"type":"FeatureCollection","csmap_version":1,"units":"metres","metres":{"moved":4.0},"features":['
        '{"type":"Feature","id":1,"properties":{"kind":"moved","class":"divider","confidence":0.9,"drives":1,'
        '"drive_names":["a"],"first_seen":0.0,"last_seen":null,"applied":false,"reason":"why","base_id":"7",'
        '"span":[1.0,5.0],"old":[[1,0],[5,0]]},"geometry":{"type":"LineString","coordinates":[[1,2],[5,2]]}}]}'
    )
    (found,) = read_changes(path)
    assert (found.kind, found.class_name, found.status) == ("moved", "divider", "proposed")
    assert found.properties == json.loads(path.read_text())["features"][0]["properties"]
    assert found.points[:, :2].tolist() == [[1, 2], [5, 2]]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda d: d["features"][0]["properties"].update(status="yes"),
            "feature 1: its status must be one of",
        ),
        (lambda d: d["features"][0]["properties"].pop("kind"), "feature 1: kind is missing"),
        (lambda d: d["features"][0].update(geometry=None), "needs the line of its change"),
        (lambda d: d.update(csmap_version=3), "needs a newer csmap"),
    ],
)
def test_a_faulty_decisions_file_is_refused_with_the_cause(tmp_path, edit, message):
    edit(document := changes_document([addition(0, 40, status=" Accepted")]))
    (path := tmp_path / "d.geojson").write_text(json.dumps(document))
    with pytest.raises(CsmapError, match=message):
        read_changes(path)
