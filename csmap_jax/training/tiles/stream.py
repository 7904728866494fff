"""Endless, reproducible streams of vector tiles. Example i depends on i and the seed alone."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from jaxtyping import Int

from csmap_jax.config.prior import PriorSpec, TileSpec
from csmap_jax.config.training import DataSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.remote import local_copy
from csmap_jax.training.tiles.packing import GROUPS, PADDING, PackedTiles, Sources, VectorTile, load_tiles

Records = dict[str, np.ndarray]  # a batch of padded rows for each of `GROUPS`, a seed, and any cameras
Photos = Callable[[int], Records]  # the cameras of one source's tile
_CAPACITY_STEP = 32


class TileSources:
    """The tiles of each split, and for a camera model each source's photos."""

    def __init__(self, splits: Sources, photos: Mapping[str, Sequence[Photos]] | None = None):
        self.splits, self.photos = splits, photos or {}
        if not splits["train"]:
            raise CsmapError("no training tiles are left: all of data.sources is held out")
        self._starts = {
            split: [np.r_[0, tiles.counts.cumsum()] for tiles, _ in parts] for split, parts in splits.items()
        }

    @classmethod
    def of_tiles(cls, tiles: Iterable[VectorTile], spec: TileSpec) -> "TileSources":
        return cls({"train": [(PackedTiles.of(tiles, spec), 1.0)], "validation": []})

    @classmethod
    def of_settings(cls, data: DataSettings, spec: PriorSpec, folder: os.PathLike[str]) -> "TileSources":
        """Opens a file of prepared tiles, or cuts the maps of `data.sources` into `folder`."""
        if any(source.endswith(".npz") for source in data.sources):
            if len(data.sources) > 1 or spec.camera:
                raise CsmapError("prepared tiles must be the only source, and cannot train a camera model")
            with local_copy(data.sources[0]) as path:
                return cls(load_tiles(path, spec.tile))
        try:
            from csmap_jax.training.tiles.datasets import read_sources
        except ModuleNotFoundError as error:
            raise CsmapError(
                f"cutting tiles needs {error.name}: install csmap-jax's `train` extra"
            ) from error
        return cls(*read_sources(data, spec, folder))

    @cached_property
    def capacities(self) -> Int[np.ndarray, "groups"]:
        """The rows that each group is padded to, so that one compiled step serves every batch."""
        most = np.max([tiles.counts.max(0) for parts in self.splits.values() for tiles, _ in parts], 0)
        return (most // _CAPACITY_STEP + 1) * _CAPACITY_STEP

    @cached_property
    def _empty_groups(self) -> list[Int[np.ndarray, "1 _rows 3"]]:
        return [np.tile(np.array(PADDING, np.int16), (1, size, 1)) for size in self.capacities]

    def missing_classes(self, spec: TileSpec) -> list[str]:
        """The classes that no training tile has."""
        unseen = set(range(len(spec.classes)))
        for (tiles, _), starts in zip(self.splits["train"], self._starts["train"], strict=True):
            for first, after in zip(starts[:: len(GROUPS)], starts[1 :: len(GROUPS)], strict=False):
                if not (unseen := unseen - set(np.unique(tiles.rows[first:after, 2] // 2).tolist())):
                    return []
        return [spec.classes[index] for index in sorted(unseen)]

    def records(self, split: str, seed: int, numbers: range, threads: int = 0) -> Records:
        """The examples of these numbers. `threads` decode photos, if there are any."""
        bits = np.random.Philox(key=seed, counter=numbers.start).random_raw(
            4 * (numbers.stop - numbers.start)
        )
        choice, place, seeds, _ = bits.reshape(-1, 4)[:: numbers.step].T.copy()
        parts = self.splits[split]
        shares = np.cumsum([weight for _, weight in parts])
        sources = np.searchsorted(shares[:-1], choice / 2**64 * shares[-1], "right").tolist()
        chosen = [
            (s, number % len(parts[s][0].counts)) for s, number in zip(sources, place.tolist(), strict=True)
        ]
        groups = [empty.repeat(len(chosen), axis=0) for empty in self._empty_groups]
        for row, (source, tile) in enumerate(chosen):
            edges = self._starts[split][source][tile * len(GROUPS) :][: len(GROUPS) + 1].tolist()
            for group, (first, after) in zip(groups, itertools.pairwise(edges), strict=True):
                group[row, : after - first] = parts[source][0].rows[first:after]
        records = dict(zip(GROUPS, groups, strict=True)) | {"seed": seeds.view(np.uint32).reshape(-1, 2)}
        if self.photos:
            with ThreadPoolExecutor(max(threads, 1)) as pool:
                cameras = list(pool.map(lambda pair: self.photos[split][pair[0]](pair[1]), chosen))
            records |= {name: np.stack([one[name] for one in cameras]) for name in cameras[0]}
        return records


def batches(
    sources: TileSources, seed: int, position: int, size: int, host: int, hosts: int, threads: int = 0
) -> Iterator[Records]:
    """This host's share of each batch of `size` training examples, from example number `position` on."""
    for first in itertools.count(position, size):
        yield sources.records("train", seed, range(first + host, first + size, hosts), threads)
