"""Gathers the evidence of any number of frames in bounded memory.

Every frame counts in the evidence. If there are too many to hold, lines are fitted to an even sample.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import islice
from operator import add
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
from csmap_jax.vector.observations import Observations, choose_anchor, observe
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


def survey(
    drives: Iterable[Drive], settings: VectorSettings | ConfigDict, window: Bounds | None = None
) -> Survey:
    """Learns the views, and counts the evidence within `window`.

    `drives` is iterated several times, and may load each drive lazily.
    """
    settings = VectorSettings.of(settings, "vector.")
    if isinstance(drives, Iterator):
        raise TypeError("the drives are iterated more than once, so they cannot be a generator")
    paths = [_without_detections(drive) for drive in drives]
    if len(cities := {path.city for path in paths}) > 1:
        raise CsmapError(f"cannot put several cities in one map: {', '.join(sorted(map(str, cities)))}")
    anchor = choose_anchor(paths, settings)
    rejected: screening.Rejected = Counter()
    if sum(len(path.times) for path in paths) <= settings.most_frames:
        drives = list(drives)
        views = learn_views(drives, anchor=anchor)
        observations = observe(drives, settings, anchor, window, rejected, views)
        screening.report(rejected)
        evidence = accumulate(observations, settings.evidence)
        return Survey(observations, evidence, evidence, paths, views)

    views, masks = learn_views(drives, anchor=anchor), _even_sample(paths, anchor, settings.most_frames)
    remaining_views, chosen, sample = iter(views), iter(masks), list[Drive]()

    def evidence_of(chunk: list[Drive]) -> Evidence:
        sample.extend(drive.of_frames(mask) for drive, mask in zip(chunk, chosen, strict=False) if mask.any())
        own_views = list(islice(remaining_views, len(chunk)))
        return accumulate(observe(chunk, settings, anchor, window, rejected, own_views), settings.evidence)

    evidence = reduce(add, map(evidence_of, _chunks(drives, settings.most_frames // 2)))
    screening.report(rejected)
    sample_views = [view[mask] for view, mask in zip(views, masks, strict=True) if mask.any()]
    observations = observe(sample, settings, anchor, window, Counter(), sample_views)
    return Survey(observations, accumulate(observations, settings.evidence), evidence, paths, views)


def gather_evidence(drives: Iterable[Drive], config: Settings | ConfigDict) -> Evidence:
    """The evidence grids of these drives. `config` is the whole configuration."""
    return survey(drives, config.vector).evidence


def _without_detections(drive: Drive) -> Drive:
    none, start, points = np.zeros(0, int), np.zeros(1, int), np.zeros((0, 2))
    return replace(drive, frame_of=none, classes=none, scores=np.zeros(0), offsets=start, points=points)


def _chunks(drives: Iterable[Drive], frames: int) -> Iterator[list[Drive]]:
    chunk, count = [], 0
    for drive in drives:
        chunk.append(drive)
        if (count := count + len(drive.times)) >= frames:
            yield chunk
            chunk, count = [], 0
    if chunk:
        yield chunk


def _even_sample(
    paths: Sequence[Drive], anchor: Float[np.ndarray, "2"], most: int
) -> list[Bool[np.ndarray, "_frames"]]:
    """Masks of about `most` frames. Each bin of pose has one quota, so quiet streets keep every frame."""
    counts = [len(path.times) for path in paths]
    poses = np.nan_to_num(np.concatenate([path.poses for path in paths]) - [*anchor, 0], posinf=0, neginf=0)
    poses[:, 2] %= 2 * np.pi
    _, place, sizes = np.unique(poses.round(6) // _PLACE, axis=0, return_inverse=True, return_counts=True)
    # Whole passes are kept, newest first, so that a line that only recent drives saw is in the sample.
    age = np.repeat([-np.nan_to_num(path.times).max(initial=0.0) for path in paths], counts)
    priority = np.repeat([zlib.crc32(path.name.encode(errors="replace")) for path in paths], counts)
    rank = np.empty(len(poses), int)
    rank[np.lexsort((priority, age // _DAY, place.ravel()))] = ragged_range(sizes)[1]
    quota = max(int(np.searchsorted(np.cumsum(np.bincount(rank)), most, "right")), _LEAST_FOR_A_PLACE)
    return np.split(rank < quota, np.cumsum(counts)[:-1])
