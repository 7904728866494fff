"""Patched Lanelet2 maps, checked by the lanelet2 library."""

from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.errors import CsmapWarning
from csmap_jax.formats.base_map import read_base_map
from csmap_jax.formats.changes import read_changes
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.patching.lanelet2 import patch_lanelet2
from csmap_jax.geometry import polyline
from csmap_jax.records import CLASSES, Change
from csmap_jax.update.applying import apply_changes
from csmap_jax.update.stations import section, subdivided
from tests.update.street import DIVIDER, LEFT, RIGHT, crossing, metres_on

lanelet2 = pytest.importorskip("lanelet2", reason="lanelet2 has wheels for x86-64 Linux only")
PLACE = Georeference.from_origin(50, 8)


def elements(path):
    """Each element's attributes and children, by its kind and id."""
    return {
        (e.tag, e.get("id")): (e.attrib, [c.attrib for c in e]) for e in ElementTree.parse(path).getroot()
    }


def structure(path):
    """The library's complaints, the regulatory elements, and the routing graphs of three kinds of user."""
    node = next(ElementTree.parse(path).iter("node"))
    origin = lanelet2.io.Origin(float(node.get("lat")), float(node.get("lon")))
    loaded, errors = lanelet2.io.loadRobust(str(path), lanelet2.projection.UtmProjector(origin))
    edges, rules = set(), lanelet2.traffic_rules
    for user in (rules.Participants.Vehicle, rules.Participants.Bicycle, rules.Participants.Pedestrian):
        graph = lanelet2.routing.RoutingGraph(loaded, rules.create(rules.Locations.Germany, user))
        for lane in (side for one in loaded.laneletLayer for side in (one, one.invert())):
            links = {"next": graph.following(lane), "left": [graph.left(lane)], "right": [graph.right(lane)]}
            edges |= {(user, lane.id, kind, to.id) for kind, own in links.items() for to in own if to}
    ruled = {(lane.id, rule.id) for lane in loaded.laneletLayer for rule in lane.regulatoryElements}
    return list(errors), ruled, edges


@pytest.fixture
def street(tmp_path):
    """Two eastbound lanes in three sections, a crosswalk at x = 30, and one with a rule at x = 70."""
    nodes, body = {}, []

    def tags(**given):
        return "".join(f'<tag k="{k}" v="{v}"/>' for k, v in given.items())

    def way(number, points, **given):
        refs = "".join(f'<nd ref="{nodes.setdefault(p, 1000 + len(nodes))}"/>' for p in points)
        body.append(f'<way id="{number}">{refs}{tags(**given)}</way>')

    def relation(number, members, **given):
        refs = "".join(f'<member type="{kind}" role="{role}" ref="{ref}"/>' for kind, role, ref in members)
        body.append(f'<relation id="{number}">{refs}{tags(**given)}</relation>')

    def lanelet(number, left, right, *more, subtype="road"):
        relation(
            number, [("way", "left", left), ("way", "right", right), *more], type="lanelet", subtype=subtype
        )

    for part in range(3):
        kinds = (
            (10, 3.5, "curbstone", "high"),
            (20, 0, "line_thin", "dashed"),
            (30, -3.5, "curbstone", "high"),
        )
        for first, y, kind, subtype in kinds:
            way(
                first + part,
                [(40 * part + x, y) for x in (0, 20, 40)],
                type=kind,
                subtype=subtype,
                owner="city",
            )
    for number, x in ((40, 28), (41, 32), (42, 68), (43, 72)):
        way(number, [(x, -3.5), (x, 3.5)], type="pedestrian_marking")
    way(44, [(66, -3.5), (66, 3.5)], type="stop_line")
    way(45, [(66, 5), (66.5, 5)], type="traffic_light")
    rule = ("relation", "regulatory_element", 200)
    for part in range(3):
        lanelet(100 + part, 10 + part, 20 + part, *[rule] * (part == 1))
        lanelet(110 + part, 20 + part, 30 + part)
    lanelet(120, 40, 41, subtype="crosswalk")
    lanelet(121, 42, 43, rule, subtype="crosswalk")
    members = [("way", "refers", 45), ("way", "ref_line", 44)]
    relation(200, members, type="regulatory_element", subtype="traffic_light")
    for (x, y), number in reversed(nodes.items()):
        lon, lat = PLACE.to_lonlat(np.array([x, y], float))
        own = tags(local_x=500 - y, local_y=700 + x, ele=10 + x / 10)
        body.insert(0, f'<node id="{number}" lat="{lat:.11f}" lon="{lon:.11f}">{own}</node>')
    (tmp_path / "base.osm").write_text(f'<osm version="0.6">{"".join(body)}</osm>')
    return tmp_path / "base.osm"


def change_of(base, index, span=None, shift=None, taper=0.0):
    line = base.map.lines[index]
    span = span or (0.0, polyline.length(line.points))
    old, new = section(line.points, *span), None
    if shift is not None:
        along = polyline.arc_length(new := subdivided(old))
        fade = np.clip(np.minimum(along, along[-1] - along) / taper, 0, 1) if taper else np.ones(len(new))
        new = new + fade[:, None] * np.array(shift)[None]
    kind = "removed" if new is None else "moved"
    return Change(kind, line.class_name, old, new, 0.9, ("a",), 0.0, 1.0, index, span)


def added(name, points):
    return Change("added", name, None, np.array(points, float), 0.9, ("a",), 0.0, 1.0)


def patched(base, changes, path):
    content, changes = patch_lanelet2(base, changes, 2.2)
    path.write_bytes(content)
    return changes


def test_drives_update_a_lanelet2_map_and_keep_its_routing(street, passes, tmp_path):
    bay = ("boundary", [(0, 3.5), (85, 3.5), (88, 6), (107, 6), (110, 3.5), (120, 3.5)])
    now = [("divider", [(0, 0), (40, 0)]), ("divider", [(80, 0), (120, 0)]), bay, RIGHT, crossing(10)]
    with pytest.warns(CsmapWarning, match="1 change.* cannot be applied safely"):
        csmap_jax.map(passes(now, range(4)), tmp_path / "out", base_map=street, origin=(50, 8), pose_error=0)
    after = tmp_path / "out/lanelet2.osm"
    assert structure(after) == structure(street)
    found = read_base_map(after, PLACE).map
    assert metres_on(found, DIVIDER) == pytest.approx(80)
    assert metres_on(found, crossing(30)) == 0
    assert min(metres_on(found, crossing(x)) for x in (10, 70)) > 20
    assert metres_on(found, ("boundary", [(89, 6), (106, 6)])) > 15 > metres_on(found, LEFT) - 90
    (withheld,) = (c for c in read_changes(tmp_path / "out/changes.geojson") if c.withheld)
    assert (withheld.base_id, withheld.withheld) == ("121", "relation 121 is tied to regulatory element 200")
    old, new = elements(street), elements(after)
    touched = {
        number for (kind, number), was in old.items() if kind != "node" and new.get((kind, number)) != was
    }
    assert touched == {"12", "21", "40", "41", "120"}


def test_new_and_moved_nodes_get_both_kinds_of_coordinates_and_a_height(street, tmp_path):
    base = read_base_map(street, PLACE)
    index = {base.id_of(i): i for i in range(len(base.map.lines))}
    changes = [change_of(base, index[way], shift=(0, 2)) for way in ("10", "11", "12")]
    changes += [change_of(base, index["30"], (5.0, 35.0), (0, -2), 3.0), added("divider", [(0, 9), (40, 9)])]
    assert not any(change.withheld for change in patched(base, changes, tmp_path / "new.osm"))
    nodes = [value for (kind, _), value in elements(tmp_path / "new.osm").items() if kind == "node"]
    for attributes, children in nodes:
        x, y = PLACE.from_lonlat(np.array([attributes["lon"], attributes["lat"]], float))
        tags = {tag["k"]: float(tag["v"]) for tag in children}
        assert tags == pytest.approx({"local_x": 500 - y, "local_y": 700 + x, "ele": 10 + x / 10}, abs=0.1)
    assert (
        metres_on(read_base_map(tmp_path / "new.osm", PLACE).map, ("boundary", [(0, 5.5), (120, 5.5)]), 0.01)
        > 119
    )


@pytest.mark.parametrize(
    ("way", "how", "reason"),
    [
        ("21", {"span": (5.0, 20.0)}, "only part of way 21 is gone"),
        ("21", {"shift": (0, 2), "taper": 3.0}, "lanelet 101 would be only 1.5 m wide"),
        ("10", {"shift": (0, 2)}, "shared with way 11, which does not move"),
        ("121", {"shift": (2, 0)}, "tied to regulatory element 200"),
        (None, {}, "runs through lanelet 1"),
    ],
)
def test_an_unsafe_change_is_reported_and_left_out(street, tmp_path, way, how, reason):
    base = read_base_map(street, PLACE)
    index = {base.id_of(i): i for i in range(len(base.map.lines))}
    change = change_of(base, index[way], **how) if way else added("boundary", [(50, -3.5), (50, 3.5)])
    assert reason in patched(base, [change], tmp_path / "new.osm")[0].withheld
    assert elements(tmp_path / "new.osm") == elements(street)


@pytest.mark.filterwarnings("ignore::csmap_jax.errors.CsmapWarning")
@pytest.mark.parametrize("name", ["karlsruhe", "kashiwanoha", "roosi", "tartu_demo_l"])
def test_random_changes_keep_a_real_maps_rules_and_routing(shared, tmp_path, name):
    path, rng = shared / f"data/lanelet2/{name}.osm", np.random.default_rng(0)
    base, changes = read_base_map(path), []
    mapped = [index for index, line in enumerate(base.map.lines) if line.class_name in CLASSES]
    for turn, index in enumerate(rng.permutation(mapped)[:120].tolist()):
        line, shift = base.map.lines[index], 2 * np.sin(rng.uniform(0, 7) + np.array([0, np.pi / 2]))
        part = (
            None
            if line.class_name == "ped_crossing"
            else tuple(np.array([0.2, 0.7]) * polyline.length(line.points))
        )
        options = (
            {},
            {"span": part},
            {"shift": shift},
            {"span": part, "shift": shift, "taper": 3.0 * bool(part)},
        )
        new = added(line.class_name, line.points + 3 * shift[None])
        changes.append(new if turn % 5 == 4 else change_of(base, index, **options[turn % 5]))
    changes = patched(base, changes, tmp_path / "new.osm")
    assert structure(tmp_path / "new.osm") == structure(path)
    assert len(Counter(change.kind for change in changes if not change.withheld)) == 3

    # The file holds the lines of map.geojson, and all else is as it was.
    meant, found = (
        [p.line for p in apply_changes(base.map.lines, changes)],
        read_base_map(tmp_path / "new.osm"),
    )
    if base.georeference:
        found = read_base_map(tmp_path / "new.osm", base.georeference)
    drawn = [x.points for x in meant if x.class_name == "boundary" and name != "kashiwanoha"]
    if drawn:
        ours, theirs = (shapely.MultiLineString(curves) for curves in (drawn, found.map.curves("boundary")))
        assert ours.length == pytest.approx(theirs.length, abs=0.5)
        assert ours.hausdorff_distance(theirs) < 0.1
    old, new = elements(path), elements(tmp_path / "new.osm")
    crosswalks = {base.id_of(c.line) for c in changes if c.kind == "removed" and not c.withheld}
    assert all(
        new.get(key) == was for key, was in old.items() if key[0] == "relation" and key[1] not in crosswalks
    )
    zone = shapely.STRtree(
        [shapely.LineString(c.old) for c in changes if c.old is not None and not c.withheld]
    )
    for line in base.map.lines:
        if (way := line.properties.get("osm_way")) and not zone.query(
            shapely.LineString(line.points), "dwithin", 1
        ).size:
            own = [("way", way), *(("node", child["ref"]) for child in old["way", way][1] if "ref" in child)]
            assert all(new[key] == old[key] for key in own)
