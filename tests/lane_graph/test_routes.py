import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.cli.main import main
from csmap_jax.config import load_settings
from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.evaluation.lane_metrics import lane_metrics
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.geometry.polyline import length, resample
from csmap_jax.lane_graph.tracks_only import find_centerlines
from csmap_jax.records import MapLine, Track, VectorMap

pytestmark = pytest.mark.filterwarnings("ignore::csmap_jax.errors.CsmapWarning")
ROI = (-30, -30, 30, 30)
STRAIGHT = [(-45, 0), (45, 0)]
BESIDE = [(-45, 3.2), (45, 3.2)]
RIGHT = [(-45, 0), (-8, 0), (-2.3, -2.3), (0, -8), (0, -45)]


def drive(corners, count, seed=0):
    rng = np.random.default_rng(seed)
    path = resample(np.array(corners, float), 0.8)
    places = [path + rng.normal(0, 0.25, 2) + rng.normal(0, 0.04, path.shape) for _ in range(count)]
    return [Track(str(number), xy, 0.1 * np.arange(len(xy))) for number, xy in enumerate(places)]


def find(tracks, roi=ROI, config=None):
    return find_centerlines(tracks, load_settings(config), roi)


def summary(result):
    return sorted((line.properties["manoeuvre"], line.properties["support"]) for line in result.lines)


def test_a_rare_turn_and_a_shallow_fork_survive_beside_a_busy_straight():
    fork = [(-45, 0), (5, 0), (45, 17)]
    result = find(drive(STRAIGHT, 200) + drive(RIGHT, 2) + drive(fork, 3))
    assert summary(result) == [("right", 2), ("straight", 3), ("straight", 200)]
    assert len({tuple(line.points[0].round(6)) for line in result.lines}) == 1


def test_a_second_turning_lane_is_a_route_though_the_first_is_busier():
    angles = np.linspace(0, np.pi / 2, 12)
    bend = np.c_[np.sin(angles), -np.cos(angles)]
    inner, outer = (
        [(-45, 12 - radius), *(radius * bend + (-12, 12)), (radius - 12, 45)] for radius in (12, 15.5)
    )
    through = drive([(-45, -3.5), (45, -3.5)], 20) + drive([(-7, 45), (-7, -45)], 20)
    result = find(drive(inner, 20) + drive(outer, 5) + through)
    assert [name for name, _ in summary(result)] == ["left", "left", "straight", "straight"]


def test_faults_make_no_lanes():
    def jumped(track, span):
        xy = track.xy.copy()
        xy[span] += [0, 9]
        return replace(track, xy=xy)

    rng = np.random.default_rng(0)
    faults = [
        *drive([(-45, 0), (-10, 0), (10, 3.2), (45, 3.2)], 10),  # lane changes
        *drive([(-45, 0), (-5, 0)], 15),  # fragments
        *drive([(10, 0), (-10, 0)], 5),  # reversing
        *drive([(-45, 0), (5, 0), (-3, 0), (45, 0)], 5),
        *(Track("parked", rng.normal((5, -6), 0.6, (400, 2))) for _ in range(5)),
        *(jumped(track, slice(50, 52)) for track in drive(STRAIGHT, 5)),
        *(jumped(track, slice(30, 80)) for track in drive(STRAIGHT, 5)),
        *(jumped(track, slice(50, None)) for track in drive(STRAIGHT, 5)),
        Track("empty", np.zeros((0, 2))),
        Track("lost", np.full((20, 2), np.nan)),
    ]
    with pytest.warns(CsmapWarning, match="skipped 7 of"):
        result = find(drive(STRAIGHT, 30) + drive(BESIDE, 25) + faults)
    assert len(result.lines) == 2
    for line, y in zip(result.lines, (0, 3.2), strict=True):
        assert line.points[[0, -1], 0] == pytest.approx([-30, 30], abs=0.01)
        assert np.abs(line.points[:, 1] - y).max() < 0.2
    assert result.lines[0].properties["support"] >= 50


def test_a_parked_car_whose_track_drifts_makes_no_lane_even_among_few_tracks():
    assert summary(find(drive(STRAIGHT, 3) + drive([(0, -7), (12, -9)], 1), None)) == [("straight", 3)]


def test_tracks_that_stop_short_do_not_shorten_a_route_that_another_completes():
    short = drive([(-45, 0), (-15, 0), (-5, -3), (10, -3), (15, -1.8)], 2)
    with pytest.warns(CsmapWarning, match="that swerve from a lane and rejoin it"):
        (line,) = find(short + drive([(-45, 0), (-15, 0), (-5, 1), (15, 0.3), (45, 3)], 1)).lines
    assert line.points[-1, 0] == pytest.approx(30, abs=0.01)


@pytest.mark.parametrize("onward", [[], [(15, 0), (45, 0)]], ids=["ends there", "rejoins"])
def test_a_short_bay_that_several_vehicles_use_is_a_route(onward):
    bay = drive([(-45, 0), (-20, 0), (-12, -3.5), (8, -3.5), *onward], 5)
    lines = find(drive(STRAIGHT, 20) + bay).lines
    assert sorted(line.points[:, 1].min() for line in lines) == pytest.approx([-3.5, 0], abs=0.4)


def test_fragments_are_joined_where_no_track_is_whole():
    path = resample(np.array(RIGHT, float), 1.0)
    pieces = [track for start in range(0, 60, 10) for track in drive(path[start : start + 35], 2, start)]
    (line,) = find(pieces).lines
    assert (
        shapely.LineString(line.points).hausdorff_distance(
            shapely.clip_by_rect(shapely.LineString(path), *ROI)
        )
        < 0.7
    )


@pytest.mark.parametrize(("every", "noise"), [(1, 0.8), (10, 0.5)])
def test_noisy_or_sparse_fixes_still_give_the_lanes(every, noise):
    rng = np.random.default_rng(0)
    tracks = [
        Track(track.name, (track.xy + rng.normal(0, noise, track.xy.shape))[::every], track.times[::every])
        for track in drive(STRAIGHT, 12) + drive(RIGHT, 6)
    ]
    assert summary(find(tracks)) == [("right", 6), ("straight", 12)]


def test_a_long_road_is_one_route_up_to_the_border_of_the_region():
    (line,) = find(drive([(-300, 0), (300, 0)], 4), (-250, -1000, 250, 1000)).lines
    assert line.points[[0, -1], 0] == pytest.approx([-250, 250])


@pytest.mark.parametrize("square", [170, 1500])
def test_a_lane_runs_as_far_as_any_vehicle_drove_it_wherever_squares_fall(square):
    tracks = drive([(0, 0), (300, 0)], 12) + drive([(0, 0), (2000, 0)], 1)
    (line,) = find(tracks, None, {"lanes.square_size": square}).lines
    assert line.points[[0, -1], 0] == pytest.approx([0, 2000], abs=3)


@pytest.mark.slow
def test_one_real_drive_is_mapped_whole(shared):
    path = shared / "data/gps/leipzig.gpx"
    steps = np.concatenate([np.hypot(*np.diff(track.xy, axis=0).T) for track in read_tracks(path)[0]])
    assert sum(length(line.points) for line in csmap_jax.lanes(path).lines) > 0.85 * steps[steps < 50].sum()


def test_a_road_through_several_squares_stays_connected(tmp_path, monkeypatch, capsys):
    tracks = drive([(-500, 30), (500, 30)], 4) + drive([(500, 36), (-500, 36)], 5)
    for track in range(len(tracks)):
        rows = (f"{track},{0.1 * n:.1f},{x},{y}" for n, (x, y) in enumerate(tracks[track].xy))
        (tmp_path / f"{track}.csv").write_text("\n".join(["id,time,x,y", *rows]))
    monkeypatch.setattr("csmap_jax.formats.drives.batches.BATCH_BYTES", 100_000)
    result = csmap_jax.lanes(tmp_path, tmp_path / "out", config={"lanes.square_size": 300}, progress=True)
    assert "square" in capsys.readouterr().err
    for support, y in ((4, 30), (5, 36)):
        lines = [line for line in result.lines if abs(line.points[:, 1] - y).max() < 0.5]
        assert {line.drives for line in lines} == {support}
        assert sum(shapely.LineString(line.points).length for line in lines) == pytest.approx(1000, abs=5)
        assert sorted(len(line.properties["successors"]) for line in lines) == [0] + [1] * (len(lines) - 1)


def test_written_routes_name_their_successors_by_id(tmp_path):
    turns = [drive([(-45, 0), (x - 8, 0), (x - 2.3, -2.3), (x, -8), (x, -45)], 3) for x in (0, 200)]
    csmap_jax.lanes([*drive([(-45, 0), (245, 0)], 3), *turns[0], *turns[1]], tmp_path)
    features = json.loads((tmp_path / "centerlines.geojson").read_text())["features"]
    starts = {route["properties"]["id"]: route["geometry"]["coordinates"][0] for route in features}
    joints = [
        (x["geometry"]["coordinates"][-1], starts[n]) for x in features for n in x["properties"]["successors"]
    ]
    assert len(joints) == 2 and all(end == start for end, start in joints)


def test_a_busy_route_is_sampled_and_a_rare_one_beside_it_is_kept():
    tracks = drive(STRAIGHT, 450) + drive(RIGHT, 40, seed=1)
    (turn, rare), (ahead, busy) = summary(find(tracks))
    assert (turn, rare, ahead) == ("right", 40, "straight")
    assert busy == pytest.approx(450, rel=0.25)


def test_order_and_utm_coordinates_change_nothing():
    tracks, shift = drive(STRAIGHT, 20) + drive(RIGHT, 10), np.array([456_000.0, 5_430_000.0])
    moved = find([replace(track, xy=track.xy + shift) for track in tracks[::-1]], np.tile(shift, 2) + ROI)
    for a, b in zip(find(tracks).lines, moved.lines, strict=True):
        assert shapely.LineString(a.points).hausdorff_distance(shapely.LineString(b.points - shift)) < 0.02


def test_a_line_beyond_the_curvature_limit_is_marked():
    tracks = drive([(-45, 0), (0, 0), (0, -45)], 5)
    (raw,) = find(tracks, config={"lanes.refinement.backend": "none"}).lines
    (refined,) = find(tracks).lines
    assert not raw.properties["feasible"] and refined.properties["feasible"]
    a, b, c = refined.points[:-2], refined.points[1:-1], refined.points[2:]
    areas = shapely.area(shapely.polygons(np.stack([a, b, c], axis=1)))
    assert (4 * areas / np.linalg.norm([a - b, b - c, a - c], axis=-1).prod(0)).max() <= np.tan(0.6) / 2.7


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["crossroads", "roundabout"])
def test_simulated_junctions_score_at_least_90_and_no_less_than_the_baselines(kind):
    junction = generate_junction(0, kind)
    tracks = simulate_tracks(junction, 0, 250, turn_spread=1.5, lane_change_share=0.2)
    results = [
        find(tracks, junction.areas["roi"][0], {"lanes.method": m}) for m in ("medoids", "kmeans", "flowmap")
    ]
    ours, *baselines = (lane_metrics(result, junction)["all"]["2m"]["f1"] for result in results)
    assert ours >= max(90, *baselines) and min(baselines) > 60


@pytest.mark.slow
def test_a_district_is_split_and_joined_again():
    town = generate_town(0, 240.0)
    result = find(simulate_tracks(town, 0, 200), None)
    assert lane_metrics(result, town)["all"]["2m"]["precision"] > 90
    assert len({line.properties["region"] for line in result.lines}) > 4
    links = [(line, result.lines[i]) for line in result.lines for i in line.properties["successors"]]
    assert len(links) > len(result.lines) / 2
    for line, successor in links:
        np.testing.assert_allclose(line.points[-1], successor.points[0], atol=1e-6)


def test_metrics_of_known_errors():
    def lanes(*routes):
        return tuple(MapLine("centerline", np.array(route, float)) for route in routes)

    truth = VectorMap(lanes(STRAIGHT, RIGHT), {"roi": (shapely.box(*ROI),)})
    found = VectorMap(lanes([(-45, 1.5), (45, 1.5)], [(-45, 1.6), (45, 1.6)], RIGHT[::-1]))
    scores = lane_metrics(found, truth, [Track("a", resample(np.array([(-45, 1.0), (45, 1.0)]), 1.0))])
    assert scores["all"]["1m"]["f1"] == scores["right"]["3m"]["recall"] == 0
    assert scores["all"]["2m"] == pytest.approx({"precision": 100 / 3, "recall": 50, "f1": 40})
    assert scores["straight"]["2m"]["precision"] == 50 and scores["left"]["found"] == 1
    assert scores["distance_to_tracks"] == pytest.approx({"found": 0.5, "true": 1.0, "tracks": 1}, abs=0.01)


@pytest.mark.parametrize(
    ("count", "roi", "config", "message"),
    [
        (0, None, None, "too few usable tracks: 0 of 0"),
        (5, "100,100,200,200", None, "no track crosses the region of interest: the tracks span -4"),
        (5, "1,2,3", None, "not four numbers"),
        (5, "0,0,0,nan", None, "finite rectangle"),
        (5, ROI, {"lanes.clustering.k": 0}, "lanes.clustering.k must be from 1"),
        (5, ROI, {"lanes.method": "dbscan"}, "one of medoids, kmeans, flowmap"),
    ],
)
def test_bad_input_gets_a_message(count, roi, config, message):
    with pytest.raises(CsmapError, match=message):
        csmap_jax.lanes(drive(STRAIGHT, count), roi=roi, config=config)


def test_geographic_input_takes_a_region_in_degrees_and_gives_degrees(tmp_path):
    place = Georeference.from_origin(59.3, 18.1)
    rows = [
        f"{track.name},{time:.1f},{lat:.8f},{lon:.8f}"
        for track in drive(STRAIGHT, 5)
        for time, (lon, lat) in zip(track.times, place.to_lonlat(track.xy), strict=True)
    ]
    (tmp_path / "tracks.csv").write_text("\n".join(["track_id,time,lat,lon", *rows]))
    roi = ",".join(map(str, place.to_lonlat(np.reshape(ROI, (2, 2))).ravel()))
    assert main(["lanes", str(tmp_path / "tracks.csv"), "--out", str(tmp_path / "out"), f"--roi={roi}"]) == 0
    (feature,) = json.loads((tmp_path / "out" / "centerlines.geojson").read_text())["features"]
    ends = place.from_lonlat(np.array(feature["geometry"]["coordinates"]))[[0, -1]]
    np.testing.assert_allclose(ends, [[-30, 0], [30, 0]], atol=0.4)
    assert {"lanelet2.osm", "centerlines.png", "config.json"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }


@pytest.mark.slow
def test_karlsruhe_by_the_independent_scorer_and_in_lanelet2(shared, tmp_path):
    junctions, out = shared / "data" / "junctions", tmp_path / "karlsruhe-k733"
    result = csmap_jax.lanes(junctions / out.name / "tracks", out, roi=(-24, -40, 18, 0), origin=(49.0, 8.4))
    command = [sys.executable, shared / "tools" / "score_lanes.py", junctions, tmp_path]
    scores = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
    assert scores["1m"] >= 85 and scores["2m"] >= 85 and scores["3m"] >= 90

    found = csmap_jax.lanes(junctions / out.name / "tracks", tmp_path / "whole" / out.name)
    assert all(line.properties["feasible"] for line in found.lines)
    command[-1] = tmp_path / "whole"
    whole = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
    assert min(whole.values()) >= 80 and whole["3m"] >= scores["3m"] - 3

    lanelet2 = pytest.importorskip("lanelet2")
    projector = lanelet2.projection.LocalCartesianProjector(lanelet2.io.Origin(49.0, 8.4))
    loaded = lanelet2.io.load(str(out / "lanelet2.osm"), projector)
    graph = lanelet2.routing.RoutingGraph(loaded, lanelet2.traffic_rules.create("de", "vehicle"))
    for line in result.lines:
        number = str(line.properties["id"])
        own = [lane for lane in loaded.laneletLayer if number in lane.attributes["routes"].split(",")]
        links = sum(after in own for lane in own for after in graph.following(lane))
        assert links == len(own) - 1
