"""Places submaps along the roads."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import shapely
from jaxtyping import Float
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial import KDTree

from csmap_jax.config.generative import SubmapSettings
from csmap_jax.geometry.polyline import arc_length, interpolate, length
from csmap_jax.geometry.poses import footprints, to_local, to_world

Poses = Float[np.ndarray, "_n 3"]
_STEP = 2.0  # metres between candidate poses
_SAME_PLACE = 3.0  # metres
_GAP = 55.0  # frames further apart leave unseen road between them, which gets a submap of its own
_LONGEST_LINK = 200.0  # metres between frames, beyond which no road is assumed to join them
_SAME_ROAD = 10.0  # sideways distance within which a submap serves a neighbouring lane too
_ALIGNED = 0.7  # least |cosine| between the headings of submaps on the same road


def place_submaps(
    paths: Sequence[Poses], sd_map: Sequence[np.ndarray], size: tuple[float, float], settings: SubmapSettings
) -> Poses:
    """Submap poses, aligned with the road: in gaps between frames, along the drives, then along SD roads.

    `paths` are the drives' poses, and `size` is a submap's length and width in metres.
    """
    runs = [run for path in paths for run in _runs(path)]
    if not runs:
        return np.zeros((0, 3))
    runs += list(_links(runs))
    jumps = [
        run[i : i + 2]
        for run in runs
        for i in np.flatnonzero(np.hypot(*np.diff(run[:, :2], axis=0).T) > _GAP)
    ]
    middles = [
        _along(path, np.array([length(path) / 2]), size[0]) for path in (_path(jump, 0) for jump in jumps)
    ]
    driven = [_candidates(_path(run, settings.overhang), size[0]) for run in runs]
    mapped = np.concatenate(
        [np.zeros((0, 3)), *(_candidates(road, size[0]) for road in sd_map if length(road) > 0)]
    )
    near = KDTree(np.concatenate(driven)[:, :2]).query(mapped[:, :2])[0] <= settings.sd_reach
    layout = _Layout(settings.spacing)
    for middle in middles:
        layout.offer(middle[0], settings.spacing / 3)
    for path in driven:
        for pose in path:
            layout.offer(pose, settings.spacing * 0.95)
        for pose in path[[0, -1]]:
            layout.offer(pose, settings.spacing / 2)
    for pose in mapped[near]:
        layout.offer(pose, settings.spacing)
    return np.array(layout.poses)


def outlines(poses: Poses, size: Sequence[float]) -> np.ndarray:
    """Shapely rectangles of this length and width."""
    half = np.array(size)[[0, 0, 1, 1]] * [-0.5, 0.5, -0.5, 0.5]
    return shapely.polygons(footprints(poses, np.tile(half, (len(poses), 1))))


class _Layout:
    """Accepts a pose unless a submap already serves that stretch of road."""

    def __init__(self, spacing: float):
        self.poses: list[np.ndarray] = []
        self._bucket = spacing + _SAME_ROAD
        self._buckets: defaultdict[tuple[int, int], list[np.ndarray]] = defaultdict(list)

    def offer(self, pose: np.ndarray, spacing: float) -> None:
        i, j = (int(index) for index in pose[:2] // self._bucket)
        near = [
            other for a, b in product((-1, 0, 1), repeat=2) for other in self._buckets.get((i + a, j + b), ())
        ]
        if near:
            others = np.array(near)
            along, aside = np.abs(to_local(pose[:2], others)).T
            aligned = np.abs(np.cos(others[:, 2] - pose[2])) > _ALIGNED
            served = aligned & (along < spacing) & (aside < _SAME_ROAD)
            if served.any() or np.hypot(along, aside).min() < _SAME_PLACE:
                return
        self.poses.append(pose)
        self._buckets[i, j].append(pose)


def _runs(poses: Poses) -> Iterator[Poses]:
    """The stretches of a drive that follow one road, without the frames that stood still."""
    run: list[np.ndarray] = []
    for pose in poses:
        distance = np.hypot(*(pose - run[-1])[:2]) if run else np.inf
        if distance < _SAME_PLACE:
            continue
        if run and (distance > _LONGEST_LINK or to_local(pose[:2], run[-1])[0] < 0):
            yield np.array(run)
            run = []
        run.append(pose)
    if run:
        yield np.array(run)


def _links(runs: Sequence[Poses]) -> Iterator[Poses]:
    """Two-pose runs from the end of each run to the nearest frame that it points at, across unseen road."""
    frames = np.concatenate(runs)
    tree = KDTree(frames[:, :2])
    for run in runs:
        for end in (run[-1], run[0] + [0, 0, np.pi]):
            near = frames[tree.query_ball_point(end[:2], _LONGEST_LINK, return_sorted=True)]
            ahead, aside = to_local(near[:, :2], end).T
            back, back_aside = to_local(end[:2], near).T
            facing = (ahead > 2 * np.abs(aside) + _SAME_PLACE) & (np.abs(back) > 2 * np.abs(back_aside))
            nearest = np.argmin(np.where(facing, ahead, np.inf))
            if facing[nearest] and ahead[nearest] > _GAP:
                yield np.array([end, near[nearest] + [0, 0, np.pi * (back[nearest] > 0)]])


def _path(run: Poses, overhang: float) -> Float[np.ndarray, "m 2"]:
    """A smooth line through the poses, along their headings, and straight on past both ends."""
    reach = np.array([max(overhang, 0.1), 0.0])
    run = np.array([[*to_world(-reach, run[0]), run[0, 2]], *run, [*to_world(reach, run[-1]), run[-1, 2]]])
    along = arc_length(run[:, :2])
    spline = CubicHermiteSpline(along, run[:, :2], np.c_[np.cos(run[:, 2]), np.sin(run[:, 2])])
    return spline(np.linspace(0, along[-1], int(along[-1] / _STEP) + 2))


def _candidates(path: np.ndarray, tile_length: float) -> Poses:
    total = length(path)
    return _along(path, np.linspace(0, total, int(total / _STEP) + 2), tile_length)


def _along(path: np.ndarray, distances: np.ndarray, tile_length: float) -> Poses:
    """Poses on the path, each aligned with a chord of it, as the training tiles are."""
    chord = interpolate(path, distances + tile_length / 4) - interpolate(path, distances - tile_length / 4)
    return np.c_[interpolate(path, distances), np.arctan2(chord[:, 1], chord[:, 0])]
