"""Reads the TFDS data sets of a config's sources with grain, and packs their tiles."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import grain
import numpy as np

from csmap_jax.camera.photos import stacked
from csmap_jax.config.prior import CameraSpec, PriorSpec, TileSpec
from csmap_jax.config.training import DataSettings
from csmap_jax.errors import CsmapError
from csmap_jax.training.tiles.builder import prepare_tiles
from csmap_jax.training.tiles.packing import FORMAT_VERSION, SPLITS, PackedTiles, Sources, VectorTile
from csmap_jax.training.tiles.photos import stored_photos


def read_sources(
    data: DataSettings, spec: PriorSpec, folder: os.PathLike[str]
) -> tuple[Sources, dict[str, list]]:
    """Each split's packed tiles with their weights and, for a camera model, a reader of each one's photos."""
    weights = tuple(data.weights) or (1.0,) * len(data.sources)
    if not data.sources or len(weights) != len(data.sources) or min(weights) <= 0:
        raise CsmapError("data.sources must name some HD maps, and data.weights give each a positive weight")
    sources: Sources = {split: [] for split in SPLITS}
    photos = defaultdict(list)
    for source, weight in zip(data.sources, weights, strict=True):
        builder = prepare_tiles(source, spec.tile, data, folder, spec.camera)
        for split in builder.info.splits:
            records = grain.MapDataset.source(builder.as_data_source(split=split))
            cache = Path(builder.data_path, f"packed-{FORMAT_VERSION}-{split}")
            sources[split].append((_packed(records, spec.tile, cache), float(weight)))
            if spec.camera:
                photos[split].append(records.map(partial(_cameras, camera=spec.camera)).__getitem__)
    return sources, photos


def _packed(records: grain.MapDataset, spec: TileSpec, cache: Path) -> PackedTiles:
    """Kept on disk and mapped into memory, so that a data set need not fit in it."""
    paths = [cache.with_suffix(f".{name}.npy") for name in PackedTiles._fields]
    if not all(path.exists() for path in paths):
        ordered = records.to_iter_dataset(grain.ReadOptions(num_threads=0, prefetch_buffer_size=0))
        tiles = (VectorTile(*(record[name] for name in VectorTile._fields)) for record in ordered)
        with tempfile.TemporaryDirectory(dir=cache.parent) as scratch:
            for path, array in zip(paths, PackedTiles.of(tiles, spec), strict=True):
                np.save(Path(scratch, path.name), array)
                Path(scratch, path.name).replace(path)
    return PackedTiles(*(np.asarray(np.load(path, mmap_mode="r")) for path in paths))


def _cameras(record: Mapping[str, np.ndarray], camera: CameraSpec) -> dict[str, np.ndarray]:
    return stacked(stored_photos(record), camera.count, camera.image)._asdict()
