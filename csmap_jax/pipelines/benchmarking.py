"""`csmap_jax.benchmark`: maps surveyed areas by several methods, and compares the scores."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.benchmark_scores import block_counts, compare
from csmap_jax.evaluation.tile_scores import REGIONS
from csmap_jax.formats.drives.reader import read_located_drives
from csmap_jax.formats.geojson import stored_georeference
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import safe_name
from csmap_jax.pipelines import mapping
from csmap_jax.pipelines.run import Request
from csmap_jax.records import Drive, Schema, VectorMap

PROTOCOLS = ("crowd", "sparse")
Areas = PathLike | Sequence[PathLike] | Mapping[str, tuple[Sequence[Drive], VectorMap]]


class Area(NamedTuple):
    name: str
    truth: VectorMap
    drives: Mapping[str, Sequence[Drive]]  # by protocol


class Benchmark(dict):
    """Scores as `result[method][protocol][region]["miou"]`. Printed, it is a Markdown table."""

    def __repr__(self) -> str:
        def cell(score: Mapping[str, Any], compared: bool) -> str:
            error = "" if score["gain_error"] is None else f" ± {score['gain_error']:.1f}"
            return f"{score['miou']:.1f}" + f" ({score['gain']:+.1f}{error})" * compared

        rows = [["Protocol", "Method", *(f"{region} mIoU (gain)" for region in REGIONS), "Seconds"]]
        for protocol in next(iter(self.values())):
            for name, by_protocol in self.items():
                own = by_protocol[protocol]
                cells = (cell(own[region], name != own["baseline"]) for region in REGIONS)
                rows.append([protocol, name, *cells, f"{own['seconds']:.0f}"])
        rows.insert(1, ["---"] * len(rows[0]))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def benchmark(
    areas: Areas,
    methods: Mapping[str, str | Callable[..., Any] | Mapping[str, Any]],
    *,
    protocols: str | Sequence[str] = PROTOCOLS,
    baseline: str | None = None,
    prior: Any = None,
    config: ConfigSource = None,
    out: PathLike | None = None,
    quiet: bool = False,
) -> Benchmark:
    """Maps each area by each method, and prints the pooled mIoU with each method's gain over a baseline.

    Args:
        areas: A folder with `truth.geojson` and `drives/`, a folder or a list of such folders, or
            `{name: (drives, truth)}`.
        methods: By name, anything that `map` takes as `method`, or a dictionary of `map`'s keywords.
        protocols: "crowd" maps all frames. "sparse" maps `sparse.jsonl`, or else frames 80 m apart.
        baseline: The name of the method that gains are measured from. The default is the last.
        prior: For the methods that use one and name none of their own.
        config: For the methods that have none of their own, and for reading and scoring.
        out: Keeps the results in `out/<method>/<protocol>/<area>/`.
        quiet: Prints nothing.

    Returns:
        For each method, protocol and region ("visible", "hidden" or "full"): `miou`, its standard `error`,
        the `gain`, its paired `gain_error`, and `ious` by class. Errors are over squares of 100 m.
    """
    protocols = [protocols] if isinstance(protocols, str) else protocols
    if not protocols or set(protocols) - set(PROTOCOLS):
        raise CsmapError(f"the protocols must be among {', '.join(PROTOCOLS)}, not {protocols}")
    baseline = baseline or next(reversed(list(methods)), "")
    if baseline not in methods:
        raise CsmapError(f"give methods as {{name: method}}, with any baseline among them, not {methods}")
    keywords = {name: _keywords(method, prior, config) for name, method in methods.items()}
    places, cell = read_areas(areas, config), load_settings(config).evaluation.crowd_cell
    result = Benchmark({name: {} for name in methods})
    for protocol in protocols:
        maps, seconds = {}, {}
        for name, own in keywords.items():
            start, folder = time.perf_counter(), None if out is None else Path(out, safe_name(name), protocol)
            maps[name] = [_map(area, protocol, folder, own) for area in places]
            seconds[name] = time.perf_counter() - start
        classes = _classes([found for own in maps.values() for found in own], places)
        counts: dict[str, dict] = {name: {} for name in methods}
        for name in methods:
            for area, found in zip(places, maps[name], strict=True):
                blocks = block_counts(found, area.truth, area.drives[protocol], classes, cell)
                counts[name] |= {(area.name, block): table for block, table in blocks.items()}
        if not any(table[..., 0].any() for own in counts.values() for table in own.values()):
            raise CsmapError("no map meets its truth: are the drives and the truth in the same coordinates?")
        for name, scores in compare(counts, baseline).items():
            for score in scores.values():
                score["ious"] = dict(zip(classes, score["ious"], strict=True))
            result[name][protocol] = scores | {"baseline": baseline, "seconds": seconds[name]}
    if not quiet:
        print(result)
    return result


def read_areas(areas: Areas, config: ConfigSource = None) -> list[Area]:
    """The areas of `benchmark`, with their drives under each protocol."""
    if isinstance(areas, Mapping):
        return [
            Area(name, truth, {"crowd": own, "sparse": thinned(own)}) for name, (own, truth) in areas.items()
        ]
    found = []
    for root in map(Path, [areas] if isinstance(areas, str | os.PathLike) else areas):
        truths = [*root.glob("truth.geojson")] or sorted(root.glob("*/truth.geojson"))
        if not (folders := [path.parent.resolve() for path in truths if (path.parent / "drives").is_dir()]):
            raise CsmapError(f"{root}: found no area with truth.geojson and drives/")
        found += [_read_area(folder, config) for folder in folders]
    if len({area.name for area in found}) < len(found):
        raise CsmapError("two areas have folders of the same name")
    return found


def thinned(drives: Sequence[Drive], spacing: float = 80.0) -> list[Drive]:
    """Frames that are all `spacing` metres apart, which leaves gaps between their views."""
    taken, sparse = np.zeros((0, 2)), []
    for drive in drives:
        chosen = np.zeros(len(drive.times), bool)
        for index, position in enumerate(drive.poses[:, :2]):
            if (np.hypot(*(taken - position).T) >= spacing).all():
                taken, chosen[index] = np.vstack([taken, position]), True
        sparse += [drive.of_frames(chosen)] * bool(chosen.any())
    return sparse


def _read_area(folder: Path, config: ConfigSource) -> Area:
    place, given = stored_georeference(folder / "truth.geojson"), folder / "sparse.jsonl"
    crowd, place = read_located_drives(folder / "drives", crs=place.crs if place else None, config=config)
    crs = place.crs if place else None
    sparse = read_located_drives(given, crs=crs, config=config)[0] if given.exists() else thinned(crowd)
    truth = read_hd_map(folder / "truth.geojson", place)
    return Area(folder.name, truth, {"crowd": crowd, "sparse": sparse})


def _keywords(method: Any, prior: Any, config: ConfigSource) -> dict[str, Any]:
    own = method if isinstance(method, Mapping) else {"method": method}
    keywords: dict[str, Any] = {"config": config, **own}
    if keywords.get("method") not in ("vector", "grid"):
        keywords.setdefault("prior", prior)
    Request(**keywords)  # Refuses a mistake before any area is mapped.
    return keywords


def _map(area: Area, protocol: str, out: Path | None, keywords: Mapping[str, Any]) -> VectorMap:
    drives = [replace(drive, city=None) for drive in area.drives[protocol]]  # An area is one map.
    return mapping.run_mapping(drives, out / safe_name(area.name) if out else None, **keywords)[""].map


def _classes(maps: Sequence[VectorMap], places: Sequence[Area]) -> list[str]:
    """Those that some method maps, and that some truth has."""
    surveyed = {line.class_name for area in places for line in area.truth.lines}
    surveyed |= {name for area in places for name in area.truth.areas}
    return [name for name in Schema.joined(*(found.schema for found in maps)).names if name in surveyed]
