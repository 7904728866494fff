import gzip
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
import shapely
from scipy.special import fresnel

from csmap_jax.errors import CsmapError
from csmap_jax.formats.hd.opendrive import from_opendrive
from csmap_jax.formats.hd.opendrive_roads import Road
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.geometry import polyline


def lane(key, kind="driving", width='a="3.5"', mark="solid"):
    return (
        f'<lane id="{key}" type="{kind}"><width sOffset="0" {width}/>'
        f'<roadMark sOffset="0" type="{mark}"/></lane>'
    )


def section(left="", right=lane(-1), s=0):  # noqa: B008
    middle = f"<center>{lane(0, 'none')}</center>"
    return f'<laneSection s="{s}"><left>{left}</left>{middle}<right>{right}</right></laneSection>'


def road(lanes=section(lane(1)), shape="<line/>", start=(0, 0, 0), length=100, more="", tags=""):  # noqa: B008
    x, y, heading = start
    return (
        f'<road id="7" length="{length}" {tags}><planView><geometry s="0" x="{x}" y="{y}" hdg="{heading}" '
        f'length="{length}">{shape}</geometry></planView><lanes>{lanes}</lanes>{more}</road>'
    )


def read(*roads):
    return from_opendrive(fromstring(f"<OpenDRIVE>{''.join(roads)}</OpenDRIVE>"))


def ends(found, name):
    curves = found.curves(name) or [lane.centerline for lane in found.lanes.lanes if lane.for_vehicles]
    return sorted(np.round(curve[[0, -1]], 3).ravel().tolist() for curve in curves)


def parabola_length(u, c):
    return u * np.hypot(1, 2 * c * u) / 2 + np.arcsinh(2 * c * u) / (4 * c)


def test_a_spiral_follows_the_fresnel_integrals():
    stations, scale = np.linspace(0, 100, 9), np.sqrt(np.pi * 100 / 0.05)
    points, headings = Road(fromstring(road(shape='<spiral curvStart="0" curvEnd=".05"/>'))).reference_line(
        stations
    )
    sine, cosine = fresnel(stations / scale)
    np.testing.assert_allclose(points, scale * (cosine + 1j * sine), atol=1e-3)
    assert headings[-1] == pytest.approx(2.5)


@pytest.mark.parametrize(
    "shape",
    [
        '<poly3 a="0" b="0" c=".01" d="0"/>',
        '<paramPoly3 aU="0" bU="50" cU="0" dU="0" aV="0" bV="0" cV="25" dV="0" pRange="normalized"/>',
        '<paramPoly3 aU="0" bU="{b}" cU="0" dU="0" aV="0" bV="0" cV="{c}" dV="0" pRange="arcLength"/>',
    ],
)
def test_polynomials_are_sampled_by_arc_length(shape):
    u = np.linspace(0, 50, 6)
    stations = parabola_length(u, 0.01)
    shape = shape.format(b=50 / stations[-1], c=25 / stations[-1] ** 2)
    element = fromstring(road(shape=shape, start=(3, 4, np.pi / 2), length=stations[-1]))
    points, headings = Road(element).reference_line(stations)
    np.testing.assert_allclose(points, 3 + 4j + 1j * (u + 0.01j * u**2), atol=1e-3)
    np.testing.assert_allclose(headings, np.pi / 2 + np.arctan(0.02 * u), atol=1e-3)


@pytest.mark.parametrize(("rule", "side"), [("RHT", 1), ("LHT", -1)])
def test_lanes_dividers_and_kerbs_of_a_street(rule, side):
    right = lane(-1, mark="none") + lane(-2) + lane(-3, "shoulder", 'a="1"') + lane(-4, "sidewalk")
    found = read(road('<laneOffset s="0" a="2"/>' + section(lane(1), right), tags=f'rule="{rule}"'))
    start, stop = (0, 100)[::side]
    lanes = [[start, 0.25, stop, 0.25], [start, -3.25, stop, -3.25], [stop, 3.75, start, 3.75]]
    assert ends(found, "centerline") == sorted(lanes)
    assert ends(found, "divider") == [[0, 2, 100, 2]]
    assert found.areas["road"][0].bounds == pytest.approx((0, -6, 100, 5.5), abs=1e-3)
    assert shapely.intersects_xy(found.areas["known"][0], [50, 100], 0).tolist() == [True, False]


def linked(text, role, key):
    return text.replace("<width", f'<link><{role} id="{key}"/></link><width')


def test_a_lane_that_opens_starts_from_the_lane_it_is_linked_to():
    opening = linked(lane(-2, width='a="0" b=".07"'), "predecessor", -1)
    found = read(road(section() + section(right=linked(lane(-1), "predecessor", -1) + opening, s=50)))
    assert ends(found, "centerline") == [
        [0, -1.75, 50, -1.75],
        [50, -1.75, 100, -5.25],
        [50, -1.75, 100, -1.75],
    ]
    assert found.lanes.lanes[0].successors == (1, 2)


@pytest.mark.parametrize("gap", [-0.5, 0.0, 0.5])
def test_linked_roads_meet_across_a_gap(gap):
    link = '<link><successor elementType="road" elementId="8" contactPoint="start"/></link>'
    first = road(section(right=linked(lane(-1), "successor", -1)), more=link)
    one, other = read(first, road(section(), start=(100 + gap, 0, 0)).replace('id="7"', 'id="8"')).lanes.lanes
    assert one.successors == (1,)
    np.testing.assert_array_equal(one.right.points[-1], other.right.points[0])


def test_a_section_for_one_side_leaves_the_other_running():
    later = section(right=lane(-1) + lane(-2), s=40).replace('s="40"', 's="40" singleSide="true"')
    lanes = read(road(section(lane(1)) + later)).lanes.lanes
    (westbound,) = [one for one in lanes if one.centerline[0, 0] > 99]
    assert lanes[westbound.successors[0]].centerline[-1] == pytest.approx([0, 1.75])


def test_roadrunners_travel_direction_overrides_the_side():
    stated = lane(-1).replace("</lane>", '<userData><vectorLane travelDir="backward"/></userData></lane>')
    assert ends(read(road(section(right=stated))), "centerline") == [[100, -1.75, 0, -1.75]]


def test_a_lane_is_cut_where_its_marking_or_speed_changes():
    marks = (
        '<roadMark sOffset="30" type="broken solid" color="yellow"/><speed sOffset="60" max="25" unit="mph"/>'
    )
    lanes = read(road(section(right=lane(-1).replace("</lane>", marks + "</lane>") + lane(-2)))).lanes.lanes
    assert [one.length for one in lanes[::2]] == pytest.approx([30, 30, 40])
    assert [(one.right.marking, one.right.colour) for one in lanes[:4:2]] == [
        ("solid", None),
        ("dashed_solid", "yellow"),
    ]
    assert [one.right_neighbour for one in lanes[::2]] == [None, 3, 5]
    assert not any(one.left_neighbour is not None for one in lanes)
    assert [one.speed_limit for one in lanes[2:]] == [None, None, pytest.approx(11.176), None]


def test_a_very_long_road_has_few_points():
    assert {len(one.left.points) for one in read(road(length=8e5)).lanes.lanes} == {2}


@pytest.mark.parametrize(
    "outline",
    [
        "",
        "".join(f'<cornerLocal u="{u}" v="{v}"/>' for u, v in [(4, 1), (-4, 1), (-4, -1), (4, -1)]),
        "".join(f'<cornerRoad s="{s}" t="{t}"/>' for s, t in [(19, 5), (21, 5), (21, -3), (19, -3)]),
    ],
)
def test_crosswalks(outline):
    walk = f'<object type="crosswalk" s="20" t="1" hdg="{np.pi / 2}" length="8" width="2">'
    (ring,) = read(road(more=f"<objects>{walk}<outline>{outline}</outline></object></objects>")).curves(
        "ped_crossing"
    )
    assert shapely.Polygon(ring).symmetric_difference(shapely.box(19, -3, 21, 5)).area < 1e-6


def test_crosswalks_that_continue_each_other_are_one_for_training(tmp_path):
    halves = (f'<object type="crosswalk" s="20" t="{t}" length="2" width="4"/>' for t in (-2, 2))
    text = road(more=f"<objects>{''.join(halves)}</objects>")
    (tmp_path / "map.xodr").write_text(f"<OpenDRIVE>{text}</OpenDRIVE>")
    (ring,) = read_hd_map(tmp_path / "map.xodr").curves("ped_crossing")
    assert shapely.Polygon(ring).bounds == pytest.approx((19, -4, 21, 4))


def test_an_object_may_lie_beyond_its_roads_end():
    walk = '<objects><object type="crosswalk" s="103" t="0" length="4" width="8"/></objects>'
    (ring,) = read(road(more=walk)).curves("ped_crossing")
    assert shapely.Polygon(ring).bounds == pytest.approx((101, -4, 105, 4))


@pytest.mark.parametrize(("height", "dividers"), [(0, 0), (6, 2)])
def test_roads_cross_at_an_intersection_or_on_a_bridge(height, dividers):
    raised = f'<elevationProfile><elevation s="0" a="{height}"/></elevationProfile>'
    found = read(
        road(tags='junction="1"'), road(start=(50, -50, np.pi / 2), more=raised, tags='junction="1"')
    )
    assert len(found.curves("divider")) == dividers
    assert shapely.intersects_xy(shapely.union_all(found.areas["known"]), 50, 0) == (height == 0)


def test_each_level_of_a_bridge_has_its_own_boundaries():
    raised = '<elevationProfile><elevation s="0" a="6" b=".02"/></elevationProfile>'
    found = read(road(), road(start=(50, -50, np.pi / 2), more=raised))
    curves = [polyline.resample(line.xyz, 0.1) for line in found.lines if line.class_name == "boundary"]
    x, y, z = np.vstack(curves).T
    on_deck = z > 3
    np.testing.assert_allclose(z, np.where(on_deck, 7 + 0.02 * y, 0), atol=0.02)
    assert np.abs(x[on_deck] - 50).max() < 3.51 and np.abs(y[~on_deck]).max() < 3.51
    assert sum(map(polyline.length, curves)) == pytest.approx(2 * 214, abs=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (road(section(right=lane(-1, "sidewalk"))), "no driving lanes"),
        (road(shape="<clothoid/>"), "road 7: a <geometry> holds none of"),
        (road(shape="<arc/>"), "road 7: <arc> has no curvature"),
        (road(start=("nan", 0, 0)), "road 7: the x of <geometry>"),
        (road(length=1e12), "longer than the limit"),
        (road(section(right=lane(-1, width='d="1"'))), "road 7: a lane lies past the limit"),
    ],
)
def test_damage_is_named(text, message):
    with pytest.raises(CsmapError, match=message):
        read(text)


@pytest.mark.parametrize(
    "projection",
    ["+proj=tmerc +lat_0=41.5 +lon_0=2.1 +datum=WGS84 +geoidgrids=x.gtx", "+lat_0=41.5 +lon_0=2.1"],
)
def test_the_header_places_and_offsets_the_map(projection):
    offset = f'<offset x="500" y="200" z="30" hdg="{np.pi / 2}"/>'
    found = read(f"<header><geoReference>{projection}</geoReference>{offset}</header>", road(section()))
    np.testing.assert_allclose(found.georeference.to_lonlat(np.zeros(2)), [2.1, 41.5])
    assert ends(found, "centerline") == [[501.75, 200, 501.75, 300]]
    assert set(found.lanes.lanes[0].heights) == {30}
    assert read(road()).georeference is read(road()).lanes.lanes[0].heights is None


@pytest.mark.parametrize("town", ["Town10HD", pytest.param("Town15", marks=pytest.mark.slow)])
def test_lanes_agree_with_carla(shared, town):
    carla = pytest.importorskip("carla")
    text = gzip.decompress((shared / f"data/open/{town}.xodr.gz").read_bytes()).decode()
    graph = [lane for lane in from_opendrive(fromstring(text)).lanes.lanes if lane.for_vehicles]
    lanes = [lane.centerline for lane in graph]
    poses = [
        point.transform for point in carla.Map(town, text).generate_waypoints(5.0) if point.lane_width > 2.5
    ]
    points = shapely.points(
        [(pose.location.x, -pose.location.y) for pose in poses]
    )  # CARLA's y points south.
    ahead = shapely.points(
        shapely.get_coordinates(points)
        + [(v.x / 2, -v.y / 2) for v in (p.get_forward_vector() for p in poses)]
    )
    lines = np.array([shapely.LineString(curve) for curve in lanes])
    (point, line), gaps = shapely.STRtree(lines).query_nearest(points, return_distance=True)
    assert np.percentile(gaps, 99) < 0.05
    progress = [shapely.line_locate_point(lines[line], where[point]) for where in (points, ahead)]
    assert np.mean(progress[1] >= progress[0]) > 0.99
    assert np.mean([bool(lane.successors) for lane in graph]) > 0.95
