"""Maps with a surveyed lane graph, on which the lane graph is fitted and measured."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

import csmap_jax
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.evaluation.map_frames import class_lines, cut, keyframes, known_extent
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.geometry.polyline import resample, tangents
from csmap_jax.geometry.poses import footprints
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.records import DEFAULT_RANGE, DEFAULT_SCHEMA, Drive, MapLine, Track, VectorMap
from csmap_jax.records.lanes import LaneGraph

_MOVING = 15.0  # Metres that a vehicle must cover to become a drive.


class Scene(NamedTuple):
    lines: VectorMap  # What the lane graph is made from, with `paths` and `tracks`.
    paths: Sequence[Track]
    tracks: Sequence[Track]
    truth: LaneGraph
    true_lines: Sequence[np.ndarray]
    region: shapely.Geometry  # Ground that some frame saw and that the survey knows.


def nuscenes_scene(area: Path) -> Scene:
    """An area with `drives/`, `tracks.csv`, `truth.geojson` and `lanes.geojson`."""
    known = read_hd_map(area / "lanes.geojson").areas
    survey = replace(read_hd_map(area / "truth.geojson"), areas=known)
    tracks = read_tracks(area / "tracks.csv")[0]
    return _mapped(read_drives(area / "drives"), tracks, survey, read_hd_map(area / "lanes.geojson").lanes)


def split_scenarios(data: Path) -> tuple[list[Path], list[Path]]:
    """The Argoverse 2 scenarios that the model is fitted to, and every third one, which is held out."""
    folders = sorted(path.parent for path in data.glob("av2/motion_forecasting/*/*.parquet"))
    return [folder for folder in folders if folder not in folders[::3]], folders[::3]


def argoverse_scene(folder: Path, painted_only: bool = False) -> Scene:
    """A motion forecasting scenario. Each moving vehicle is a drive that detects the map's lines exactly.

    Dividers lie between all neighbouring lanes, as in MapTRv2's labels, or with `painted_only` on paint.
    """
    path = next(folder.glob("log_map_archive_*.json"))
    survey, tracks = read_hd_map(path), read_tracks(next(folder.glob("*.parquet")))[0]
    truth = survey.lanes or from_centerlines(survey)
    if painted_only:
        others = [line for line in survey.lines if line.class_name != "divider"]
        survey = replace(survey, lines=(*others, *_paint(path)))
    moving = [track for track in tracks if np.hypot(*np.ptp(track.xy, axis=0)) > _MOVING]
    drives = [_exact_drive(survey, track) for track in moving]
    return _mapped(drives, [track for track in tracks if track not in moving], survey, truth)


def simulated_scene(seed: int, drives: int = 16) -> Scene:
    """A varied town of 300 m, seen by a simulated fleet with a noisy detector."""
    town = generate_town(seed, 300.0, varied=True)
    return _mapped(simulate_fleet(town, seed, drives=drives), [], town, from_centerlines(town))


def _mapped(drives: list[Drive], tracks: Sequence[Track], survey: VectorMap, truth: LaneGraph) -> Scene:
    lines = csmap_jax.map(drives, method="vector", pose_error=0)
    seen = shapely.union_all([shapely.polygons(f) for d in drives for f in footprints(d.poses, d.ranges)])
    paths = [Track(drive.name, drive.poses[:, :2], drive.times) for drive in drives]
    true_lines = survey.curves("divider") + survey.curves("boundary")
    return Scene(lines, paths, tracks, truth, true_lines, seen & known_extent(survey))


def _paint(path: Path) -> list[MapLine]:
    marks = [
        shapely.LineString([(point["x"], point["y"]) for point in lane[f"{side}_lane_boundary"]])
        for lane in json.loads(path.read_text("utf-8"))["lane_segments"].values()
        for side in ("left", "right")
        if lane[f"{side}_lane_mark_type"] != "NONE" and not lane["is_intersection"]
    ]
    merged = shapely.get_parts(shapely.line_merge(shapely.union_all(marks)))
    return [MapLine("divider", shapely.get_coordinates(line)) for line in merged]


def _exact_drive(survey: VectorMap, track: Track) -> Drive:
    xy = resample(shapely.get_coordinates(shapely.LineString(track.xy).simplify(0.3)), 4.0)
    poses = np.column_stack([xy, np.arctan2(*tangents(xy).T[::-1])])
    empty = [np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(1, int), np.zeros((0, 2))]
    drive = Drive(track.name, np.arange(len(xy)) / 2, poses, np.tile(DEFAULT_RANGE, (len(xy), 1)), *empty)
    classes = [class_lines(survey, name) for name in DEFAULT_SCHEMA.names]
    found = [
        (frame, label, shapely.get_coordinates(shape))
        for frame, (_, window, view) in enumerate(keyframes([drive], None, classes))
        for label, lines in enumerate(view)
        for shape in cut(lines, window).shapes
    ]
    return replace(
        drive,
        frame_of=np.array([frame for frame, _, _ in found], int),
        classes=np.array([label for _, label, _ in found], int),
        scores=np.ones(len(found)),
        offsets=np.cumsum([0, *(len(points) for _, _, points in found)]),
        points=np.concatenate([np.zeros((0, 2)), *(points for _, _, points in found)]),
    )
