"""The arguments of a mapping run, and the combinations that are refused."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from csmap_jax.config import ConfigSource, Settings, load_settings
from csmap_jax.config.alignment import pose_error_setting
from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import Origin
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.polyline import Points
from csmap_jax.pipelines.reading import DriveInputs, TrackInputs, as_list

if TYPE_CHECKING:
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
        overrides: dict[str, object] = (
            {"generative.tracing.observed_only": True} if self.observed_only else {}
        )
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
    def has_sd_map(self) -> bool:
        return bool(len(self.sd_map) if isinstance(self.sd_map, list | tuple) else self.sd_map is not None)

    @property
    def paths(self) -> list[object]:
        """Every argument that may name a file or folder to read."""
        others = (self.poses, self.sd_map, self.prior, self.base_map, self.decisions, self.state, self.config)
        return [*as_list(self.inputs), *as_list(self.tracks), *others]

    def __post_init__(self) -> None:
        for name in ("inputs", "tracks", "forget"):  # A generator can be read only once.
            object.__setattr__(self, name, as_list(getattr(self, name)))
        out, method = Path(self.out) if self.out else None, self.method
        for refused, message in (
            (
                not callable(method) and method not in METHODS,
                f"unknown method {method!r}: choose from {', '.join(METHODS)}",
            ),
            (
                method in ("vector", "grid") and (self.has_sd_map or self.prior is not None),
                f"--sd-map and --prior go with --method generative or latent, not {method}",
            ),
            (
                self.base_map not in (None, "none")
                and (self.has_sd_map or self.prior is not None or self.per_drive),
                "--base-map cannot go with --sd-map, --prior or --per-drive",
            ),
            (self.tracks and not self.lanes, "--tracks are for the lane graph, so they need --lanes"),
            (
                self.settings.outputs.hrmapnet and self.per_drive,
                "HRMapNet's file holds one map for each city, so it cannot go with --per-drive",
            ),
            (
                self.per_drive + (self.state is not None) + (self.beam is not None) > 1,
                "choose one of --per-drive, --state and --beam",
            ),
            (self.forget and self.state is None, "--forget removes drives from a state, so it needs --state"),
            (out and out.exists() and not out.is_dir(), f"{out} is a file, and the results need a folder"),
        ):
            if refused:
                raise CsmapError(message)
