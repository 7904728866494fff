from dataclasses import replace

import pytest

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.osm import Node, Relation
from csmap_jax.formats.parsing.osm_reader import read_osm

TEXT = """<?xml version="1.0"?>
<osm generator='ours'>
  <MetaInfo format_version="1" map_version="7"/>
  <!-- checked in May -->
  <node id='1' lat='1' lon='2' user='a > b'/>
  <node id='2' lat='1' lon='2.001'><tag k='ele' v='5.5'/><tag k='type' v='pole'/></node>
  <node id='9' lat='1' lon='2' action='delete'/>
  <way id='3'><nd ref='1'/><nd ref='2'/></way>
</osm>
"""


def test_an_edit_changes_only_the_elements_that_it_names(tmp_path):
    (path := tmp_path / "map.osm").write_text(TEXT)
    osm = read_osm(path)
    assert (list(osm.rows), next(osm.free_ids()), osm.version) == (["1", "2"], "10", 7)
    assert (*osm.lonlat[1], osm.heights[1], osm.node_tags) == (2.001, 1, 5.5, {"2": {"type": "pole"}})
    changes = {
        ("relation", "11"): Relation("11", {"name": '"é" & co'}, [("outer", "way", "3")]),
        ("node", "10"): Node("10", {}, (3, 4)),
        ("node", "1"): None,
        ("way", "3"): replace(osm.ways["3"], nodes=["10", "2"]),
    }
    path.write_bytes(b"".join(osm.edited(changes, version=8)))
    after, kept = read_osm(path), [line for line in TEXT.splitlines() if line in path.read_text()]
    assert kept == [TEXT.splitlines()[n] for n in (1, 3, 5, 6, 8)]
    assert (list(after.rows), after.version, after.ways["3"].nodes) == (["2", "10"], 8, ["10", "2"])
    assert after.relations["11"] == changes["relation", "11"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:-20], "not valid XML.*line 8"),
        ('<!DOCTYPE osm [<!ENTITY a "b">]><osm/>', "defines XML entities"),
        ("<gpx/>", "starts with <gpx>"),
        ('<osm><node id="4" lat="1"/></osm>', "node 4"),
    ],
)
def test_damage_is_named(tmp_path, text, message):
    (tmp_path / "map.osm").write_text(text)
    with pytest.raises(CsmapError, match=message):
        read_osm(tmp_path / "map.osm")
