"""Gives a stage corrected poses. The state keeps the poses as they were given."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.records import Drive, PoseCorrections, Region
from csmap_jax.scale.serialisation import frame_reach
from csmap_jax.scale.stage import Stage
from csmap_jax.scale.state import CELL, LazyDrives

_MARGIN_STEP = 16.0  # metres; the margin is part of each cache key, so it must rarely change
Table = Float[np.ndarray, "_frames 8"]  # a frame's time and given pose, its shift, and 1 if it is used


def table_of(corrections: PoseCorrections) -> Table:
    """The rows of the frames that are moved or left out."""
    table = np.column_stack([corrections.times, corrections.poses, corrections.shifts, corrections.used])
    return table[corrections.shifts.any(axis=1) | ~corrections.used]


def corrected_drive(drive: Drive, table: Table | None) -> Drive:
    """Any subset of a drive's frames, moved as the table says and without those that it leaves out."""
    if table is None:
        return drive
    rows = {tuple(row[:4]): row[4:] for row in table.tolist()}
    frames = np.column_stack([drive.times, drive.poses]).tolist()
    found = np.reshape([rows.get(tuple(frame), (0, 0, 0, 1)) for frame in frames], (-1, 4))
    return replace(drive, poses=drive.poses + found[:, :3]).of_frames(found[:, 3] > 0)


class TablesByCell:
    """Finds the rows that one region needs, so that a correction elsewhere does not outdate its result."""

    def __init__(self, tables: Mapping[str, Table]):
        self._parts: defaultdict[tuple[float, ...], list[tuple[str, Table]]] = defaultdict(list)
        for name, table in tables.items():
            cells, cell_of = np.unique(table[:, 1:3] // CELL, axis=0, return_inverse=True)
            for number, cell in enumerate(cells.tolist()):
                self._parts[tuple(cell)].append((name, table[cell_of.ravel() == number]))

    def within(self, centres: Float[np.ndarray, "cells 2"]) -> dict[str, Table]:
        found = defaultdict(list)
        for cell in (centres // CELL).tolist():
            for name, part in self._parts.get(tuple(cell), ()):
                found[name].append(part)
        return {name: np.concatenate(found[name]) for name in sorted(found)}


class CorrectedInputs(NamedTuple):
    tables: Mapping[str, Table]  # by drive
    inputs: Any  # of the stage itself


@dataclass(frozen=True, eq=False)
class CorrectedStage:
    """A `Stage` that runs another on corrected poses.

    Frames are looked up by their given poses, so its halo is wider by a `margin` that covers every shift.
    """

    stage: Stage
    margin: float

    @classmethod
    def around(cls, stage: Stage, tables: Iterable[Table]) -> "CorrectedStage":
        largest = max(np.abs(table[:, 4:6]).max() for table in tables)
        return cls(stage, float(_MARGIN_STEP * (1 + largest // _MARGIN_STEP)))

    @property
    def name(self) -> str:
        return self.stage.name

    @property
    def halo(self) -> float:
        return self.stage.halo + self.margin

    @property
    def fingerprint(self) -> Any:
        return self.stage.fingerprint

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: CorrectedInputs) -> Any:
        own = Region(region.core, self.stage.halo)
        low, high = np.reshape(own.window, (2, 2))

        def load() -> Iterator[Drive]:
            for given in drives:
                drive = corrected_drive(given, inputs.tables.get(given.name))
                xy, reach = drive.poses[:, :2], frame_reach(drive)[:, None]
                if (seeing := ((xy + reach >= low) & (xy - reach <= high)).all(axis=1)).any():
                    yield drive.of_frames(seeing)

        return self.stage(LazyDrives(load), own, inputs.inputs)
