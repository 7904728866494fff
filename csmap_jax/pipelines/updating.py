"""`--base-map`: compares each region's drives with the base map, and writes it back in its own form."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely

from csmap_jax.config import Settings
from csmap_jax.config.update import UpdateSettings
from csmap_jax.errors import warn
from csmap_jax.formats.base_map import BaseMap, Piece, Span, read_base_map
from csmap_jax.formats.changes import changes_document, write_collection
from csmap_jax.formats.parsing.text import PathLike, read_bytes
from csmap_jax.formats.patching.geojson import write_patched_geojson
from csmap_jax.formats.patching.lanelet2 import patch_lanelet2
from csmap_jax.formats.staging import write_file
from csmap_jax.geometry import chains, polyline
from csmap_jax.records import CLASSES, Change, Drive, MapLine, Region, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.scale.city import City
from csmap_jax.scale.lattice import Square
from csmap_jax.update.applying import apply_changes
from csmap_jax.update.changes import find_changes
from csmap_jax.update.checks import check_agreement, check_overlap
from csmap_jax.update.evidence import FleetEvidence, LineEvidence
from csmap_jax.update.recency import current_drives
from csmap_jax.update.stations import Stations, strands_of
from csmap_jax.update.tally import Tally, tally_region

_PROJECTOR = "map_projector_info.yaml"
_CELL = 32.0  # metres: the resolution at which the driven ground is looked up in the base map


@dataclass(frozen=True, eq=False)
class Update:
    """The outcome of an update."""

    base: BaseMap
    map: VectorMap  # the whole updated map
    changes: tuple[Change, ...]  # the most confident first
    metres: dict[str, float]  # of line: confirmed, unseen, undecided, removed, moved and added
    pieces: Sequence[Piece]  # the lines of `map`, each with its place in the base map
    osm: bytes | None = None  # a Lanelet2 base map's file, with the changes applied

    @property
    def summary(self) -> str:
        lengths = ", ".join(f"{length:,.0f} m {status}" for status, length in self.metres.items())
        return f"updated the base map with {len(self.changes)} change(s): {lengths}"


@dataclass(frozen=True)
class Tallier:
    """A `Stage` that counts what a region's frames detected along the base map's lines and the new ones."""

    settings: Settings
    name: str = "update"

    @property
    def halo(self) -> float:
        return self.settings.regions.halo

    @property
    def fingerprint(self) -> list[object]:
        return [self.settings.vector, self.settings.update.likelihood, self.settings.update.recency]

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Sequence[list[MapLine]]) -> Tally:
        base, fresh = inputs
        current = current_drives(drives, self.settings.update.recency)
        return tally_region(base, fresh, current, self.settings, region)


def open_base_map(path: PathLike, city: City, georeference: Georeference | None) -> BaseMap:
    """Reads the base map into the drives' metres, and refuses one that lies elsewhere."""
    base = read_base_map(path, georeference)
    check_overlap(base.map, city.cells[:, :2], city.name)
    return base


def update_city(city: City, base: BaseMap, fresh: VectorMap, settings: Settings) -> Update:
    """Updates `base` from a city's localised drives. `fresh` is the map of those drives alone."""
    stage, new = Tallier(settings), shapely.STRtree([shapely.LineString(x.points) for x in fresh.lines])
    lattice = city.lattice(stage.halo)

    def inputs(square: Square) -> list[list[MapLine]]:
        window = lattice.region(square).window
        return [base.near(window), [fresh.lines[index] for index in np.sort(new.query(shapely.box(*window)))]]

    tallies = city.each_region(stage, inputs)
    return update_base_map(base, fresh, [tallies[square] for square in sorted(tallies)], settings.update)


def update_base_map(
    base: BaseMap, fresh: VectorMap, tallies: Sequence[Tally], settings: UpdateSettings
) -> Update:
    """Decides what changed, and applies it. Only the base map's lines near the drives are examined.

    Args:
        base: From `formats.base_map.read_base_map`.
        fresh: The vector map of the drives, with its regions joined.
        tallies: From `update.tally.tally_region`, one for each region.
        settings: The `update` section.

    Raises:
        CsmapError: If the base map does not fit what the drives saw.
    """
    fleet = FleetEvidence(tallies, settings.likelihood)
    cells = np.unique(np.floor(fleet.tally.xy / _CELL) @ [1, 1j]) * _CELL
    near = base.indices_near(
        shapely.box(cells.real - _CELL, cells.imag - _CELL, cells.real + 2 * _CELL, cells.imag + 2 * _CELL)
    )
    lines = [base.map.lines[index] for index in near]
    old = fleet.on_base(Stations.of(strands_of(lines)))
    new = fleet.on_new(
        Stations.of(strands_of([x for x in fresh.lines if x.source == "observed"], join=False))
    )
    check_agreement(base.map, old.stations, old.seen, new.stations, settings.min_agreement)
    if not old.seen.any():
        warn("no frame had a line of the base map in view, so none was confirmed or removed")

    changes = [
        c if c.line is None else replace(c, line=near[c.line], base_id=base.id_of(near[c.line]))
        for c in find_changes(lines, old, new, fleet, settings)
    ]
    osm = None
    if base.kind == "lanelet2":
        osm, changes = patch_lanelet2(base, changes, settings.min_lane_width)
    changes = [
        replace(change, id=str(number), status="unsafe" if change.withheld else "applied")
        for number, change in enumerate(changes, 1)
    ]
    if withheld := sum(change.withheld is not None for change in changes):
        warn(f"{withheld} change(s) cannot be applied safely and were left out: changes.geojson says why")

    confirmed = {near[line]: spans for line, spans in _spans(old, old.ratio > 0).items()}
    pieces = apply_changes(base.map.lines, changes, confirmed)
    updated = replace(base.map, lines=tuple(piece.line for piece in pieces), city=base.map.city or fresh.city)
    metres = _metres(base, old, near, changes)
    return Update(base, updated, tuple(changes), metres, pieces, osm)


def write_update(folder: Path, update: Update, georeference: Georeference | None = None) -> None:
    """Writes `changes.geojson`, and `map.geojson` or `lanelet2.osm` if the base map was in that format.

    The changes are in longitude and latitude if `georeference` is geographic.
    """
    document = changes_document(update.changes, georeference, metres=update.metres, city=update.map.city)
    write_collection(folder / "changes.geojson", document)
    if update.base.kind == "geojson":
        write_patched_geojson(folder / "map.geojson", update.base, update.pieces, update.map.city)
    if update.osm is not None:
        write_file(folder / "lanelet2.osm", [update.osm])
        # The patched map is in the base map's projection, not in the one that csmap's own export uses.
        (folder / _PROJECTOR).unlink(missing_ok=True)
        if (projector := update.base.path.with_name(_PROJECTOR)).is_file():
            write_file(folder / _PROJECTOR, [read_bytes(projector)])


def _spans(old: LineEvidence, chosen: np.ndarray) -> dict[int, list[Span]]:
    """The chosen stations as stretches of each base line."""
    spans, stations = defaultdict(list), old.stations
    for strand in np.unique(stations.strand_of[chosen]):
        first, after = stations.offsets[strand : strand + 2]
        for run in chains.runs(chosen[first:after]):
            own, start, stop = stations.extent(slice(first + run.start, first + run.stop))
            for index, span in own.spans(start, stop):
                spans[index].append(span)
    return {index: sorted(found) for index, found in spans.items()}


def _metres(
    base: BaseMap, old: LineEvidence, near: Sequence[int], changes: Sequence[Change]
) -> dict[str, float]:
    """The length of line in each status. All but `added` sum to the length of the base map."""
    metres = Counter[str]()
    changed = defaultdict(list)
    for change in changes:
        points = change.new if change.old is None else change.old
        metres[change.kind] += 0 if points is None else polyline.length(points)  # type: ignore[assignment]
        changed[change.line].append(change.span)
    for status, chosen in (("confirmed", old.ratio > 0), ("undecided", old.seen & (old.ratio <= 0))):
        for line, spans in _spans(old, chosen).items():
            overlap = sum(np.ptp(np.clip(spans, *span), axis=1).sum() for span in changed[near[line]])
            metres[status] += np.ptp(spans, axis=1).sum() - overlap
    total = sum(polyline.length(line.points) for line in base.map.lines if line.class_name in CLASSES)
    unseen = max(total - metres.total() + metres["added"], 0)
    statuses = ("confirmed", "undecided", "unseen", "removed", "moved", "added")
    return {status: float(unseen if status == "unseen" else metres[status]) for status in statuses}
