"""Gathers the evidence of any number of frames in bounded memory.

Every frame counts in the evidence. Where there are too many to hold, an even sample of them shapes the lines.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Bounds, Drive
from csmap_jax.vector import screening
from csmap_jax.vector.evidence import Evidence, accumulate
from csmap_jax.vector.observations import Observations, choose_anchor, observe

_PLACE = np.array([8.0, 8.0, np.pi / 2])  # frames within one such step of pose are rivals for the sample
_LEAST_FOR_A_PLACE = 4


class Survey(NamedTuple):
    observations: Observations  # of the sample
    sampled: Evidence  # of the sample alone
    evidence: Evidence  # of every frame
    paths: list[Drive]  # every drive, without its detections

    @property
    def city(self) -> str | None:
        return self.paths[0].city if self.paths else None


def survey(drives: Iterable[Drive], settings: ConfigDict, window: Bounds | None = None) -> Survey:
    """`drives` is gone through twice, and may read each drive as it is reached."""
    if isinstance(drives, Iterator):
        raise TypeError("the drives are gone through more than once, so they cannot be a generator")
    paths = [_without_detections(drive) for drive in drives]
    if len(cities := {path.city for path in paths}) > 1:
        raise CsmapError(f"cannot put several cities in one map: {', '.join(sorted(map(str, cities)))}")
    anchor = choose_anchor(paths, settings)
    rejected: screening.Rejected = Counter()
    if sum(len(path.times) for path in paths) <= settings.most_frames:
        observations = observe(list(drives), settings, anchor, window, rejected)
        screening.report(rejected)
        evidence = accumulate(observations, settings.evidence)
        return Survey(observations, evidence, evidence, paths)

    chosen, sample = iter(_even_sample(paths, anchor, settings.most_frames)), list[Drive]()

    def evidence_of(chunk: list[Drive]) -> Evidence:
        sample.extend(drive.of_frames(mask) for drive, mask in zip(chunk, chosen, strict=False) if mask.any())
        return accumulate(observe(chunk, settings, anchor, window, rejected), settings.evidence)

    evidence = reduce(add, map(evidence_of, _chunks(drives, settings.most_frames // 2)))
    screening.report(rejected)
    observations = observe(sample, settings, anchor, window, Counter())
    return Survey(observations, accumulate(observations, settings.evidence), evidence, paths)


def gather_evidence(drives: Iterable[Drive], config: ConfigDict) -> Evidence:
    """The evidence of these drives under the whole `config`."""
    return survey(drives, config.vector).evidence


def _without_detections(drive: Drive) -> Drive:
    """Small enough to keep."""
    none, start = np.zeros(0, int), np.zeros(1, int)
    return replace(drive, frame_of=none, classes=none, scores=none, offsets=start, points=np.zeros((0, 2)))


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
) -> list[Bool[np.ndarray, "frames"]]:
    """Each place and heading keeps as many frames as the total allows, so quiet streets keep all theirs."""
    counts = [len(path.times) for path in paths]
    poses = np.nan_to_num(np.concatenate([path.poses for path in paths]) - [*anchor, 0], posinf=0, neginf=0)
    poses[:, 2] %= 2 * np.pi
    _, place, sizes = np.unique(poses.round(6) // _PLACE, axis=0, return_inverse=True, return_counts=True)
    # Whole passes are kept, in an order that depends on the drives' names alone.
    luck = np.repeat([zlib.crc32(path.name.encode(errors="replace")) for path in paths], counts)
    rank = np.empty(len(poses), int)
    rank[np.lexsort((luck, place.ravel()))] = ragged_range(sizes)[1]
    quota = max(int(np.searchsorted(np.cumsum(np.bincount(rank)), most, "right")), _LEAST_FOR_A_PLACE)
    return np.split(rank < quota, np.cumsum(counts)[:-1])
