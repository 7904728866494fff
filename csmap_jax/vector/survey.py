"""Gathers the evidence of any number of frames in bounded memory.

Every frame counts in the evidence. If there are too many to hold, lines are fitted to an even sample.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from csmap_jax.config import Settings
from csmap_jax.config.vector import VectorSettings
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import Bounds, Drive
from csmap_jax.vector import screening
from csmap_jax.vector.evidence import Evidence, accumulate
from csmap_jax.vector.observations import Observations, observe
from csmap_jax.vector.sampling import sampled
from csmap_jax.vector.views import learn_views

_PLACE = np.array([8.0, 8.0, np.pi / 2])  # the bins of x, y and yaw over which frames are sampled evenly
_LEAST_FOR_A_PLACE = 4
_DAY = 86_400.0  # seconds; passes of one day are equally new


class Survey(NamedTuple):
    """All that mapping keeps of the drives."""

    observations: Observations  # of the sample
    sampled: Evidence  # of the sample alone
    evidence: Evidence  # of every frame
    paths: list[Drive]  # every drive, without its detections
    views: list[View]  # one for each of `paths`

    @property
    def city(self) -> str | None:
        return self.paths[0].city if self.paths else None


def survey(drives: Iterable[Drive], settings: VectorSettings, window: Bounds | None = None) -> Survey:
    """Learns the views of one or more drives, and counts their evidence within `window`."""
    drives, rejected = sampled(drives), screening.Rejected()
    if len(cities := {path.city for path in drives.paths}) > 1:
        raise CsmapError(f"cannot put several cities in one map: {', '.join(sorted(map(str, cities)))}")
    anchor = np.array(settings.anchor, float) if settings.anchor else drives.first_position()
    views = learn_views(drives, anchor=anchor)
    pairs, sample, evidence = zip(drives, views, strict=True), list[tuple[Drive, View]](), None
    if sum(len(path.times) for path in drives.paths) <= settings.most_frames:
        sample = list(pairs)
    else:
        masks = iter(_even_sample(drives.paths, anchor, settings.most_frames))
        for chunk in _chunks(pairs, settings.most_frames // 2):
            sample += [(drive.of_frames(mask := next(masks)), view[mask]) for drive, view in chunk]
            counted = accumulate(observe(chunk, settings, anchor, window, rejected), settings)
            evidence = evidence + counted if evidence else counted
    observations = observe(sample, settings, anchor, window, screening.Rejected() if evidence else rejected)
    screening.report(rejected)
    of_sample = accumulate(observations, settings)
    return Survey(observations, of_sample, evidence or of_sample, drives.paths, views)


def gather_evidence(drives: Iterable[Drive], config: Settings | ConfigDict) -> Evidence:
    """The evidence grids of these drives. `config` is the whole configuration."""
    return survey(drives, Settings.of(config).vector).evidence


def _chunks(drives: Iterable[tuple[Drive, View]], frames: int) -> Iterator[list[tuple[Drive, View]]]:
    chunk = []
    for pair in drives:
        chunk.append(pair)
        if sum(len(view) for _, view in chunk) >= frames:
            yield chunk
            chunk = []
    if chunk:
        yield chunk


def _even_sample(
    paths: Sequence[Drive], anchor: Float[np.ndarray, "2"], most: int
) -> list[Bool[np.ndarray, "_frames"]]:
    """Masks of about `most` frames. Each bin of pose has one quota, so quiet streets keep every frame."""
    counts = [len(path.times) for path in paths]
    poses = np.concatenate([path.poses for path in paths]) - [*anchor, 0]
    poses[:, 2] %= 2 * np.pi
    _, place, sizes = np.unique(poses.round(6) // _PLACE, axis=0, return_inverse=True, return_counts=True)
    # Whole passes are kept, newest first, so that a line that only recent drives saw is in the sample.
    age = np.repeat([-np.nan_to_num(path.times).max(initial=0.0) for path in paths], counts)
    priority = np.repeat([zlib.crc32(path.name.encode(errors="replace")) for path in paths], counts)
    rank = np.empty(len(poses), int)
    rank[np.lexsort((priority, age // _DAY, place.ravel()))] = ragged_range(sizes)[1]
    quota = max(int(np.searchsorted(np.cumsum(np.bincount(rank)), most, "right")), _LEAST_FOR_A_PLACE)
    return np.split(rank < quota, np.cumsum(counts)[:-1])
