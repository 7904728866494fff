"""The arguments of a mapping run, and what its stages are given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from csmap_jax.config import ConfigSource, Settings, load_settings
from csmap_jax.config.alignment import pose_error_setting
from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import Origin
from csmap_jax.formats.remote import PathLike
from csmap_jax.geometry.polyline import Points
from csmap_jax.pipelines.reading import DriveInputs, TrackInputs, as_list
from csmap_jax.records import MapLine
from csmap_jax.records.georeference import Georeference

if TYPE_CHECKING:  # Only the runs that use them import the HD map readers and Flax.
    from csmap_jax.formats.base_map import BaseMap
    from csmap_jax.prior.model import Prior

METHODS = ("generative", "latent", "vector", "grid")


@dataclass(frozen=True, eq=False)
class Request:
    """See `pipelines.mapping.map` for the meaning of each field."""

    inputs: DriveInputs = ()
    out: PathLike | None = None
    method: str | Callable[..., Any] = "generative"
    per_drive: bool = False
    poses: PathLike | None = None
    sd_map: PathLike | Sequence[Points] | None = None
    prior: "PathLike | Prior | None" = None
    observed_only: bool = False
    pose_error: str | float | None = None
    base_map: PathLike | None = None
    decisions: PathLike | None = None
    lanes: bool = False
    with_guesses: bool = False
    tracks: TrackInputs = ()
    origin: Origin = None
    crs: str | None = None
    state: PathLike | None = None
    forget: str | Sequence[str] = ()
    beam: Sequence[str] | None = None
    config: ConfigSource = None
    progress: bool = False

    @cached_property
    def settings(self) -> Settings:
        overrides: dict[str, object] = {}
        if self.observed_only:
            overrides["generative.tracing.observed_only"] = True
        if self.prior == "open":  # So that no weights are non-commercial.
            overrides["lane_graph.model"] = "open"
        if self.pose_error is not None:
            overrides["alignment.pose_error"] = pose_error_setting(self.pose_error)
        return load_settings(self.config, overrides)

    @property
    def mapping_method(self) -> str | Callable[..., Any]:
        """An update acts only on observed lines, so it has no use for the prior."""
        return "vector" if self.method == "generative" and self.base_map is not None else self.method

    @property
    def paths(self) -> list[object]:
        """Every argument that may name a file or folder to read."""
        others = (self.poses, self.sd_map, self.prior, self.base_map, self.decisions, self.state, self.config)
        return [*as_list(self.inputs), *as_list(self.tracks), *others]

    def __post_init__(self) -> None:
        for name in ("inputs", "tracks", "forget"):  # A generator can be read only once.
            object.__setattr__(self, name, as_list(getattr(self, name)))
        if isinstance(self.sd_map, list | tuple) and not self.sd_map:
            object.__setattr__(self, "sd_map", None)
        for fault in self._faults():
            raise CsmapError(fault)

    def _faults(self) -> Iterator[str]:
        for_prior = self.sd_map is not None or self.prior is not None
        if not callable(self.method) and self.method not in METHODS:
            yield f"unknown method {self.method!r}: choose from {', '.join(METHODS)}"
        if self.method in ("vector", "grid") and for_prior:
            yield f"--sd-map and --prior go with --method generative or latent, not {self.method}"
        if self.base_map not in (None, "none") and (for_prior or self.per_drive):
            yield "--base-map cannot go with --sd-map, --prior or --per-drive"
        if self.tracks and not self.lanes:
            yield "--tracks are for the lane graph, so they need --lanes"
        if self.settings.outputs.hrmapnet and self.per_drive:
            yield "HRMapNet's file holds one map for each city, so it cannot go with --per-drive"
        if self.per_drive + (self.state is not None) + (self.beam is not None) > 1:
            yield "choose one of --per-drive, --state and --beam"
        if self.forget and self.state is None:
            yield "--forget removes drives from a state, so it needs --state"


@dataclass(frozen=True, eq=False)
class Run:
    """A request, with the maps that go with it read into the drives' metres."""

    request: Request
    georeference: Georeference | None = None
    sd_map: Sequence[Points] = ()
    base: "BaseMap | None" = None

    @property
    def settings(self) -> Settings:
        return self.request.settings

    @property
    def base_lines(self) -> Sequence[MapLine]:
        return self.base.map.lines if self.base else ()
