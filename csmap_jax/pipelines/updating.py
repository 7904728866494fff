"""`--base-map`: compares each region's drives with the base map, and writes it back in its own form."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csmap_jax.config import Settings
from csmap_jax.config.update import RecencySettings
from csmap_jax.errors import warn
from csmap_jax.formats.base_map import BaseMap, read_base_map
from csmap_jax.formats.changes import changes_document, read_changes
from csmap_jax.formats.export.lanelet2 import PROJECTOR_FILE
from csmap_jax.formats.geojson import write_collection
from csmap_jax.formats.parsing.text import PathLike, read_bytes
from csmap_jax.formats.parsing.values import some
from csmap_jax.formats.patching.geojson import patched_geojson
from csmap_jax.formats.staging import write_file
from csmap_jax.geometry.lattice import Square
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Run
from csmap_jax.records import Change, Drive, MapLine, Region, VectorMap
from csmap_jax.records.changes import Decision
from csmap_jax.records.georeference import Georeference
from csmap_jax.runtime import release_freed_memory
from csmap_jax.scale.city import City
from csmap_jax.scale.frames import RANGE
from csmap_jax.update import decisions
from csmap_jax.update.applying import apply_changes, without_steps
from csmap_jax.update.changes import Comparison
from csmap_jax.update.checks import check_agreement, check_overlap
from csmap_jax.update.confidence import LIKELY, judged
from csmap_jax.update.evidence import weigh
from csmap_jax.update.heights import on_datum
from csmap_jax.update.lanelet2 import patch_lanelet2
from csmap_jax.update.outcome import Update, confirm
from csmap_jax.update.recency import current_drives
from csmap_jax.update.strands import Strands
from csmap_jax.update.tally import Looks, Places, tally
from csmap_jax.vector.detector import Detector

_Inputs = tuple[Places, list[MapLine]]  # of a region, with the base map's lines around it


@dataclass(frozen=True)
class Tallier:
    """A `Stage` that counts what a region's frames detected along the base map's lines and the new ones."""

    fingerprint: tuple[Detector, RecencySettings]
    name: str = "update"

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: _Inputs) -> list[tuple[str, Looks]]:
        detector, recency = self.fingerprint
        return list(tally(*inputs, current_drives(drives, recency), detector))


def open_base_map(path: PathLike, city: City, georeference: Georeference | None) -> BaseMap:
    """Reads the base map into the drives' metres, and refuses one that lies elsewhere."""
    base = read_base_map(path, georeference, city.schema)
    release_freed_memory()
    check_overlap(base, city.frames.poses[:, :2], city.name)
    return base


def update(run: Run, city: City, result: Result) -> Result:
    """The stage that turns the drives' own map into the updated base map."""
    base, settings = run.base, run.settings.update
    assert base is not None
    comparison = compare(city, base, result.map, run.settings)
    old, near = comparison.old, comparison.old.stations.lines
    check_agreement(base, old, comparison.new.stations, settings.min_agreement)
    if not old.seen.any():
        warn("no frame had a line of the base map in view, so none was confirmed or removed")
    changes = _decided(judged(comparison.findings(), settings), run, city, near.values())
    changes, edits, lines = patch_lanelet2(base, near, changes, city.driven_paths())
    if unsafe := sum(change.status == "unsafe" for change in changes):
        warn(f"{unsafe} change(s) cannot be applied safely and were left out: changes.geojson says why")
    changes = without_steps(near, changes)
    confirmed, metres = confirm(base, old, changes)
    pieces = apply_changes(lines | confirmed, changes)
    updated = replace(base.map, lines=tuple(piece.line for piece in pieces), georeference=run.georeference)
    updated = replace(updated, schema=updated.schema.joined(base.schema), city=updated.city or city.name)
    found = Update(base, updated, tuple(changes), metres, pieces, edits)
    release_freed_memory()
    return result.adding(found.summary, map=updated, update=found)


def compare(city: City, base: BaseMap, fresh: VectorMap, settings: Settings) -> Comparison:
    """The evidence along the base map's lines near the drives, and along the `fresh` ones."""
    stage = Tallier((Detector.of(settings.vector), settings.update.recency))
    schema, sight = city.schema, np.sqrt(2) * np.abs(city.frames.headers[:, RANGE]).max(initial=0)
    old = Strands(base.near(city.frames.poses[:, :2], sight), schema)
    lines = [x for x in fresh.lines if x.source == "observed" and x.class_name in base.schema.names]
    new = Strands(dict(enumerate(on_datum(lines, old, schema))), schema)
    points, classes = np.r_[old.points, new.points], np.r_[old.classes, new.classes]
    lattice = city.lattice(settings.regions.halo)
    windows = lattice.seen_from(points[:, :2])

    def inputs(square: Square) -> _Inputs:
        rows = windows.setdefault(square, np.zeros(0, int))
        surveyed, core = rows < len(old.points), (lattice.square_of(points[rows, :2]) == [square]).all(axis=1)
        around = (old.lines[index] for index in np.unique(old.line_of[rows[surveyed]]))
        bare = [MapLine(line.class_name, line.points, heights=line.heights) for line in around]
        return Places(points[rows], classes[rows], surveyed, core), bare

    tallies = [
        (name, looks._replace(places=windows[square][looks.places].astype(np.int32)))
        for square, own in sorted(city.each_region(stage, lattice, inputs).items())
        for name, looks in own
    ]
    on_old, on_new = weigh(old, new, tallies, list(city.paths()))
    return Comparison(on_old, on_new, schema, settings.update)


def _decided(changes: list[Change], run: Run, city: City, near: Iterable[MapLine]) -> list[Change]:
    """The changes under this run's decisions and those that the state remembers, which it then renews."""
    source = run.request.decisions
    remembered = [Decision(*fields) for fields in city.state.facts.get("changes", [])]
    given = [] if source in (None, "all") else read_changes(source, run.georeference)
    changes, unused = decisions.following(changes, given, remembered)
    changes = [one for one in changes if one.confidence >= LIKELY or one.status in decisions.DECIDED]
    changes = decisions.named(changes, [*given, *remembered], near)
    if source == "all":
        changes = [c if c.status == "rejected" else decisions.decided(c, "accepted") for c in changes]
    elif source is not None and not any(one.status in decisions.DECIDED for one in given) and not remembered:
        warn(f"{Path(source).name} decides nothing: set a change's status to accepted or rejected")
    if lost := [one.id or one.kind for one in unused if any(one is other for other in given)]:
        warn(
            f"{len(lost)} decision(s) fit no change that this run found: {some(lost)}. "
            "Give the base map and the drives that the changes were found with"
        )
    city.state.facts["changes"] = [*map(Decision.of, changes), *(x._replace(properties=None) for x in unused)]
    return changes


def write_update(folder: Path, update: Update, georeference: Georeference | None = None) -> None:
    """Writes `changes.geojson`, and `map.geojson` or `lanelet2.osm` if the base map was in that format."""
    base = update.base
    document = changes_document(update.changes, georeference, metres=update.metres, city=update.map.city)
    write_collection(folder / "changes.geojson", document)
    if base.document is not None:
        write_collection(folder / "map.geojson", patched_geojson(base, update.pieces, update.map))
    if base.osm is not None:
        version = None if update.map.version == base.osm.version else update.map.version
        write_file(folder / "lanelet2.osm", base.osm.edited(update.edits, version))
        # The patched map is in the base map's projection, not in the one that csmap's own export uses.
        (folder / PROJECTOR_FILE).unlink(missing_ok=True)
        if (projector := base.path.with_name(PROJECTOR_FILE)).is_file():
            write_file(folder / PROJECTOR_FILE, [read_bytes(projector)])
