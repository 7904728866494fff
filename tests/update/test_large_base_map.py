import gc
import tracemalloc

import pytest

from csmap_jax.formats.parsing.osm import DECLARATION
from csmap_jax.formats.parsing.osm_reader import read_osm


def test_a_large_file_is_held_in_less_memory_than_its_text(tmp_path):
    tags = "".join(f"<tag k='name:{n}' v='the same on every way'/>" for n in range(30))
    ways = "".join(f"<way id='{n}'><nd ref='1'/><nd ref='2'/>{tags}</way>" for n in range(500))
    (path := tmp_path / "map.osm").write_text(f"<osm>{ways}</osm>")
    tracemalloc.start()
    osm = read_osm(path).sharing_tags()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < len(ways) / 2 and len(osm.ways["499"].tags) == 30
    assert b"".join(osm.edited({})) == DECLARATION + path.read_bytes()


@pytest.mark.parametrize("block", [1, 7, 2**16])
def test_an_edit_may_span_compressed_blocks(tmp_path, monkeypatch, block):
    monkeypatch.setattr("csmap_jax.formats.parsing.osm._BLOCK", block)
    node, way = "<node id='1' lat='1' lon='2' user='a /> b'/>", "<way id='3'>\n<nd ref='1'/></way >"
    text = "<osm><MetaInfo map_version='{}'/>{}<node id='2' lat='1' lon='2'/>{}<way id='4'></way></osm>"
    (path := tmp_path / "map.osm").write_text(text.format(9, node, way))
    edited = read_osm(path).edited({("node", "1"): None, ("way", "3"): None}, version=10)
    assert b"".join(edited) == DECLARATION + text.format(10, "", "").encode()
