"""Vector tiles as rows of 16-bit integers, from which a batch is copied with no decoding."""

import io
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.config.prior import TileSpec
from csmap_jax.errors import CsmapError

FORMAT_VERSION = 1
SPLITS = ("train", "validation")
# A class's layer is its index in the tile's classes. These are the others.
KNOWN, SD_MAP, ROUTE, OTHER_ROUTE = -1, -2, -3, -4
GROUPS = ("map", "known", "sd_map", "route", "other_route")  # the classes together, then those four
STEPS_PER_CELL = 32
PADDING = (0, 0, -2)


class VectorTile(NamedTuple):
    """Lines in the tile's frame, with points a metre or less apart. Areas are closed rings."""

    points: Float[np.ndarray, "n 2"]
    line: Int[np.ndarray, "n"]
    layer: Int[np.ndarray, "n"]

    def segments(self, layer: int) -> Float[np.ndarray, "_segments 2 2"]:
        starts = np.flatnonzero((self.layer[1:] == layer) & (self.line[1:] == self.line[:-1]))
        return self.points[starts[:, None] + np.arange(2)]


class PackedTiles(NamedTuple):
    """A row is x, y, and twice the class's index, plus one if the point continues the line before it."""

    rows: Int[np.ndarray, "rows 3"]
    counts: Int[np.ndarray, "tiles groups"]  # of each tile's rows, which lie in the order of `GROUPS`

    @classmethod
    def of(cls, tiles: Iterable[VectorTile], spec: TileSpec) -> "PackedTiles":
        rows, counts = [], []
        for points, line, layer in tiles:
            group = np.maximum(-layer, 0)
            steps = np.clip(np.round(points * (STEPS_PER_CELL / spec.cell)), -(2**15), 2**15 - 1)
            code = 2 * np.maximum(layer, 0).astype(int) + (np.diff(line, prepend=-1) == 0)
            rows.append(np.c_[steps, code].astype(np.int16)[np.argsort(group, kind="stable")])
            counts.append(np.bincount(group, minlength=len(GROUPS)))
        return cls(np.concatenate(rows), np.array(counts))


Sources = dict[str, list[tuple[PackedTiles, float]]]  # by split: each source's tiles, and its weight


def tiles_as_bytes(sources: Sources, spec: TileSpec) -> bytes:
    """One compressed .npz file, which is all the data that training needs."""
    arrays = {"format_version": np.array(FORMAT_VERSION), "tile": np.array(_described(spec))}
    for split, parts in sources.items():
        arrays[f"{split}/weights"] = np.array([weight for _, weight in parts])
        for index, (tiles, _) in enumerate(parts):
            # Points are evenly spaced, so their differences compress many times better.
            arrays[f"{split}/{index}/steps"] = np.diff(tiles.rows.T, prepend=np.int16(0)).copy()
            arrays[f"{split}/{index}/counts"] = tiles.counts
    np.savez_compressed(file := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def load_tiles(path: Path, spec: TileSpec) -> Sources:
    def part(name: str) -> PackedTiles:
        return PackedTiles(stored[f"{name}/steps"].cumsum(1, np.int16).T.copy(), stored[f"{name}/counts"])

    try:
        with np.load(path) as stored:
            if (version := int(stored["format_version"])) > FORMAT_VERSION:
                raise CsmapError(f"{path} has format version {version}: upgrade csmap")
            if (tile := list(stored["tile"])) != _described(spec):
                raise CsmapError(f"{path} was prepared for another prior.tile ({'; '.join(tile)})")
            return {
                split: [(part(f"{split}/{i}"), w) for i, w in enumerate(stored[f"{split}/weights"].tolist())]
                for split in SPLITS
            }
    except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile) as error:
        raise CsmapError(f"{path} is not a file of prepared tiles: {error}") from error


def _described(spec: TileSpec) -> Sequence[str]:
    return [f"{name} {getattr(spec, name)}" for name in ("shape", "cell", "classes", "filled")]
