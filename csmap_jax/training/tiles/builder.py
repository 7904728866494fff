"""The TFDS builder of training tiles. It needs neither TensorFlow nor a network."""

import hashlib
import json
import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from csmap_jax.config.prior import CameraSpec, TileSpec
from csmap_jax.config.training import DataSettings
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError
from csmap_jax.formats.cameras import find_tables, read_camera_frames
from csmap_jax.formats.hd_maps import find_hd_maps, read_hd_map
from csmap_jax.formats.remote import local_copy
from csmap_jax.records import CameraFrame, VectorMap
from csmap_jax.training.tiles.cutting import cut_tiles
from csmap_jax.training.tiles.packing import SPLITS
from csmap_jax.training.tiles.photos import SIMULATED, photo_columns, recorded_frames, simulated_frames
from csmap_jax.training.tiles.splits import known_area, refuse_overlap, split_areas

_TOWNS = ("towns:", "varied-towns:")
_NO_CAMERA = CameraSpec()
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
    camera: CameraSpec = _NO_CAMERA
    cameras: str = ""  # a nuScenes folder, or "simulated"


class MapTiles(tfds.core.GeneratorBasedBuilder):
    """Vector tiles, with their SD maps, routes and any photos, from one source of HD maps."""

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
        if self.builder_config.camera:
            features |= {"jpeg": column(np.uint8), "jpeg_ends": column(np.int32)}
            features |= {"intrinsics": column(np.float32, 3, 3), "extrinsics": column(np.float32, 3, 4)}
        return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

    def _split_generators(self, dl_manager: object) -> dict[str, Iterator[tuple[int, dict[str, Any]]]]:
        # TFDS refuses an empty split, and a source may have nothing held out.
        config = self.builder_config
        recorded = read_camera_frames(config.cameras) if config.cameras not in ("", SIMULATED) else []
        examples = {split: self._generate_examples(split, recorded) for split in SPLITS}
        firsts = {split: next(rest, None) for split, rest in examples.items()}
        if not any(firsts.values()):
            absent = f"usable frame of {config.cameras}" if recorded else "lane"
            raise CsmapError(f"{config.source}: no tile could be cut, as no {absent} lies in known ground")
        return {split: _after(first, examples[split]) for split, first in firsts.items() if first}

    def _generate_examples(
        self, split: str, recorded: list[CameraFrame]
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        config, count = self.builder_config, 0
        evaluation = {str(path): read_hd_map(path) for path in config.evaluation_maps if split == "train"}
        spacing = config.spacing * (_VARIED_THINNING if config.source.startswith("varied-towns:") else 1)
        for index, (name, hd_map) in enumerate(_hd_maps(config.source)):
            known = split_areas(hd_map, config.held_out, config.validation_share)[split]
            forbidden = {
                path: known_area(area) for path, area in evaluation.items() if area.city == hd_map.city
            }
            frames: dict[bytes, list[CameraFrame]] = defaultdict(list)  # A standing car repeats its pose.
            for frame in (
                simulated_frames(hd_map, known, config.camera, spacing, [index, SPLITS.index(split)])
                if config.cameras == SIMULATED
                else recorded_frames(recorded, hd_map, known)
            ):
                frames[frame.pose.tobytes()].append(frame)
            poses = np.frombuffer(b"".join(frames)).reshape(-1, 3) if config.camera else None
            for pose, region, tile in cut_tiles(hd_map, known, config.tile, spacing, index, poses):
                refuse_overlap(region, pose, name, forbidden)
                record = {"points": tile.points, "line": tile.line, "layer": tile.layer, "pose": pose}
                photos = (photo_columns(frame, config.camera) for frame in frames[pose.tobytes()])
                for columns in filter(None, photos) if config.camera else [{}]:
                    yield count, {**record, **columns, "city": hd_map.city or ""}
                    count += 1


def prepare_tiles(
    source: str,
    tile: TileSpec,
    data: DataSettings,
    folder: str | os.PathLike[str],
    camera: CameraSpec = _NO_CAMERA,
) -> MapTiles:
    """Builds the data set of one source in `folder`, unless it is there. Maps may be at URLs."""
    if bool(camera) != bool(data.cameras):
        raise CsmapError("a camera model needs both prior.camera.backbone and data.cameras")
    with ExitStack() as copies:
        areas = [copies.enter_context(local_copy(area)) for area in data.evaluation_areas]
        local = source if source.startswith(_TOWNS) else str(copies.enter_context(local_copy(source)))
        return _build(local, tile, data, find_hd_maps(areas) if areas else [], folder, camera)


def _build(
    source: str,
    tile: TileSpec,
    data: DataSettings,
    evaluation_maps: list[Path],
    folder: str | os.PathLike[str],
    camera: CameraSpec,
) -> MapTiles:
    """The data set's name is a digest of all that it depends on."""
    settings: dict[str, Any] = {
        "spacing": data.spacing,
        "held_out": tuple(data.held_out),
        "validation_share": data.validation_share,
    }
    procedural = source.startswith(_TOWNS)
    digest = hashlib.sha256(json.dumps([asdict(tile), settings, source if procedural else ""]).encode())
    tables = []
    if camera:
        digest.update(json.dumps([camera.image, camera.count, data.cameras]).encode())
    if data.cameras not in ("", SIMULATED):
        names = ("calibrated_sensor.json", "sample.json")  # The other tables hold gigabytes.
        tables = sorted(path for path in find_tables(data.cameras).iterdir() if path.name.startswith(names))
    for path in [*([] if procedural else find_hd_maps(source)), *evaluation_maps, *tables]:
        digest.update(path.name.encode() + hashlib.sha256(path.read_bytes()).digest())
    config = MapTilesConfig(
        name=f"tiles_{digest.hexdigest()[:16]}",
        source=source,
        tile=tile,
        evaluation_maps=evaluation_maps,
        camera=camera,
        cameras=data.cameras,
        **settings,
    )
    new_builder = partial(MapTiles, data_dir=os.fspath(folder), config=config, file_format="array_record")
    builder = new_builder()
    try:
        builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
    except OSError:
        # Another run that shares the folder may have finished the same tiles first.
        builder = new_builder()
        if not builder.is_prepared():
            raise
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
