"""The TFDS builder of training tiles. It needs neither TensorFlow nor a network."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from csmap_jax.config.training import DataSettings
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError
from csmap_jax.formats.hd_maps import find_hd_maps, read_hd_map
from csmap_jax.formats.remote import local_copy
from csmap_jax.prior.spec import TileSpec
from csmap_jax.records import VectorMap
from csmap_jax.training.tiles.cutting import cut_tiles
from csmap_jax.training.tiles.splits import known_area, refuse_overlap, split_areas

SPLITS = ("train", "validation")
_TOWNS = ("towns:", "varied-towns:")
_VARIED_THINNING = 8  # A new town is cheap, and adds more variety than overlapping tiles of an old one.

# TFDS would otherwise ask Google Cloud Storage whether it has this data set.
tfds.core.utils.gcs_utils._is_gcs_disabled = True
# Every config here is custom, which TFDS warns of at length.
logging.getLogger("absl").addFilter(lambda record: "custom data configuration" not in str(record.msg))


@dataclass(eq=False, kw_only=True)
class MapTilesConfig(tfds.core.BuilderConfig):
    source: str  # a file or folder of HD maps, or "towns:N" or "varied-towns:N"
    tile: TileSpec
    spacing: float
    held_out: Sequence[str]
    validation_share: float
    evaluation_maps: Sequence[Path]


class MapTiles(tfds.core.GeneratorBasedBuilder):
    """Vector tiles, with their SD maps and routes, from one source of HD maps."""

    VERSION = tfds.core.Version("1.0.0")

    def _info(self) -> tfds.core.DatasetInfo:
        def column(dtype: type, *shape: int) -> tfds.features.Tensor:
            return tfds.features.Tensor(
                shape=(None, *shape), dtype=dtype, encoding=tfds.features.Encoding.BYTES
            )

        features = {
            "points": column(np.float32, 2),
            "line": column(np.int32),
            "layer": column(np.int8),
            "pose": column(np.float64),
            "city": tfds.features.Text(),
        }
        return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

    def _split_generators(self, dl_manager: object) -> dict[str, Iterator[tuple[int, dict[str, Any]]]]:
        # TFDS refuses an empty split, and a source may have nothing held out.
        examples = {split: self._generate_examples(split) for split in SPLITS}
        firsts = {split: next(rest, None) for split, rest in examples.items()}
        if not any(firsts.values()):
            raise CsmapError(
                f"{self.builder_config.source}: no tile could be cut, as no lane lies in known ground"
            )
        return {split: _after(first, examples[split]) for split, first in firsts.items() if first}

    def _generate_examples(self, split: str) -> Iterator[tuple[int, dict[str, Any]]]:
        config, count = self.builder_config, 0
        evaluation = {str(path): read_hd_map(path) for path in config.evaluation_maps if split == "train"}
        spacing = config.spacing * (_VARIED_THINNING if config.source.startswith("varied-towns:") else 1)
        for index, (name, hd_map) in enumerate(_hd_maps(config.source)):
            known = split_areas(hd_map, config.held_out, config.validation_share)[split]
            forbidden = {
                path: known_area(area) for path, area in evaluation.items() if area.city == hd_map.city
            }
            for pose, region, tile in cut_tiles(hd_map, known, config.tile, spacing, seed=index):
                refuse_overlap(region, pose, name, forbidden)
                yield count, {**tile._asdict(), "pose": pose, "city": hd_map.city or ""}
                count += 1


def prepare_tiles(
    source: str, tile: TileSpec, data: DataSettings, folder: str | os.PathLike[str]
) -> MapTiles:
    """Builds the data set of one source in `folder`, unless it is there. Maps may be at URLs."""
    with ExitStack() as copies:
        areas = [copies.enter_context(local_copy(area)) for area in data.evaluation_areas]
        local = source if source.startswith(_TOWNS) else str(copies.enter_context(local_copy(source)))
        return _build(local, tile, data, find_hd_maps(areas) if areas else [], folder)


def _build(
    source: str,
    tile: TileSpec,
    data: DataSettings,
    evaluation_maps: list[Path],
    folder: str | os.PathLike[str],
) -> MapTiles:
    """The data set's name is a digest of all that it depends on."""
    settings: dict[str, Any] = {
        "spacing": data.spacing,
        "held_out": tuple(data.held_out),
        "validation_share": data.validation_share,
    }
    procedural = source.startswith(_TOWNS)
    digest = hashlib.sha256(json.dumps([asdict(tile), settings, source if procedural else ""]).encode())
    for path in [*([] if procedural else find_hd_maps(source)), *evaluation_maps]:
        digest.update(path.name.encode() + hashlib.sha256(path.read_bytes()).digest())
    config = MapTilesConfig(
        name=f"tiles_{digest.hexdigest()[:16]}",
        source=source,
        tile=tile,
        evaluation_maps=evaluation_maps,
        **settings,
    )
    builder = MapTiles(data_dir=os.fspath(folder), config=config, file_format="array_record")
    builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
    return builder


def _hd_maps(source: str) -> Iterator[tuple[str, VectorMap]]:
    if not source.startswith(_TOWNS):
        return ((str(path), read_hd_map(path)) for path in find_hd_maps(source))
    kind, _, count = source.partition(":")
    if not count.isdecimal():
        raise CsmapError(f"{source}: expected {kind}:N, with N a number of procedural towns")
    # Far from the small seeds that demos and tests use, so that those towns are new to the prior.
    seeds = range(10_000, 10_000 + int(count))
    return ((f"town {seed}", generate_town(seed, varied=kind != "towns")) for seed in seeds)


def _after(first: Any, rest: Iterator[Any]) -> Iterator[Any]:
    yield first
    yield from rest
