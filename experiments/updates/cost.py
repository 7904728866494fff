"""The cost of an update as its Lanelet2 base map grows, with the same drives."""

from dataclasses import replace

from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.parsing.osm import DECLARATION, Node, element_xml
from csmap_jax.formats.parsing.osm_reader import read_osm
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.records.georeference import Georeference
from experiments.benchmarks.processes import command_cost
from experiments.updates.outdating import outdated, town_and_fleet

_ID_STEP, _DEGREES = 10**7, 0.01  # between two copies of the town


def measure(work, copies):
    """Whole processes. The larger map holds copies of the town, which no drive comes near."""
    town, drives = town_and_fleet(0, 3)
    lanes = town.lanes or from_centerlines(town)
    old = replace(outdated(town, drives, 0)[0], lanes=lanes, georeference=Georeference.from_origin(50, 8))
    write_drives(work / "drives.jsonl", drives)
    write_lanelet2(work / "town.osm", old)
    for run, count in enumerate((1, 1, copies)):  # The first run compiles.
        (base := work / f"base-{run}.osm").write_bytes(b"".join(repeated(read_osm(work / "town.osm"), count)))
        words = [
            "map",
            work / "drives.jsonl",
            "--origin=50,8",
            "--base-map",
            base,
            "--out",
            work / f"out-{run}",
        ]
        cost = command_cost(words, work / "cache")
        if run:
            yield {"copies": count, "megabytes": round(base.stat().st_size / 1e6, 1), "cost": str(cost)}


def repeated(osm, count):
    """The text of a map that holds `count` copies of this one, in latitude and longitude."""
    yield DECLARATION + b'\n<osm version="0.6">'
    for copy in range(count):

        def renamed(name, copy=copy):
            return str(int(name) + copy * _ID_STEP)

        for name, row in osm.rows.items():
            place = osm.lonlat[row] + [_DEGREES * step for step in divmod(copy, 10)]
            yield element_xml(Node(renamed(name), {"ele": "0"}, place))
        for way in osm.ways.values():
            yield element_xml(replace(way, id=renamed(way.id), nodes=[*map(renamed, way.nodes)]))
        for relation in osm.relations.values():
            members = [(role, kind, renamed(name)) for role, kind, name in relation.members]
            yield element_xml(replace(relation, id=renamed(relation.id), members=members))
    yield b"\n</osm>\n"
