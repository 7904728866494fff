"""One trip in each format of position log gives the same track, and the same poses."""

import functools
import json
import operator
from datetime import UTC, datetime

import numpy as np
import pytest
import shapely

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives.reader import read_located_drives
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.tracks.reader import read_tracks

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*read as", "ignore:.*has no headings")

ORIGIN = (-33.9, -70.6)
START = datetime(2024, 2, 28, 23, 59, 57, tzinfo=UTC).timestamp()  # The trip runs past midnight.
SECONDS = START + np.arange(8.0)
YAW = 0.5
XY = np.outer(np.arange(8) * 6 + np.arange(8) ** 2 / 4, [np.cos(YAW), np.sin(YAW)])
LONLAT = Georeference.from_origin(*ORIGIN).to_lonlat(XY)
BEARING, QZ, QW = 90 - np.degrees(YAW), np.sin(YAW / 2), np.cos(YAW / 2)
FIXES = list(zip(SECONDS, *XY.T, *LONLAT.T, strict=True))


def lines(head, row, tail=""):
    return head + "".join(row(*fix) + "\n" for fix in FIXES) + tail


def date(seconds, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(seconds, UTC).strftime(form)


def sentences(t, x, y, lon, lat):
    clock, day = date(t, "%H%M%S.00 %d%m%y").split()
    place = f"{-lat // 1:02.0f}{-lat % 1 * 60:09.6f},S,{-lon // 1:03.0f}{-lon % 1 * 60:09.6f},W"
    bodies = [
        f"GNGGA,{clock},{place},1,9,0.8,500,M,30,M,,",
        "GPGSV,1,1,01,07,40,083,46",
        f"GNRMC,{clock},A,{place},12,{BEARING},{day},,,A",
        f"GNGST,{clock},1,3,3,0,3,3,5",
    ]
    return "\n".join(f"${body}*{functools.reduce(operator.xor, body.encode()):02X}" for body in bodies)


def collection(*features):
    features = [{"properties": p, "geometry": {"type": kind, "coordinates": c}} for p, kind, c in features]
    return json.dumps({"type": "FeatureCollection", "features": features})


POSE_FIELDS = [f"position.{a}" for a in "xy"] + [f"orientation.{a}" for a in "xyzw"]
POSE_LOGS = {
    "tum.txt": lines("", lambda t, x, y, *_: f"{t}\t{x} {y} 1.5  0 0 {QZ} {QW}"),
    "trip.nmea": lines("$GPRMC,235950.00,V,,,,,,,280224,,,N\n", sentences),
    "odom.csv": lines(
        "%time,field.header.stamp,field.twist.twist.linear.x,field.pose.covariance0,field.pose.covariance7,"
        + ",".join(f"field.pose.pose.{name}" for name in POSE_FIELDS)
        + "\n",
        lambda t, x, y, *_: f"{(t + 0.3) * 1e9:.0f},{t * 1e9:.0f},7,9,9,{x},{y},0,0,{QZ},{QW}",
    ),
    "gnss_log.txt": lines(
        "# Raw,utcTimeMillis,TimeNanos,Svid\n#\n"
        "# Fix,Provider,LatitudeDegrees,LongitudeDegrees,AccuracyMeters,BearingDegrees,UnixTimeMillis\n",
        lambda t, x, y, lon, lat: (
            f"Raw,1,6e10,7\nFix,NLP,{lat + 0.001},{lon},90,0,{t * 1e3 + 9:.0f}\n"
            f"Fix,GPS,{lat},{lon},3,{BEARING},{t * 1e3:.0f}"
        ),
    ),
    "fcd.xml": lines(
        "<fcd-export>",
        lambda t, x, y, *_: (
            f'<timestep time="{t}"><vehicle id="a" x="{x}" y="{y}" angle="{BEARING}"/></timestep>'
        ),
        "</fcd-export>",
    ),
    "trip.gpx": lines(
        '<gpx xmlns="g"><trk><trkseg>',
        lambda t, x, y, lon, lat: f'<trkpt lat="{lat}" lon="{lon}"><time>{date(t)}</time></trkpt>',
        "</trkseg></trk></gpx>",
    ),
    "trip.kml": lines(
        '<kml xmlns="k" xmlns:gx="g"><Placemark><gx:Track>',
        lambda t, x, y, lon, lat: f"<when>{date(t)}</when><gx:coord>{lon} {lat} 500</gx:coord>",
        "</gx:Track></Placemark></kml>",
    ),
    "trip.tcx": lines(
        "<TrainingCenterDatabase><Track>",
        lambda t, x, y, lon, lat: (
            f"<Trackpoint><Time>{date(t)}</Time><Position><LatitudeDegrees>{lat}</LatitudeDegrees>"
            f"<LongitudeDegrees>{lon}</LongitudeDegrees></Position></Trackpoint>"
        ),
        "</Track></TrainingCenterDatabase>",
    ),
    "rtklib.pos": lines(
        "% program : RTKLIB\n%\n%  UTC   latitude(deg) longitude(deg)  height(m)   Q  ns  sdn(m)  sde(m)\n",
        lambda t, x, y, lon, lat: f"{date(t, '%Y/%m/%d %H:%M:%S.000')}  {lat}  {lon}  500.1  5  9  3.0  3.0",
    ),
    "fixes.jsonl": lines(
        "", lambda t, x, y, lon, lat: json.dumps({"t": t, "gps": {"lat": lat, "lon": lon}, "accuracy": 3})
    ),
    "points.geojson": collection(
        *(({"time": t, "course": BEARING, "accuracy": 3}, "Point", [lon, lat]) for t, _, _, lon, lat in FIXES)
    ),
}
TRACK_LOGS = POSE_LOGS | {
    "fixes.json": json.dumps([{"timestamp": date(t), "x": x, "y": y} for t, x, y, *_ in FIXES]),
    "trip.plt": lines(
        "Geolife trajectory\n" + "0\n" * 5,
        lambda t, x, y, lon, lat: f"{lat},{lon},0,492,0,{date(t, '%Y-%m-%d,%H:%M:%S')}",
    ),
    "hemispheres.csv": lines("t,lat,N/S,lon,E/W\n", lambda t, x, y, lon, lat: f"{t},{-lat},S,{-lon},W"),
    "xyt.txt": lines("", lambda t, x, y, *_: f"{x} {y} {t}"),
    "txy.txt": lines("", lambda t, x, y, *_: f"{t};{x};{y}".replace(".", ",")),
    "line.geojson": collection(({"coordTimes": SECONDS.tolist(), "time": 5}, "LineString", LONLAT.tolist())),
}


@pytest.mark.parametrize("name", TRACK_LOGS)
def test_as_tracks(tmp_path, name):
    (tmp_path / name).write_text(TRACK_LOGS[name])
    for inputs in (tmp_path, tmp_path / name):
        (track,), _ = read_tracks(inputs, origin=ORIGIN)
        np.testing.assert_allclose(track.xy, XY, atol=0.005)
        np.testing.assert_allclose(track.times, SECONDS, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", POSE_LOGS)
def test_as_poses(tmp_path, scene, name):
    (tmp_path / name).write_text(POSE_LOGS[name])
    frames = scene.drive_file([{"time": time, "detections": []} for time in SECONDS])
    (drive,), _ = read_located_drives(frames, poses=tmp_path / name, origin=ORIGIN)
    np.testing.assert_allclose(drive.poses, np.column_stack([XY, np.full(8, YAW)]), atol=0.005)
    has_accuracy = not name.endswith(("tum.txt", "xml", "gpx", "kml", "tcx"))
    # An accuracy is the radius that holds 68% of the fixes.
    sigma = 3 / np.sqrt(-2 * np.log(0.32)) if "accuracy" in POSE_LOGS[name].lower() else 3
    assert np.allclose(drive.sigmas, sigma, atol=0.01) if has_accuracy else drive.sigmas is None


def test_kitti_poses_lie_in_the_cameras_x_and_z(tmp_path):
    (tmp_path / "00.txt").write_text(lines("", lambda t, x, y, *_: f"1 0 0 {x} 0 1 0 -1.6 0 0 1 {y}"))
    with pytest.warns(CsmapWarning, match="no time"):
        np.testing.assert_allclose(read_tracks(tmp_path / "00.txt")[0][0].xy, XY)


def test_nmea_without_dates_passes_midnight_and_drops_bad_checksums(tmp_path):
    text = "".join(line for line in POSE_LOGS["trip.nmea"].splitlines(True) if "GGA" in line)
    (tmp_path / "a.log").write_text(text.replace(",S,", ",N,", 1))
    with pytest.warns(CsmapWarning, match="1 damaged NMEA"):
        (track,), _ = read_tracks(tmp_path, origin=ORIGIN)
    assert track.times.tolist() == list(range(86_398, 86_405))


def test_nmea_from_a_receiver_that_sends_only_gll(tmp_path):
    (tmp_path / "a.nmea").write_text(
        "$GPGLL,5000.00,N,00800.0,E,120000,A\n$GPGLL,5000.06,N,00800.0,E,120009,A"
    )
    (track,), _ = read_tracks(tmp_path)
    np.testing.assert_allclose([*track.xy[1], *track.times], [0, 111.23, 43_200, 43_209], atol=0.01)


def test_columns_with_no_header_are_not_guessed_when_two_could_be_the_clock(tmp_path):
    (tmp_path / "t.txt").write_text("".join(f"{5 * i} 3 {i}\n" for i in range(9)))
    with pytest.raises(CsmapError, match=r"3 columns with no header.*--columns x=1,y=2,time=3"):
        read_tracks(tmp_path / "t.txt")
    (track,), _ = read_tracks(tmp_path / "t.txt", config={"files.columns": "x=1,y=2,time=3"})
    assert (track.xy[-1].tolist(), track.times[-1]) == ([40, 3], 8)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_uneven_times_are_told_from_a_rising_x_by_their_decimals(tmp_path, order):
    seconds = 49_039 + np.array([0, 3, 3, 9, 11, 12, 20, 23, 24, 30])
    rows = np.column_stack([483_389.3 + 8.1 * seconds, 4_207_889.6 + 2.7 * seconds, seconds])
    np.savetxt(tmp_path / "trip_1.txt", rows[:, order], "%.1f")
    (tmp_path / "trip_2.txt").write_text("1 2 3\n")
    with pytest.warns(CsmapWarning, match=r"passed over 1 .*trip_2"):
        (track,), _ = read_tracks(tmp_path)
    np.testing.assert_allclose([*track.xy[-1], track.times[-1]], rows[-1])


def test_a_table_that_quotes_nmea_is_read_by_its_columns(tmp_path):
    raw = '"$GPGLL,5000.00,N,00800.0,E,120000,A"'
    (tmp_path / "t.csv").write_text(
        lines("t,lat,lon,raw\n", lambda t, x, y, lon, lat: f"{t},{lat},{lon},{raw}")
    )
    np.testing.assert_allclose(read_tracks(tmp_path, origin=ORIGIN)[0][0].xy, XY, atol=1e-6)


def test_a_kml_line_has_no_times(tmp_path):
    text = " ".join(f"{lon}, {lat},0" for lon, lat in LONLAT)
    (tmp_path / "a.kml").write_text(f"<kml><LineString><coordinates>{text}</coordinates></LineString></kml>")
    (track,), _ = read_tracks(tmp_path / "a.kml", origin=ORIGIN)
    assert track.times is None
    np.testing.assert_allclose(track.xy, XY, atol=1e-6)


def test_maps_are_not_taken_for_tracks(tmp_path):
    (tmp_path / "tum.txt").write_text(POSE_LOGS["tum.txt"])
    for name, properties in (("truth", {"class": "centerline", "track_id": 1}), ("roads", {"date": "2020"})):
        (tmp_path / f"{name}.geojson").write_text(collection((properties, "LineString", XY.tolist())))
    assert len(read_tracks(tmp_path)[0]) == 1
    with pytest.raises(CsmapError, match="is a map, not tracks"):
        read_tracks(tmp_path / "truth.geojson")
    np.testing.assert_allclose(read_tracks(tmp_path / "roads.geojson")[0][0].xy, XY)


def test_a_geopackage_of_points_in_any_system(tmp_path):
    raw = pytest.importorskip("pyogrio.raw", reason="needs the gis extra")
    points = shapely.to_wkb(shapely.points(Georeference("EPSG:3857").from_lonlat(LONLAT)))
    columns = [np.ones(8, int), SECONDS.astype("datetime64[s]")]
    raw.write(
        str(tmp_path / "t.gpkg"),
        points,
        columns,
        ["trajectory_id", "t"],
        geometry_type="Point",
        crs="EPSG:3857",
    )
    (track,), _ = read_tracks(tmp_path, origin=ORIGIN)
    np.testing.assert_allclose(track.xy, XY, atol=1e-6)
    np.testing.assert_array_equal(track.times, SECONDS)
    (tmp_path / "t.gpkg").write_bytes((tmp_path / "t.gpkg").read_bytes()[:5000])
    with pytest.raises(CsmapError, match="unreadable GeoPackage"):
        read_tracks(tmp_path / "t.gpkg")


def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "tum.txt").write_text(POSE_LOGS["tum.txt"].replace("\t0.0 ", "\t#DIV/0! ", 1))
    with pytest.raises(CsmapError, match="line 1: x '#DIV/0!' is not a number"):
        read_tracks(tmp_path / "tum.txt")


def test_first_rows_with_typographic_minus_signs_are_not_taken_for_titles(tmp_path):
    rows = [f"{START + i} {3 * i - 5} {i * i - 2}".replace("-", "\u2212") for i in range(9)]
    (tmp_path / "t.txt").write_text("\n".join(rows), "utf-8")
    assert read_tracks(tmp_path)[0][0].xy[0].tolist() == [-5, -2]
