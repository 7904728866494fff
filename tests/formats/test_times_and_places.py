"""Clocks, zones, heights and Earth-centred positions are read as the right instant and place, or refused."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyproj
import pytest

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.reader import read_drives, read_located_drives
from csmap_jax.formats.parsing import times
from csmap_jax.formats.tracks.reader import read_tracks

pytestmark = pytest.mark.filterwarnings("ignore::csmap_jax.errors.CsmapWarning")

NOON = datetime(2024, 2, 5, 12, tzinfo=UTC).timestamp()
WEEK, TOW = 2300, 129_618  # that instant in GPS time
LAT, LON, HEIGHTS = -0.5, -8 - np.arange(8) / 8192, 100.0 + np.arange(8)
ECEF = np.transpose(pyproj.Transformer.from_crs(4979, 4978).transform([LAT] * 8, LON, HEIGHTS))


@pytest.mark.parametrize(
    "text",
    ["12:00 UTC", "13:00 CET", "14:00:00 CEST", "04:00 PST", "14:00 GMT+2", "07:00:00 UTC-05:00",
     "12:00:18 GPST", "17:30:00.000+05:30", "4:00:00 AM PST", "13:00:00 +0100 CET",
     "13:00:00 GMT+0100 (Central European Time)"],
)  # fmt: skip
def test_zones(text):
    for date, order in (("2024-02-05", "day-first"), ("05.02.2024", "auto"), ("02/05/24", "month-first")):
        assert times.from_dates([f"{date} {text}"], order, str) == [NOON]


@pytest.mark.parametrize("zone", ["CST", "IST", "BST", "XYZ"])
def test_a_zone_with_no_single_meaning_is_refused(zone):
    with pytest.raises(CsmapError, match=f"zone '{zone}': write its offset"):
        times.from_dates([f"2024-02-05 12:00 {zone}"], "auto", str)


@pytest.mark.parametrize(("day", "ahead"), [("2005-12-31", 13), ("2016-12-31", 17), ("2017-01-01", 18)])
def test_gps_time_gains_with_each_leap_second(day, ahead):
    utc, gps = times.from_dates([f"{day} 12:00", f"{day} 12:00 GPST"], "auto", str)
    assert utc - gps == ahead


def degrees(i):
    return f"{LAT} {LON[i]} {HEIGHTS[i]}"


def solution(clock, stamp, names="latitude(deg) longitude(deg) height(m)", place=degrees):
    return f"% program : RTKLIB\n%  {clock}  {names}  Q  ns", lambda i: f"{stamp(i)}  {place(i)}  1  12"


def in_week(i):
    return f"{WEEK} {TOW + i}.000"


def table(names, stamp):
    return f"{names},lat,lon,alt", lambda i: f"{stamp(i)},{LAT},{LON[i]},{HEIGHTS[i]}"


LOGS = {
    "GPST date": solution("GPST", lambda i: f"2024/02/05 12:00:{18 + i}.000"),
    "JST date": solution("JST", lambda i: f"2024/02/05 21:00:0{i}.000"),
    "GPST week": solution("GPST", in_week),
    "UTC week": solution("UTC", lambda i: in_week(i - 18)),
    "ECEF": solution("GPST", in_week, "x-ecef(m) y-ecef(m) z-ecef(m)", lambda i: " ".join(map(str, ECEF[i]))),
    "minutes": solution(
        "GPST", in_week, "latitude(d'\") longitude(d'\") height(m)",
        lambda i: f"-0 30 00.0  -8 00 {3600 * i / 8192}  {HEIGHTS[i]}",
    ),
    "week column": table("GPS TOW (s),GPS Week", lambda i: f"{TOW + i},{WEEK}"),
    "milliseconds": table("iTOW,week", lambda i: f"{1000 * (TOW + i)},{WEEK}"),
    "since 1980": table("gps_time", lambda i: WEEK * 604_800 + TOW + i),
    "Unix time called GPS": table("gps_time", lambda i: NOON + i),
    "week of the year": table("time,week", lambda i: f"{NOON + i},6"),
    "ECEF table": ("time,x,y,z", lambda i: ",".join(map(str, [NOON + i, *ECEF[i]]))),
    "feet": ("t,lat,lon,Elevation [ft]", lambda i: f"{NOON + i},{LAT},{LON[i]},{HEIGHTS[i] / 0.3048}"),
}  # fmt: skip


@pytest.mark.parametrize("form", LOGS)
def test_survey_logs_give_utc_degrees_and_heights(tmp_path, form):
    header, row = LOGS[form]
    (tmp_path / "log.pos").write_text("\n".join([header, *map(row, range(8))]))
    (track,), place = read_tracks(tmp_path)
    np.testing.assert_allclose(place.to_lonlat(track.xy), np.c_[LON, [LAT] * 8], rtol=0, atol=1e-8)
    np.testing.assert_allclose([track.times - NOON, track.heights], [range(8), HEIGHTS], atol=1e-3)


def test_frames_in_utc_meet_poses_in_gps_time_with_their_heights(scene):
    header, row = LOGS["GPST date"]
    (scene.folder / "log.pos").write_text("\n".join([header, *map(row, range(8))]))
    frames = scene.drive_file([{"time": NOON + 2.5, "detections": []}])
    (drive,), place = read_located_drives(frames, poses=scene.folder / "log.pos")
    np.testing.assert_allclose(place.to_lonlat(drive.poses[0, :2]), [LON[2:4].mean(), LAT], rtol=0, atol=1e-8)
    assert drive.heights == [102.5]


def test_poses_of_data_sets_have_heights_unless_all_are_zero(scene):
    assert read_drives(scene.maptr(), poses=scene.nuscenes())[0].heights is None
    assert read_drives(scene.hdmapnet(), poses=scene.nuscenes())[0].heights is None
    scene.positions[:, 2] = 30 + np.arange(5)
    for results, poses in ((scene.submission(av2=True), scene.av2()), (scene.hdmapnet(), scene.nuscenes())):
        np.testing.assert_allclose(read_drives(results, poses=poses)[0].heights, scene.positions[:, 2])


@pytest.mark.parametrize(
    ("text", "heights"),
    [
        ("t,x,y,z / 0,0,0,5 / 1,9,0,", [5, np.nan]),
        ("t,x [ft],y [ft],z / 0,0,0,10 / 1,9,0,20", [3.048, 6.096]),
        ("t,lat,lon,height / 0,50,8,5 / 9,50.001,8,6", [5, 6]),
        ("t,x,y,length,width,height / 0,0,0,4,2,1.5 / 1,9,0,4,2,1.5", None),
        ('<gpx><rte><rtept lat="50" lon="8"><ele>5</ele></rtept><rtept lat="50.001" lon="8"/></rte></gpx>',
         [5, np.nan]),
        ("<kml><LineString><coordinates>8,50,5 8,50.001,6</coordinates></LineString></kml>", [5, 6]),
        ("<kml><LineString><coordinates>8,50,0 8,50.001,0</coordinates></LineString></kml>", None),
        ('{"type": "LineString", "coordinates": [[8, 50, 5], [8, 50.001, 6]]}', [5, 6]),
        ("$GPGGA,120000,5000.0,N,00800.0,E,1,9,1,5,M,47,M,, / $GPGGA,120009,5000.1,N,00800.0,E,1,9,1,6",
         [5, 6]),
    ],
)  # fmt: skip
def test_tracks_have_heights(tmp_path, text, heights):
    (tmp_path / "t").write_text(text.replace(" / ", "\n"))
    np.testing.assert_equal(read_tracks(tmp_path / "t")[0][0].heights, heights)


@pytest.mark.parametrize(
    ("written", "heights"),
    [
        *(([52, mark, 53], [52, np.nan, 53]) for mark in (-9999, -999.9, -32768, 9999, 65535, 3.4e38, -1, 0)),
        ([-9999] * 3, None),
        *((real, real) for real in ([998, 999, 1000], [1, 0, -1], [0, 0, 0], [-430, -429, -428])),
    ],
)
def test_placeholders_are_not_heights(scene, written, heights):
    columns = {"time": [0, 1, 2], "x": [0, 9, 18], "y": [0] * 3, "yaw": [0] * 3, "z": written}
    frames = [{"time": time, "detections": []} for time in range(3)]
    (looked_up,) = read_drives(scene.drive_file(frames), poses=scene.csv(**columns))
    for frame, z in zip(frames, written, strict=True):
        frame["pose"] = {"x": 9 * frame["time"], "y": 0, "yaw": 0, "z": z}
    for found in (looked_up, *read_drives(scene.drive_file(frames)), *read_tracks(scene.csv(**columns))[0]):
        np.testing.assert_equal(found.heights, heights)


def test_placeholders_in_other_units_and_in_detections(scene):
    table = scene.csv(t=[0, 1], x=[0, 9], y=[0, 0], alt_ft=[-777, 100])
    np.testing.assert_allclose(read_tracks(table)[0][0].heights, [np.nan, 30.48])
    line = {"class": "divider", "points": [[0, 1, -9999], [9, 1, 0.5]]}
    (drive,) = read_drives(scene.drive_file([{"pose": {"x": 0, "y": 0, "yaw": 0}, "detections": [line]}]))
    np.testing.assert_equal(drive.point_heights, [np.nan, 0.5])


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("sec,nanosec", ()),
        ("stamp_sec,stamp_nanosec", ()),
        ("/odom/header/stamp/sec,/odom/header/stamp/nanosec", ()),
        ("header.stamp.secs,header.stamp.nsecs", ()),
        ("a,b", "time=a,nanosec=b"),
    ],
)
def test_ros_times_in_seconds_and_nanoseconds(tmp_path, names, columns):
    rows = [f"{NOON + i // 4:.0f},{i % 4 * 250_000_000},{3 * i},0" for i in range(6)]
    (tmp_path / "t.csv").write_text("\n".join([f"{names},x,y", *rows[::-1]]))
    (track,), _ = read_tracks(tmp_path, config={"files.columns": columns})
    np.testing.assert_allclose([track.times - NOON, track.xy[:, 0]], np.outer([0.25, 3], range(6)))


@pytest.mark.parametrize("name", ["observed", "interpolated"])
def test_minus_one_is_not_an_observation(tmp_path, name):
    (tmp_path / "t.csv").write_text(f"t,x,y,{name}\n0,0,0,-1\n1,5,0,-1.0\n2,9,0,")
    assert read_tracks(tmp_path)[0][0].observed.tolist() == [False, False, True]


@pytest.mark.parametrize(
    "text",
    [
        "t,lat,lon\n0,95,8\n1,95,8.001",
        '<gpx><rte><rtept lat="95" lon="8"/><rtept lat="95" lon="8.001"/></rte></gpx>',
        "$GPGLL,9500.00,N,00800.0,E,120000,A\n$GPGLL,9500.06,N,00800.0,E,120009,A",
        '{"type": "LineString", "coordinates": [[8, 95], [8.001, 95]]}',
        json.dumps({"pose": {"lat": 95, "lon": 8, "yaw": 0}, "detections": [{"points": []}]}),
    ],
)
def test_a_latitude_of_95_is_refused(tmp_path, text):
    (tmp_path / "t").write_text(text)
    with pytest.raises(CsmapError, match=r"lat '?95|look like latitude"):
        read_tracks(tmp_path / "t")


def test_the_manual_states_the_limits_that_are_enforced():
    page = (Path(__file__).parents[2] / "docs" / "your-data.md").read_text().partition("## Limits")[2]
    stated = {row[1]: int(row[2].replace(",", "")) for row in re.finditer(r"\| ([^|\n]+) \| ([\d,]+)", page)}
    assert stated["Points in a detection"] == limits.CURVE_POINTS
    assert stated["Length of a detection"] * 1000 == limits.CURVE_METRES
    assert stated["A detector's range"] == limits.RANGE_METRES
    assert stated["Coordinates"] * 1000 == limits.WORLD_METRES
    assert stated["One frame of JSON"] << 20 == limits.FRAME_BYTES
    assert stated["A file, unpacked"] << 30 == limits.FILE_BYTES
