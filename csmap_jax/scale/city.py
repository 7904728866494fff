"""The frames that one map is made from, and how a stage is run over their regions."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from csmap_jax import workers
from csmap_jax.alignment.result import move_tracks
from csmap_jax.config import Settings
from csmap_jax.errors import warn, warn_by_kind
from csmap_jax.formats.parsing.values import some
from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.records import Drive, PoseCorrections, Track, earliest
from csmap_jax.scale.corrections import CorrectedInputs, CorrectedStage, Table, TablesByCell, table_of
from csmap_jax.scale.serialisation import pack_typed, unpack_typed
from csmap_jax.scale.stage import Outcome, Stage
from csmap_jax.scale.state import DriveEntry, State
from csmap_jax.scale.worker_regions import packed_outcome

_LOG = logging.getLogger("csmap")
_LARGE_CITY = 256  # occupied cells, which is about 8 km of road
_WORTH_WORKERS = 2000  # frames; fewer are mapped by the time that a worker has started


def in_process(city: "City", stage: Stage, inputs: Mapping[Square, Any]) -> dict[Square, Outcome]:
    """Runs the regions on this machine's cores, except those whose results the state already holds."""
    lattice, nearby, computed = city.lattice(stage.halo), city.cells_by_square(stage.halo), set()
    # Workers compute on the CPU, so they would only slow an accelerator down.
    processes = city.settings.regions.processes if jax.default_backend() == "cpu" else 1
    if sum(entry.frames for entry in city.entries) > _WORTH_WORKERS:
        workers.start(processes)

    def outcome(square: Square, worker: workers.Worker | None) -> Outcome:
        def compute() -> bytes:
            computed.add(square)
            drives = city.state.drives_seeing(city.name, region.window, nearby[square], city.only)
            return packed_outcome(stage, drives, region, inputs[square], worker)

        region = lattice.region(square)
        key = city.state.persistent and [city.name, stage.fingerprint, region, nearby[square], inputs[square]]
        data = city.state.recall(stage.name, pack_typed(key), compute, region.window)
        bar.update()
        return unpack_typed(data)._replace(cached=square not in computed)

    largest_first = sorted(inputs, key=lambda square: -len(nearby[square]))
    with tqdm(
        desc=stage.name, total=len(inputs), unit="region", disable=not city.progress, leave=False
    ) as bar:
        outcomes = dict(
            zip(largest_first, workers.shared_out(outcome, largest_first, processes), strict=True)
        )
    return {square: outcomes[square] for square in inputs}


@dataclass(frozen=True, eq=False)
class City:
    """One city's frames in a state, or those of `only` one drive. `run_regions` decides where stages run."""

    state: State
    name: str | None
    settings: Settings
    only: str | None = None
    run_regions: Callable[["City", Stage, Mapping[Square, Any]], dict[Square, Outcome]] = in_process
    progress: bool = False
    corrections: Sequence[PoseCorrections] = ()  # of every drive, or of none

    def corrected(self, corrections: Sequence[PoseCorrections]) -> "City":
        """The same city, in which stages get corrected poses and none of the frames that were left out."""
        return replace(self, corrections=corrections)

    @cached_property
    def tables(self) -> dict[str, Table]:
        """The corrections of the drives that have any."""
        return {one.drive: table for one in self.corrections if len(table := table_of(one))}

    @cached_property
    def entries(self) -> list[DriveEntry]:
        return [entry for entry in self.state.drive_entries(self.name) if self.only in (None, entry.name)]

    @cached_property
    def cells(self) -> Float[np.ndarray, "cells 4"]:
        return self.state.cells(self.name, self.only)

    @cached_property
    def anchor(self) -> tuple[float, float]:
        """The origin of both the regions and the evidence grid.

        A small area's is its earliest frame, so that its map does not depend on where (0, 0) lies. A large
        city's is (0, 0), so that no new drive can move the regions, however old it is.
        """
        first = earliest((e.time, e.name, e.x, e.y) for e in self.entries)[2:]
        x, y = self.settings.vector.anchor or (first if len(self.cells) < _LARGE_CITY else (0, 0))
        return float(x), float(y)

    def lattice(self, halo: float = 0.0) -> Lattice:
        return Lattice(self.anchor, self.settings.regions.size, halo)

    def cells_by_square(self, halo: float) -> dict[Square, Float[np.ndarray, "_cells 4"]]:
        """For each square, the cells whose frames may see into it or its halo."""
        rows = self.lattice(halo).seen_from(self.cells[:, :2], self.cells[:, 3])
        return {square: self.cells[own] for square, own in rows.items()}

    def paths(self) -> Iterator[Drive]:
        """Each drive that has frames, with its poses as given and without its detections."""
        return (self.state.drive(self.name, e.name, detections=False) for e in self.entries if e.frames)

    def driven_paths(self) -> list[Track]:
        """Where each vehicle drove, by its corrected poses."""
        if not self.corrections:
            return [
                Track(drive.name, drive.poses[:, :2], drive.times, drive=drive.name) for drive in self.paths()
            ]
        return [
            Track(one.drive, (one.poses + one.shifts)[one.used, :2], one.times[one.used], drive=one.drive)
            for one in self.corrections
            if one.used.any()
        ]

    def tracks(self) -> list[Track]:
        """The state's tracks for this city, moved with the drives that recorded them.

        Tracks and drives need not both name their city. With several, such a track goes with its drive.
        """
        state, drives = self.state, {entry.name for entry in self.entries}
        held, alone = state.cities("tracks"), len(state.cities("drives")) == 1
        if self.name is None:
            tracks = state.tracks(held[0] if alone and len(held) == 1 else None)
        else:
            tracks = state.tracks(self.name) + [t for t in state.tracks(None) if alone or t.drive in drives]
        if held and not tracks:
            cities = some([name or "no city" for name in held])
            warn(f"no track is used: they belong to {cities}, and the drives to {self.name or 'no city'}")
        own = [track for track in tracks if self.only is None or track.drive in (None, self.only)]
        return move_tracks(own, self.corrections)

    def each_region(self, stage: Stage, inputs: Callable[[Square], Any], verb: str = "") -> dict[Square, Any]:
        """The stage's result for each square that frames can see.

        `inputs` gives the stage's last argument for a square. `verb` names the work in the log.
        """
        if self.tables:
            stage, by_cell = CorrectedStage.around(stage, self.tables.values()), TablesByCell(self.tables)
        given = {
            square: CorrectedInputs(by_cell.within(cells[:, :2]), inputs(square))
            if self.tables
            else inputs(square)
            for square, cells in self.cells_by_square(stage.halo).items()
        }
        outcomes = self.run_regions(self, stage, given)
        work = (f"{self.name}: " if self.name else "") + (verb or f"{stage.name}: computed")
        _LOG.info("%s %d of %d regions", work, sum(not one.cached for one in outcomes.values()), len(given))
        warn_by_kind(
            (message, self.lattice().middle(square) if len(outcomes) > 1 else None)
            for square in sorted(outcomes)
            for message in outcomes[square].warnings
        )
        return {square: outcome.result for square, outcome in outcomes.items()}
