from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pyproj
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.tracks.reader import read_tracks, read_tracks_by_city

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def run(text, **settings):
        (tmp_path / "t.csv").write_text(text.replace(" / ", "\n"))
        return read_tracks(tmp_path / "t.csv", config={"files": settings})[0]

    return run


def test_recordings_keep_their_ids_apart_and_leave_out_pedestrians_and_cycles(tmp_path):
    agents = ("car", "pedestrian/bicycle", "Bike", "motorcycle", "moped", "Pedestrian")
    rows = [f"{i},{f},{100 * f},{agent},{f},{i}" for i, agent in enumerate(agents) for f in range(3)]
    for day in ("mon", "tue"):
        (tmp_path / day).mkdir()
        (tmp_path / day / "t.csv").write_text(
            "\n".join(["track_id,frame_id,timestamp_ms,agent_type,x,y", *rows])
        )
    (tmp_path / "signs.csv").write_text("name,x,y\nstop,1,2\nyield,3,4")
    with (
        pytest.warns(CsmapWarning, match="unrelated"),
        pytest.warns(CsmapWarning, match="10 track.*--agents"),
    ):
        tracks, georeference = read_tracks(tmp_path)
    assert [track.name for track in tracks] == [f"{day}/t.csv/{i}" for day in ("mon", "tue") for i in (0,)]
    assert georeference is None
    assert tracks[0].times.tolist() == [0, 0.1, 0.2]
    assert len(read_tracks(tmp_path / "mon", config={"files.agents": "all"})[0]) == 6


def test_cases_split_ids_and_units_in_names_are_applied(read):
    tracks = read(
        "case_id,track_id,t (ms),X [ft],Y [cm] / 1,1,0,0,0 / 1,1,500,10,50 / 2,1,0,0,0 / 2,1,500,20,0"
    )
    np.testing.assert_allclose([track.xy[1] for track in tracks], [[3.048, 0.5], [6.096, 0]])
    assert tracks[0].times.tolist() == [0, 0.5]


def test_columns_can_be_named(read):
    text = "Wagen,Zeit,Ost,Nord / a,1,5,6 / a,0,1,2"
    with pytest.raises(CsmapError, match="--columns"):
        read(text)
    assert read(text, columns="id=Wagen,time=Zeit,x=Ost,y=Nord")[0].xy.tolist() == [[1, 2], [5, 6]]


def test_long_silence_splits_a_track_and_shared_times_are_averaged(read):
    first, second = read("id,t,x,y / 1,0,0,0 / 1,1,4,0 / 1,1,5,0 / 1,2,9,0 / 1,900,0,7 / 1,901,5,7")
    assert first.xy[:, 0].tolist() == [0, 4.5, 9]
    assert second.times.tolist() == [900, 901]


def test_doubtful_clocks_and_units_get_warnings(read):
    with pytest.warns(CsmapWarning, match="--time-unit ms"):
        assert read("id,timestamp,x,y / 1,0,0,0 / 1,2000,20,0 / 1,4000,40,0")[0].times.tolist() == [0, 2, 4]
    with pytest.warns(CsmapWarning, match="too coarse"):
        (track,) = read("id,t,x,y / 1,0,0,0 / 1,0,10,0 / 1,1,20,0 / 1,1,30,0")
    assert track.times is None
    assert track.xy[:, 0].tolist() == [0, 10, 20, 30]
    with pytest.warns(CsmapWarning, match="lon=x,lat=y"):
        read("id,t,x,y / 1,0,8.4,49.0 / 1,1,8.4001,49.0")
    (track,) = read("id,t,x,y / 1,0,8.4,49.0 / 1,1,8.4001,49.0", columns="lon=x,lat=y")
    assert track.xy[1, 0] == pytest.approx(7.317, abs=0.01)


def test_vehicles_abreast_with_no_id_are_not_averaged_into_one(read):
    with pytest.warns(CsmapWarning, match="share an id"):
        (track,) = read("t,x,y / 0,0,0 / 0,0,3.5 / 1,9,0 / 1,9,3.5")
    assert set(track.xy[:, 1]) == {0, 3.5}


def test_filled_gaps_are_marked(read):
    (track,) = read("id,t,x,y,interpolated / 1,0,0,0,FALSE / 1,1,5,0,TRUE / 1,2,9,0,0")
    assert track.observed.tolist() == [True, False, True]
    assert read("id,t,x,y,visible / 1,0,0,0,0.7 / 1,1,5,0,0.4", columns="observed=")[0].observed is None


@pytest.mark.parametrize(("lat", "lon"), [(60.2, 24.9), (-16.8, 179.999)])
def test_geographic_tracks_keep_ground_distances_and_lose_null_fixes(read, lat, lon):
    end_lon, end_lat, _ = pyproj.Geod(ellps="WGS84").fwd(lon, lat, 60, 500)
    with pytest.warns(CsmapWarning, match="1 fix"):
        (track,) = read(f"time,lat,lng / 0,{lat},{lon} / 20,0,0 / 40,{end_lat},{end_lon}")
    np.testing.assert_allclose(track.xy[1] - track.xy[0], [500 * np.sin(np.pi / 3), 250], atol=0.1)


def test_input_that_cannot_make_one_map_says_why(read, tmp_path):
    with pytest.raises(CsmapError, match="no usable tracks"):
        read("id,t,x,y / 1,0,0,0")
    with pytest.raises(CsmapError, match="km apart"):
        read("id,t,lat,lon / 1,0,49,8 / 1,1,49,8.001 / 2,0,42,-71 / 2,1,42,-71.001")
    with pytest.raises(CsmapError, match=r"line 2: lat '103.8' is beyond"):
        read("id,t,lat,lon / 1,0,103.8,1.3")
    read("id,t,lat,lon / 1,0,49,8 / 1,9,49,8.001")
    (tmp_path / "m.csv").write_text("id,t,x,y\n1,0,0,0\n1,9,70,0")
    with pytest.raises(CsmapError, match="--origin"):
        read_tracks(tmp_path)
    metric, geographic = read_tracks(tmp_path, origin="49,8")[0]
    np.testing.assert_allclose(metric.xy, geographic.xy, atol=4)


def test_parquet_with_typed_columns(tmp_path):
    moments = [datetime(2024, 5, 1, 12, 0, second, tzinfo=UTC) for second in (2, 1, 0)]
    ids = pa.array(["a"] * 3).dictionary_encode()
    columns = {"Vehicle ID": ids, "time": moments, "x": pa.array([20, None, 0], pa.int32()), "y": ["1.5"] * 3}
    pa.parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    with pytest.warns(CsmapWarning, match="1 row.*blank.*row 2"):
        (track,), _ = read_tracks(tmp_path)
    assert track.xy.tolist() == [[0, 1.5], [20, 1.5]]
    assert track.times.tolist() == [moments[2].timestamp(), moments[0].timestamp()]


def test_gpx_segments_win_over_routes(tmp_path):
    def run(tag, times):
        return "".join(f'<{tag} lat="49.00{i}" lon="8">{time}</{tag}>' for i, time in enumerate(times))

    timed = run("trkpt", ["<time>2024-05-01T14:00:00+02:00</time>", "<time>2024-05-01T12:00:09Z</time>"])
    route = f"<rte>{run('rtept', [''] * 4)}</rte>"
    segments = f"<trk><trkseg>{timed}</trkseg><trkseg>{run('trkpt', [''] * 3)}</trkseg></trk>"
    (tmp_path / "a.gpx").write_text(f'<gpx xmlns="http://www.topografix.com/GPX/1/0">{route}{segments}</gpx>')
    (first, second), georeference = read_tracks(tmp_path, origin=(49, 8))
    assert georeference.geographic
    np.testing.assert_allclose(first.xy, [[0, 0], [0, 111.21]], atol=0.01)
    assert (np.diff(first.times).tolist(), second.times, len(second.xy)) == ([9], None, 3)
    (tmp_path / "a.gpx").write_text(f"<gpx>{route}</gpx>")
    assert len(read_tracks(tmp_path)[0][0].xy) == 4


def test_drive_poses_are_tracks_and_cities_stay_apart(scene, make_scene):
    scene.drive_file()
    make_scene("b", "singapore").drive_file()
    with pytest.raises(CsmapError, match=r"boston-seaport, singapore.*--city"):
        read_tracks(scene.folder)
    (track,), _ = read_tracks(scene.folder, config={"files.city": "boston-seaport"})
    np.testing.assert_allclose(track.xy, scene.positions[:, :2])


def test_real_tracks(shared):
    data = shared / "data"
    with pytest.warns(CsmapWarning, match="16 track.*other road users"):
        assert len(read_tracks(data / "junctions" / "karlsruhe-k733")[0]) == 190
    buses, georeference = read_tracks(data / "gps" / "liverpool_bus.csv")
    assert (
        sum(len(track.xy) for track in buses)
        == len((data / "gps" / "liverpool_bus.csv").read_text().splitlines()) - 1
    )
    np.testing.assert_allclose(georeference.to_lonlat(buses[0].xy[0]), [-2.925173, 53.44451])
    (trace,), georeference = read_tracks(data / "gps" / "leipzig.gpx")
    np.testing.assert_allclose(georeference.to_lonlat(trace.xy[0]), [12.338217, 51.377719])

    scenarios = data / "av2" / "motion_forecasting"
    rows = [
        row
        for path in scenarios.glob("*/*.parquet")
        for row in pa.parquet.ParquetFile(path).read().to_pylist()
    ]
    motor = [row for row in rows if row["object_type"] in ("vehicle", "bus")]
    with pytest.warns(CsmapWarning, match="other road users"):
        cities, _ = read_tracks_by_city(scenarios)
    assert set(cities) == {row["city"] for row in rows}
    assert sum(len(track.xy) for tracks in cities.values() for track in tracks) == len(motor)
    assert all(track.observed is None and track.times[-1] <= 10.9 for track in cities["miami"])
