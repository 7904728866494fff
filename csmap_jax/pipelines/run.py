"""What the stages of a mapping run are given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from csmap_jax.config import Settings
from csmap_jax.geometry.polyline import Points
from csmap_jax.pipelines.request import Request
from csmap_jax.pipelines.result import Result
from csmap_jax.records import MapLine
from csmap_jax.records.georeference import Georeference
from csmap_jax.scale.city import City

if TYPE_CHECKING:  # Only a run with a base map imports the HD map readers.
    from csmap_jax.formats.base_map import BaseMap


@dataclass(frozen=True, eq=False)
class Run:
    """A request, with the maps that go with it read into the drives' metres."""

    request: Request
    georeference: Georeference | None = None
    sd_map: Sequence[Points] = ()
    base: "BaseMap | None" = None
    folder: Path | None = None  # where this map's files go

    @property
    def settings(self) -> Settings:
        return self.request.settings

    @property
    def base_lines(self) -> Sequence[MapLine]:
        return self.base.map.lines if self.base else ()


# A stage adds to the result so far. `city` has the state and the executor, and that result's corrected poses.
RunStage = Callable[[Run, City, Result], Result]
