"""The frames that one map is made from, and how a stage is run over their regions."""

import copy
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from tqdm import tqdm

from csmap_jax.alignment.result import move_tracks
from csmap_jax.config import Settings
from csmap_jax.errors import warn
from csmap_jax.formats.parsing.values import some
from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.records import Drive, PoseCorrections, Track, earliest
from csmap_jax.records.drives import if_stated
from csmap_jax.scale.executors import Executor, Stage, Task
from csmap_jax.scale.frames import HEIGHT, POSE, TIME, Drives
from csmap_jax.scale.serialisation import pack_typed, unpack_typed
from csmap_jax.scale.state import State

_LOG = logging.getLogger("csmap")
_CELL, _LARGE_CITY = 32.0, 256  # metres, and the number of such cells that about 8 km of road pass through
_MANY_FRAMES = 5000  # which make a city large too
_SIZE, _BUSY = 400.0, 1000  # a region's side in metres, and the frames in one at which that is halved
_FINE = 128.0  # metres; smaller regions share so many frames that a new drive redoes no fewer


class City:
    """One city's frames in a state, or those of `only` one drive.

    `given` has every frame as it came. Stages get `frames`, which are corrected once `corrections` are known.
    """

    def __init__(
        self,
        state: State,
        name: str | None,
        settings: Settings,
        only: str | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ):
        self.state, self.name, self.settings, self.only, self.progress = state, name, settings, only, progress
        self.executor = executor or Executor(settings.regions.processes)
        self.given = self.frames = state.frames(name, only)
        self.schema, self.drive_names = self.given.schema, [only] if only else state.drive_names(name)
        self.corrections: Sequence[PoseCorrections] = ()
        self._paths = list(Drives(self.given))

    def corrected(self, corrections: Sequence[PoseCorrections]) -> "City":
        """The city with a correction for each of its `paths`, and without the frames that they leave out."""
        city, headers, used = copy.copy(self), self.given.headers.copy(), np.ones(len(self.given), bool)
        for one, (_, rows) in zip(corrections, self.given.by_drive(), strict=bool(corrections)):
            headers[rows, POSE] += one.shifts
            headers[rows, HEIGHT] += 0 if one.lifts is None else one.lifts
            used[rows] = one.used
        city.corrections, city.frames = corrections, replace(self.given, headers=headers)[used]
        return city

    @cached_property
    def anchor(self) -> tuple[float, float]:
        """The origin of both the regions and the evidence grid.

        A small area's is its earliest frame, so that its map does not depend on where (0, 0) lies. A large
        city's is (0, 0), so that no new drive can move the regions, however old it is.
        """
        times, xy = self.given.headers[:, TIME], self.given.poses[:, :2]
        starts = ((name, rows.start) for name, rows in self.given.by_drive())
        first = earliest((times[row], name, xy[row, 0], xy[row, 1]) for name, row in starts)
        small = len(np.unique(xy // _CELL @ [1, 1j])) < _LARGE_CITY and len(xy) < _MANY_FRAMES
        x, y = self.settings.vector.anchor or (first[2:] if small else (0, 0))
        return float(x), float(y)

    @cached_property
    def busy(self) -> bool:
        squares = Lattice(self.anchor, _SIZE).square_of(self.given.poses[:, :2]) @ [1, 1j]
        return bool(np.unique(squares, return_counts=True)[1].max(initial=0) > _BUSY)

    @property
    def fine(self) -> float | None:
        """The size of region for a stage that needs little context, so that a new drive redoes least."""
        return _FINE if self.busy else None

    def lattice(self, halo: float = 0.0, size: float | None = None) -> Lattice:
        """Regions of the user's size, or else of this one, or else of the usual one.

        Small regions cost a quarter more in all, and make each new drive about half as costly.
        """
        usual = _SIZE / 2 if self.busy else _SIZE
        return Lattice(self.anchor, self.settings.regions.size or size or usual, halo)

    def paths(self) -> list[Drive]:
        """Each drive that has frames, with its poses as given and without its detections."""
        return self._paths

    def driven_paths(self) -> list[Track]:
        """Where each vehicle drove, by its corrected poses."""
        own = ((name, self.frames.headers[rows]) for name, rows in self.frames.by_drive())
        return [
            Track(name, rows[:, POSE][:, :2], rows[:, TIME], drive=name, heights=if_stated(rows[:, HEIGHT]))
            for name, rows in own
        ]

    def tracks(self) -> list[Track]:
        """The state's tracks for this city, moved with the drives that recorded them.

        Tracks and drives need not both name their city. With several, such a track goes with its drive.
        """
        state, drives = self.state, set(self.drive_names)
        held, alone = state.cities("tracks"), len(state.cities("drives")) == 1
        if self.name is None:
            tracks = list(state.tracks(held[0] if alone and len(held) == 1 else None))
        else:
            unplaced = (track for track in state.tracks(None) if alone or track.drive in drives)
            tracks = [*state.tracks(self.name), *unplaced]
        if held and not tracks:
            cities = some([name or "no city" for name in held])
            warn(f"no track is used: they belong to {cities}, and the drives to {self.name or 'no city'}")
        own = [track for track in tracks if self.only is None or track.drive in (None, self.only)]
        return move_tracks(own, self.corrections)

    def each_region(
        self,
        stage: Stage,
        lattice: Lattice,
        inputs: Callable[[Square], Any],
        verb: str = "",
        sight: float | None = None,
    ) -> dict[Square, Any]:
        """The stage's result for each square that a frame sees, from the cache if it is there.

        `inputs` gives the stage's last argument for a square. `verb` names the work in the log. A stage
        gets the frames that see the lattice's halo or, with `sight`, that many metres of it.
        """
        seen = self.frames.by_square(lattice if sight is None else replace(lattice, halo=sight))
        tasks = [Task(self.frames[rows], lattice.region(one), inputs(one)) for one, rows in seen.items()]
        packed, computed = self._results(stage, tasks)
        work = (f"{self.name}: " if self.name else "") + (verb or f"{stage.name}: computed")
        _LOG.info("%s %d of %d regions", work, computed, len(tasks))
        results, alike = {}, dict[str, list[tuple[str, Square]]]()
        for square, data in zip(seen, packed, strict=True):
            results[square], messages = unpack_typed(data)
            for message in messages:  # Those that differ only in their numbers are given once.
                alike.setdefault(re.sub(r"\d+|s\b", "", message), []).append((message, square))
        for (message, square), *others in alike.values():
            (x, y), more = lattice.middle(square), f", and likewise in {len(others)} more" if others else ""
            warn(f"{message} (in the region around {x:.0f}, {y:.0f}{more})" if len(seen) > 1 else message)
        return results

    def _results(self, stage: Stage, tasks: Sequence[Task]) -> tuple[list[bytes], int]:
        """Each task's packed result, and how many of them the cache lacked."""
        cache = None if stage.fingerprint is None else self.state.cache
        own = cache and pack_typed(stage.fingerprint)
        keys = [cache.key(stage.name, [own, x.frames.digest(), *x[1:]]) for x in tasks] if cache else []
        packed = list(map(cache.get, keys)) if cache else [b""] * len(tasks)
        missing = [number for number, data in enumerate(packed) if not data]

        def done(rank: int, data: bytes) -> None:
            packed[missing[rank]] = data
            if cache:
                cache.put(keys[missing[rank]], data)
            bar.update()

        with tqdm(None, stage.name, len(missing), leave=False, disable=not self.progress) as bar:
            if missing:
                self.executor.run_regions(stage, [tasks[n] for n in missing], self.state.detections, done)
        return packed, len(missing)
