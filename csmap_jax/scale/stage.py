"""What a stage must offer, to be run region by region, cached in a state, or sent to Beam's workers."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from csmap_jax.records import Drive, Region


class Stage(Protocol):
    """Work on one region. It is a pure function, so its result can be cached or computed elsewhere."""

    @property
    def name(self) -> str: ...

    @property
    def halo(self) -> float: ...

    @property
    def fingerprint(self) -> Any:
        """Everything besides the call's arguments that the result depends on."""

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Any) -> Any:
        """`drives` hold the frames that see into `region.window`, and can be iterated more than once."""


class Outcome(NamedTuple):
    result: Any
    warnings: Sequence[str]
    cached: bool = False  # whether it came from an earlier run
