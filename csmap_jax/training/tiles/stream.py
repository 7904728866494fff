"""Endless, reproducible streams of examples, read with grain. Example i depends on i and the seed alone."""

import os
from collections.abc import Callable, Iterator

import grain
import numpy as np

from csmap_jax.config.prior import CameraSpec, TileSpec
from csmap_jax.config.training import DataSettings
from csmap_jax.errors import CsmapError
from csmap_jax.training.tiles.builder import SPLITS, prepare_tiles
from csmap_jax.training.tiles.cutting import VectorTile
from csmap_jax.training.tiles.examples import Example
from csmap_jax.training.tiles.photos import stored_photos

MakeExample = Callable[..., Example]


class TileSources:
    """The prepared data sets of a config's `data` section."""

    def __init__(
        self,
        data: DataSettings,
        tile: TileSpec,
        folder: str | os.PathLike[str],
        camera: CameraSpec | None = None,
    ):
        weights = tuple(data.weights) or (1.0,) * len(data.sources)
        if not data.sources or len(weights) != len(data.sources) or min(weights) <= 0:
            raise CsmapError(
                "data.sources must name some HD maps, and data.weights give each a positive weight"
            )
        self.splits: dict[str, list[tuple[grain.MapDataset, float]]] = {split: [] for split in SPLITS}
        for source, weight in zip(data.sources, weights, strict=True):
            builder = prepare_tiles(source, tile, data, folder, camera or CameraSpec())
            for split in builder.info.splits:
                tiles = grain.MapDataset.source(builder.as_data_source(split=split))
                self.splits[split].append((tiles, float(weight)))
        if not self.splits["train"]:
            raise CsmapError("no training tiles are left: all of data.sources is held out")

    def stream(self, split: str, make: MakeExample, seed: int, *, photos: bool = False) -> grain.MapDataset:
        """Examples from `make(tile, rng)`, or with `photos` from `make(tile, rng, photos)`."""

        def example(record: dict[str, np.ndarray], rng: np.random.Generator) -> Example:
            tile = stored_tile(record)
            return make(tile, rng, stored_photos(record)) if photos else make(tile, rng)

        sources, weights = zip(*self.splits[split], strict=True)
        endless = [tiles.shuffle(seed + index).repeat() for index, tiles in enumerate(sources)]
        return grain.MapDataset.mix(endless, weights).random_map(example, seed=seed)


def batches(
    stream: grain.MapDataset, position: int, size: int, host: int, hosts: int, threads: int
) -> Iterator[Example]:
    """This host's share of each batch of `size` examples, from example number `position` on."""
    share = stream[position + host :: hosts].batch(size // hosts, drop_remainder=True)
    return iter(
        share.to_iter_dataset(grain.ReadOptions(num_threads=threads, prefetch_buffer_size=2 * threads))
    )


def stored_tile(record: dict[str, np.ndarray]) -> VectorTile:
    return VectorTile(record["points"], record["line"], record["layer"])
