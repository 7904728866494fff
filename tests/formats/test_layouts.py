"""Tables of well-known data sets, rows of units, and rival position columns."""

import numpy as np
import pytest

import csmap_jax
from csmap_jax.errors import CsmapError, CsmapWarning, collected_warnings
from csmap_jax.formats.tracks.reader import read_tracks, read_tracks_by_city

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def write(tmp_path):
    def run(text, name="t.csv"):
        (tmp_path / name).write_text(text.replace(" / ", "\n"))
        return tmp_path / name

    return run


def read(path, **settings):
    """The tracks, and all warnings as one text."""
    with collected_warnings() as messages:
        return read_tracks(path, config={"files": settings})[0], "\n".join(messages)


def recording(write, number, site):
    rows = [f"{number},{track},{frame},{frame},{track}" for track in range(3) for frame in (10, 15)]
    write(f"recordingId,locationId,frameRate / {number},{site},25", f"0{number}_recordingMeta.csv")
    write("trackId,class / 0,pedestrian / 1,truck_bus / 2,bicycle", f"0{number}_tracksMeta.csv")
    return write(" / ".join(["recordingId,trackId,frame,xCenter,yCenter", *rows]), f"0{number}_tracks.csv")


def test_side_files_give_classes_times_and_sites(write, tmp_path):
    path = recording(write, 1, site=4)
    for inputs in (path, tmp_path, list(tmp_path.iterdir())):
        (track,), said = read(inputs)
        assert (track.xy.tolist(), track.times.tolist(), track.drive) == ([[10, 1], [15, 1]], [0.4, 0.6], "1")
        assert "unrelated" not in said
    assert len(read(path, agents="all")[0]) == 3
    recording(write, 2, site=7)
    cities, _ = read_tracks_by_city(tmp_path, config={"files.agents": "all"})
    assert list(cities) == ["location-4", "location-7"]
    assert [len(read(tmp_path, city=city)[0]) for city in ("location-7", "aachen")] == [1, 2]
    (tmp_path / "01_tracksMeta.csv").unlink()
    tracks, said = read(path)
    assert len(tracks) == 3
    assert "no tracksMeta file" in said


def test_highd_boxes_become_centres_with_y_up(write):
    path = write("frame,id,x,y,width,height,xVelocity,yVelocity / 1,7,10,20,4,2,30,0 / 2,7,11,20,4,2,30,0")
    (track,), said = read(path)
    assert track.xy.tolist() == [[12, -21], [13, -21]]
    assert "highD" in said
    assert csmap_jax.inspect(path)["files"][0]["layout"] == "highD"
    (track,), said = read(path, handedness="right", columns="width=")
    assert (track.xy.tolist(), said) == ([[10, 20], [11, 20]], "")


def test_ngsim_is_in_feet_and_has_class_codes(write):
    rows = [f"{i},{f},{1118846979700 + 100 * f},6,{5 * f},7,{9 + 5 * f},{i}" for i in (1, 2) for f in (0, 1)]
    header = "Vehicle_ID,Frame_ID,Global_Time,Local_X,Local_Y,Global_X,Global_Y,v_Class"
    path = write(" / ".join([header, *rows]))
    for columns in ((), "x=Local_X,y=Local_Y"):
        (track,), said = read(path, columns=columns)
        np.testing.assert_allclose(track.xy, [[1.8288, 0], [1.8288, 1.524]])
        assert np.diff(track.times) == pytest.approx([0.1], abs=1e-6)
        assert "in ft" in said
        assert "motorcycle" in said
    assert read(path, units="m")[0][0].xy[1].tolist() == [6, 5]


@pytest.mark.parametrize("units", [",ms,ft,cm", "-,[ms],[ft],[cm]", "# none,(msec),(feet),(cm)"])
def test_a_row_of_units_is_used(write, units):
    (track,), said = read(write(f"id,t,x,y / {units} / 1,0,0,0 / id,t,x,y / {units} / 1,500,10,50"))
    np.testing.assert_allclose(track.xy[1], [3.048, 0.5])
    assert (track.times.tolist(), said) == ([0, 0.5], "")


def test_an_unknown_unit_is_refused_until_a_flag_names_one(write):
    path = write("t,x,y / s,px,px / 0,0,0 / 1,100,0")
    with pytest.raises(CsmapError, match=r"t\.csv: the unit 'px' of column x.*--units"):
        read(path)
    assert read(path, units="cm")[0][0].xy[1].tolist() == [1, 0]


def test_rival_positions_are_named_until_one_is_chosen(write):
    rows = [f"{i},50.00005,{8 + i / 1e4},50,{8 + i / 1e4}" for i in range(9)]
    path = write(" / ".join(["t,latitude,longitude,rtk_lat,rtk_lon", *rows]))
    with pytest.warns(
        CsmapWarning, match=r"5\.57 m.*--columns lat=rtk_lat,lon=rtk_lon or --columns lat=latitude"
    ):
        read_tracks(path)
    (track,), georeference = read_tracks(path, config={"files.columns": "lat=rtk_lat,lon=rtk_lon"})
    np.testing.assert_allclose(georeference.to_lonlat(track.xy[0]), [8, 50])


@pytest.mark.parametrize(
    ("names", "values", "is_rival"),
    [
        ("x_smooth,y_smooth", lambda i: (10 * i + 1, 2), True),
        ("x_copy,y_copy", lambda i: (10 * i, 1), False),
        ("goal_x,goal_y", lambda i: (40, 1), False),
        ("vx,vy", lambda i: (10 * i + 1, 2), False),
        ("name_x,name_y", lambda i: ("a", "b"), False),
        ("lat,lon", lambda i: (50 + i * 10 / 111_200, 8), False),
        ("lat,lon", lambda i: (50 + i * 3.048 / 111_200, 8), True),
    ],
)
def test_only_columns_that_move_with_the_vehicle_and_disagree_are_rivals(write, names, values, is_rival):
    rows = ["{},{},1,{},{}".format(i, 10 * i, *values(i)) for i in range(9)]
    assert bool(read(write(" / ".join([f"t,x,y,{names}", *rows])))[1]) == is_rival


def test_naming_latitude_and_longitude_overrides_x_and_y(write):
    path = write("t,x,y,lat,lon / 0,1,1,50,8 / 9,2,2,50.001,8")
    assert read(path, columns="lat=lat,lon=lon")[0][0].xy[1, 1] == pytest.approx(111.2, abs=0.1)


def test_ids_count_within_their_drive(write):
    tracks, _ = read(write("scene,track_id,t,x,y / a,1,0,0,0 / a,1,1,5,0 / b,1,0,0,9 / b,1,1,5,9"))
    assert [(track.name, track.drive) for track in tracks] == [("t/a/1", "a"), ("t/b/1", "b")]


@pytest.mark.parametrize("extra", [7, 13])
def test_ngsim_text_files_have_no_header(write, extra):
    rows = [
        f"   2  {f} 9 {1118846980200 + 100 * f}  10.0 {5 * f} 6e6 2e6 14 5 2{' 0' * extra} " for f in range(9)
    ]
    (track,), said = read(write("\n".join(rows), "trajectories-0750am-0805am.txt"))
    np.testing.assert_allclose(track.xy[-1], [3.048, 12.192])
    assert np.ptp(track.times) == pytest.approx(0.8)
    assert "--columns x=5,y=6,time=4" in said


def test_ngsim_as_the_open_data_portal_exports_it(write):
    rows = [
        f'2,"1,118,846,980,{f}00",10.5,"1,00{f}.5",{site}' for f in (1, 2, 2) for site in ("i-80", "us-101")
    ]
    (track,), _ = read(
        write("\n".join(["vehicle_id,global_time,local_x,local_y,location", *rows])), city="i-80"
    )
    np.testing.assert_allclose(track.xy / 0.3048, [[10.5, 1001.5], [10.5, 1002.5]])


@pytest.mark.parametrize(
    ("text", "end", "seconds"),
    [
        ("id,frame,x,y,width,height,laneId / 1,0,0,0,4,2,2 / 1,25,30,0,4,2,2", [32, -1], 1),
        ("frameNum,carId,carCenterXft,carCenterYft / 0,1,0,0 / 60,1,100,10", [30.48, -3.048], 2),
        ("timestep_time;vehicle_id;vehicle_x;vehicle_y / 0.00;a;0;0 / 2.00;a;9.5;1", [9.5, 1], 2),
        ("#timestamp, p_RS_R_x [m], p_RS_R_y [m] / 0,0,0 / 5000000,1,2", [1, 2], 0.005),
        ("%time,field.header.stamp,field.point.x,field.point.y / 1,0,0,0 / 2,2000000000,1,2", [1, 2], 2),
        ("Vehicle_ID,Frame_ID,Local_X,Local_Y / 1,0,0,0 / 1,5,0,10", [0, 3.048], 0.5),
        ("t,x,y / h,km,km / 0,0,0 / 0.5,1,2", [1000, 2000], 1800),
        ("t,type_id,location.x,location.y,rotation.yaw / 0,vehicle.a,0,0,0 / 1,vehicle.a,9,2,0", [9, -2], 1),
        ("# Fix,Provider,x,y,t / Fix,gps,0,0,0,extra / Raw,\"1 / Fix,gps,1,2,3 / Fix,gps,5", [1, 2], 3),
        ("# Fix;Provider;x;y;t;; / Fix;gps;0;0;0;; / Raw;1;2;3;4;5;6 /  Fix ;gps;1,5;2;3;;", [1.5, 2], 3),
        ('"# Fix","Provider","x","y","t" / "Fix","gps",0,0,0 / "Fix","gps","1.5",2,3', [1.5, 2], 3),
        ("id,t,x,y / 1,s,m,m / 7,0,0,0 / 7,3,1,2", [1, 2], 3),
    ],
)  # fmt: skip
def test_other_layouts(write, text, end, seconds):
    (track,), _ = read(write(text))
    np.testing.assert_allclose([*track.xy[-1], np.ptp(track.times)], [*end, seconds])


def test_pneuma_has_one_line_for_each_track(write):
    fixes = "".join(f" {50 + i / 1e4}; 8.0; 40; 0.1; 0.0; {i}.0;" for i in range(3))
    header = "track_id; type; traveled_d; avg_speed; lat; lon; speed; lon_acc; lat_acc; time"
    (track,), _ = read(write(f"{header}\n1; Taxi; 22.2; 40;{fixes} \n2; Motorcycle; 22.2; 40;{fixes} \n"))
    np.testing.assert_allclose([track.xy[:, 1], track.times], [[0, 11.12, 22.25], [0, 1, 2]], atol=0.01)


def test_side_files_serve_any_table_however_they_are_spelt(write, tmp_path):
    write("id,class / 1,Car / 2,Pedestrian", "a_tracks_meta.csv")
    write("id,frameRate / 1,10", "a_RecordingMeta.csv")
    write("id,frame,x,y / 1,0,0,0 / 1,5,5,0 / 2,0,0,3 / 2,5,1,3", "a_tracks.csv")
    (track,), said = read(tmp_path)
    assert (track.times.tolist(), track.xy[-1].tolist(), "unrelated" in said) == ([0, 0.5], [5, 0], False)


def test_a_chosen_column_keeps_the_unit_in_its_name(write):
    (track,), _ = read(write("t,Ost [ft],nord_cm / 0,0,0 / 1,10,50"), columns="x=Ost [ft],y=nord_cm")
    np.testing.assert_allclose(track.xy[1], [3.048, 0.5])


def test_the_only_latitude_and_longitude_are_taken_whatever_their_prefix(write):
    (track,), said = read(write("t,bus_latitude,bus_longitude / 0,50,8 / 9,50.001,8"))
    assert (track.xy[1, 1], said) == (pytest.approx(111.2, abs=0.1), "")


@pytest.mark.parametrize(
    ("names", "values", "warning"),
    [
        (
            "lat,lon",
            lambda x, y: (50 - y / 111_230, 8 + x / 71_700),
            "--columns lat=lat,lon=lon or --columns x=x,y=y, or see --handedness",
        ),
        ("x_m,y_m", lambda x, y: (x / 4, y / 4), "--columns x=x_m,y=y_m"),
        ("inferred_x,inferred_y", lambda x, y: (x, y + 2), "by about 2 m"),
        ("z,w", lambda x, y: (3 * x, 0), "try --columns y=z"),
        ("z,w", lambda x, y: (x / 5, 0), ""),
    ],
)
def test_other_columns_can_show_that_x_and_y_are_not_ground_metres(write, names, values, warning):
    rows = ["{},{},{},{},{}".format(i, 20 * i, i**2 / 2, *values(20 * i, i**2 / 2)) for i in range(9)]
    said = read(write(" / ".join([f"t,x,y,{names}", *rows])))[1]
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("t,x,y / 0,0,0 / 1,1500,0", "1500 m/s: check --units"),
        ("id,t,x,y,type / 1,0,0,0,1 / 1,1,9,0,1 / 2,0,0,5,2 / 2,1,1,5,2", "numbers (1, 2)"),
        ("id,t,x,y / 1,0,8,50 / 1,1,8.0001,50 / 2,0,9,50 / 2,1,9.0001,50", "--columns lon=x,lat=y"),
    ],
)
def test_doubtful_tracks_get_a_warning(write, text, warning):
    assert warning in read(write(text))[1]
