"""Patched Lanelet2 maps, checked by the lanelet2 library."""

from collections import Counter
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.formats.base_map import read_base_map
from csmap_jax.formats.changes import read_changes
from csmap_jax.formats.georeference import Georeference
from csmap_jax.geometry import polyline
from csmap_jax.records import DEFAULT_SCHEMA, Change, Track
from csmap_jax.update.applying import apply_changes, without_steps
from csmap_jax.update.lanelet2 import patch_lanelet2
from tests.hd_maps.osm_text import OsmText
from tests.update.street import DIVIDER, LEFT, NO_PICTURES, RIGHT, crossing, metres_on

lanelet2 = pytest.importorskip("lanelet2", reason="lanelet2 has wheels for x86-64 Linux only")
PLACE = Georeference.from_origin(50, 8)


def elements(path):
    """Each element's attributes and children, by its kind and id."""
    return {
        (e.tag, e.get("id")): (e.attrib, [c.attrib for c in e]) for e in ElementTree.parse(path).getroot()
    }


def load(path, origin=None):
    node = next(ElementTree.parse(path).iter("node"))
    origin = lanelet2.io.Origin(*origin or (float(node.get("lat")), float(node.get("lon"))))
    return lanelet2.io.loadRobust(str(path), lanelet2.projection.LocalCartesianProjector(origin))


def routes(path, start, goal, lane_changes=False):
    """Whether the library routes a car between two places of the street."""
    (loaded, errors), rules = load(path, (50, 8)), lanelet2.traffic_rules
    graph = lanelet2.routing.RoutingGraph(
        loaded, rules.create(rules.Locations.Germany, rules.Participants.Vehicle)
    )
    assert not errors and not graph.checkValidity(False)
    first, last = (
        [x for x in loaded.laneletLayer if lanelet2.geometry.inside(x, lanelet2.core.BasicPoint2d(*xy))]
        for xy in (start, goal)
    )
    return any(graph.shortestPath(a, b, 0, lane_changes) is not None for a in first for b in last)


def structure(path):
    """The library's complaints, the regulatory elements, and the routing graphs of three kinds of user."""
    (loaded, errors), edges, rules = load(path), set(), lanelet2.traffic_rules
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
    osm, rule = OsmText(PLACE, first=1000), ("regulatory_element", "relation", 200)
    kinds = (10, 3.5, "curbstone", "high"), (20, 0, "line_thin", "dashed"), (30, -3.5, "curbstone", "high")
    for part in range(3):
        for first, y, kind, subtype in kinds:
            points = [(40 * part + x, y) for x in (0, 20, 40)]
            osm.way(first + part, points, type=kind, subtype=subtype, owner="city")
    for number, x in ((40, 28), (41, 32), (42, 68), (43, 72)):
        osm.way(number, [(x, -3.5), (x, 3.5)], type="pedestrian_marking")
    osm.way(44, [(66, -3.5), (66, 3.5)], type="stop_line")
    osm.way(45, [(66, 5), (66.5, 5)], type="traffic_light")
    for part in range(3):
        osm.lanelet(100 + part, 10 + part, 20 + part, *[rule] * (part == 1), subtype="road")
        osm.lanelet(110 + part, 20 + part, 30 + part, subtype="road")
    osm.lanelet(120, 40, 41, subtype="crosswalk")
    osm.lanelet(121, 42, 43, rule, subtype="crosswalk")
    members = [("refers", "way", 45), ("ref_line", "way", 44)]
    osm.relation(200, members, type="regulatory_element", subtype="traffic_light")
    return osm.save(
        tmp_path / "base.osm", lambda x, y: {"local_x": 500 - y, "local_y": 700 + x, "ele": 10 + x / 10}
    )


def change_of(base, line, span=None, shift=None):
    """`line` is an id or an index."""
    index = line if isinstance(line, int) else [x.id for x in base.map.lines].index(line)
    line = base.map.lines[index]
    span = span or (0.0, polyline.length(line.points))
    old = polyline.between(line.points, *span)
    kind, new = ("removed", None) if shift is None else ("moved", old + np.array([shift]))
    return Change(kind, line.class_name, old, new, 0.99, ("a",), 0.0, 1.0, index, span, line.id)


def added(name, points, **fields):
    return Change("added", name, None, np.array(points, float), 0.99, ("a",), 0.0, 1.0, **fields)


def patched(base, changes, path, status="accepted", driven=((0, -1.75), (120, -1.75))):
    changes = [replace(change, id=str(number), status=status) for number, change in enumerate(changes)]
    paths = [Track("a", np.array(driven, float))]
    changes, edits, _ = patch_lanelet2(base, dict(enumerate(base.map.lines)), changes, paths)
    path.write_bytes(b"".join(base.osm.edited(edits)))
    return changes


def test_drives_update_a_lanelet2_map_and_keep_its_routing(street, passes, tmp_path):
    bay = ("boundary", [(0, 3.5), (85, 3.5), (88, 6), (107, 6), (110, 3.5), (120, 3.5)])
    now = [("divider", [(0, 0), (40, 0)]), ("divider", [(80, 0), (120, 0)]), bay, RIGHT, crossing(10)]
    options = {"base_map": street, "origin": (50, 8), "pose_error": 0, "config": NO_PICTURES}
    csmap_jax.map(passes(now, range(4)), tmp_path / "out", **options)
    after = tmp_path / "out/lanelet2.osm"
    assert structure(after) == structure(street)
    found = read_base_map(after, PLACE).map
    assert metres_on(found, DIVIDER) == pytest.approx(80)
    assert metres_on(found, crossing(30)) == 0
    assert min(metres_on(found, crossing(x)) for x in (10, 70)) > 20
    assert metres_on(found, ("boundary", [(89, 6), (106, 6)])) > 15 > metres_on(found, LEFT) - 90
    listed = (change.properties for change in read_changes(tmp_path / "out/changes.geojson"))
    assert [(c["base_id"], c["status"], c["effect"]) for c in listed if c["reason"]] == [
        ("121", "proposed", "takes rule 200 off lanelet 121")
    ]
    old, new = elements(street), elements(after)
    touched = {
        number for (kind, number), was in old.items() if kind != "node" and new.get((kind, number)) != was
    }
    assert touched == {"12", "21", "40", "41", "120"} and found.version == 2
    heights = {(x, z) for line in found.lines for x, _, z in line.xyz}
    assert all(z == pytest.approx(10 + x / 10, abs=0.02) for x, z in heights)


def test_new_and_moved_nodes_get_both_kinds_of_coordinates(street, tmp_path):
    base = read_base_map(street, PLACE)
    changes = [change_of(base, way, shift=(0, 2)) for way in ("10", "11", "12")]
    changes += [
        change_of(base, "30", (5.0, 35.0), (0, -2)),
        added("divider", [(0, 9), (40, 9)], heights=np.array([10.0, 14])),
    ]
    assert all(change.applied for change in patched(base, changes, tmp_path / "new.osm", "applied"))
    nodes = [value for (kind, _), value in elements(tmp_path / "new.osm").items() if kind == "node"]
    for attributes, children in nodes:
        x, y = PLACE.from_lonlat(np.array([attributes["lon"], attributes["lat"]], float))
        tags = {tag["k"]: float(tag["v"]) for tag in children}
        assert tags == pytest.approx({"local_x": 500 - y, "local_y": 700 + x, "ele": 10 + x / 10}, abs=0.1)
    found = read_base_map(tmp_path / "new.osm", PLACE).map
    assert metres_on(found, ("boundary", [(0, 5.5), (120, 5.5)]), 0.01) > 119


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda base: change_of(base, "21", shift=(0, 2)), "lanelet 101 would be only 1.5 m wide"),
        (
            lambda base: change_of(base, "31", shift=(0, 3.5)),
            "lanelet 111, or leaves it no room",
        ),  # It is in use.
        (lambda base: change_of(base, "44"), "way 44 is tied to regulatory element 200"),
        (lambda base: added("boundary", [(50, -3.5), (50, 3.5)]), "runs through lanelet 111"),
    ],
)
def test_an_unsafe_change_is_left_out_even_if_accepted(street, tmp_path, make, reason):
    base = read_base_map(street, PLACE)
    (change,) = patched(base, [make(base)], tmp_path / "new.osm")
    assert change.status == "unsafe" and reason in change.withheld
    assert elements(tmp_path / "new.osm") == elements(street)


def accept(street, make, **options):
    """Checks that changes which alter the lanes wait for a person, and then applies them."""
    base, path = read_base_map(street, PLACE), street.with_name("new.osm")
    waiting = patched(base, make(base), path, "applied", **options)
    assert structure(path) == structure(street) and "proposed" in {change.status for change in waiting}
    changes = patched(base, make(base), path, **options)
    assert all(change.applied for change in changes)
    assert [change.effect for change in waiting] == [change.effect for change in changes]
    return path, "; ".join(change.effect or "" for change in changes)


def test_paint_that_is_partly_gone_splits_the_lanelets_on_both_sides(street):
    path, effects = accept(street, lambda base: [change_of(base, "21", (5.0, 20.0))])
    assert "splits lanelet 101" in effects and "splits lanelet 111" in effects
    assert routes(path, (5, 2), (115, 2)) and routes(path, (50, 2), (55, -2), lane_changes=True)
    assert metres_on(read_base_map(path, PLACE).map, DIVIDER) == pytest.approx(105, abs=0.1)
    assert structure(path)[1] == structure(street)[1]  # The part at the stop line has the id and the light.
    assert len(load(path)[0].laneletLayer) == 12


@pytest.mark.parametrize("kerb_moved", [True, False])
def test_a_wider_road_gains_a_lane(street, kerb_moved):
    def make(base):
        paint = added("divider", [(43, 3.5), (117, 3.5)], marking="dashed")
        if kerb_moved:
            return [*(change_of(base, way, shift=(0, 3.5)) for way in ("11", "12")), paint]
        return [change_of(base, "11"), change_of(base, "12"), paint, added("boundary", [(43, 7), (117, 7)])]

    path, effects = accept(street, make, driven=((45, 5.2), (120, 5.2)))
    assert ("divides lanelet" if kerb_moved else "adds a lanelet") in effects
    assert routes(path, (5, 2), (119, 2)) and routes(path, (50, 5), (110, 5))
    assert routes(path, (50, 2), (110, 5), lane_changes=True) and not routes(path, (50, 2), (110, 5))
    assert routes(path, (5, 2), (110, 5)) == kerb_moved


def test_a_new_divider_gives_no_lane_to_oncoming_traffic(street):
    base = read_base_map(street, PLACE)
    changes = [
        *(change_of(base, way, shift=(0, 3.5)) for way in ("11", "12")),
        added("divider", [(43, 3.5), (117, 3.5)]),
    ]
    changes = patched(base, changes, street.with_name("new.osm"), driven=((120, 5.2), (45, 5.2)))
    assert not any(change.effect for change in changes)


def test_a_road_that_goes_on_gains_a_successor(street):
    lines = [("boundary", -3.5), ("divider", 0)]
    path, _ = accept(
        street,
        lambda _: [added(name, [(120, y), (150, y)]) for name, y in lines],
        driven=((0, -2), (150, -2)),
    )
    assert routes(path, (5, -2), (145, -2)) and not routes(path, (145, -2), (5, -2))


@pytest.mark.parametrize("kerb_moved", [True, False])
def test_a_narrower_road_loses_a_lane(street, kerb_moved):
    def make(base):
        kerb = [change_of(base, "12", (10.0, 40.0), (0, -3.5) if kerb_moved else None)]
        return [
            *kerb,
            change_of(base, "22", (10.0, 40.0)),
            *[added("boundary", [(90, 0), (120, 0)])] * (not kerb_moved),
        ]

    path, effects = accept(street, make)
    assert "removes part of lanelet 102" in effects
    assert routes(path, (5, 2), (115, -2), lane_changes=True) and routes(path, (5, 2), (85, 2))
    assert not routes(path, (95, 2), (115, 2))


def test_a_crosswalk_goes_with_the_rule_that_refers_to_it(street):
    rule = '<member type="relation" role="refers" ref="120"/><tag k="type" v="regulatory_element"/>'
    text = street.read_text().replace(
        "</osm>", f'<relation id="201">{rule}<tag k="autoware_subtype" v="crosswalk"/></relation></osm>'
    )
    street.write_text(
        text.replace(
            '<relation id="100">',
            '<relation id="100"><member type="relation" role="regulatory_element" ref="201"/>',
        )
    )
    path, effects = accept(street, lambda base: [change_of(base, "120")])
    assert effects == "removes rule 201" and not structure(path)[0]
    assert elements(street).keys() - elements(path).keys() >= {
        ("relation", "120"),
        ("relation", "201"),
        ("way", "40"),
    }


@pytest.mark.filterwarnings("ignore::csmap_jax.errors.CsmapWarning")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["karlsruhe", "kashiwanoha", "roosi", "tartu_demo_l"])
def test_random_changes_keep_a_real_maps_rules_and_routing(shared, tmp_path, name):
    path, rng = shared / f"data/lanelet2/{name}.osm", np.random.default_rng(0)
    base, changes = read_base_map(path), []
    mapped = [index for index, line in enumerate(base.map.lines) if line.class_name in DEFAULT_SCHEMA.names]
    for turn, index in enumerate(rng.permutation(mapped)[:40].tolist()):
        line, shift = base.map.lines[index], 2 * np.sin(rng.uniform(0, 7) + np.array([0, np.pi / 2]))
        length = polyline.length(line.points)  # No change leaves a stub of under 2.5 m.
        part = None if line.class_name == "ped_crossing" or length < 12.5 else (0.2 * length, 0.7 * length)
        options = ({}, {"span": part}, {"shift": shift}, {"span": part, "shift": shift})
        new = added(line.class_name, line.points + 3 * shift[None])
        changes.append(new if turn % 5 == 4 else change_of(base, index, **options[turn % 5]))
    patched(base, changes, tmp_path / "all.osm")
    assert structure(tmp_path / "all.osm")[0] == structure(path)[0]
    changes = patched(base, changes, tmp_path / "new.osm", "applied")
    assert structure(tmp_path / "new.osm") == structure(path)
    assert len(Counter(change.kind for change in changes if change.applied)) == 3

    # The file holds the lines of map.geojson, and all else is as it was.
    lines, found = dict(enumerate(base.map.lines)), read_base_map(tmp_path / "new.osm", base.georeference).map
    meant = [piece.line for piece in apply_changes(lines, without_steps(lines, changes))]
    if drawn := [line.points for line in meant if line.class_name == "boundary"]:
        ours, theirs = (shapely.MultiLineString(curves) for curves in (drawn, found.curves("boundary")))
        assert ours.length == pytest.approx(theirs.length, rel=1e-3)
        assert ours.hausdorff_distance(theirs) < 0.1
    old, new = elements(path), elements(tmp_path / "new.osm")
    crosswalks = {lines[c.line].id for c in changes if c.kind == "removed" and c.applied}
    assert all(
        new.get(key) == was for key, was in old.items() if key[0] == "relation" and key[1] not in crosswalks
    )
    zone = shapely.STRtree([shapely.LineString(c.old) for c in changes if c.old is not None and c.applied])
    for line in base.map.lines:
        if (way := line.properties.get("osm_way")) and not zone.query(
            shapely.LineString(line.points), "dwithin", 1
        ).size:
            own = [("way", way), *(("node", child["ref"]) for child in old["way", way][1] if "ref" in child)]
            assert all(new[key] == old[key] for key in own)
