"""What a stage must offer, to be run region by region, cached in a state, or sent to workers."""

from collections.abc import Iterable
from typing import Any, Protocol

from csmap_jax.records import Drive, Region


class Stage(Protocol):
    """Work on one region. It is a pure function, so its result can be cached or computed elsewhere."""

    @property
    def name(self) -> str: ...

    @property
    def halo(self) -> float: ...

    @property
    def fingerprint(self) -> Any:
        """Everything besides the call's arguments that the result depends on.

        None says that the stage holds a user's own code. It is then not cached or sent to local workers.
        """

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Any) -> Any:
        """`drives` hold the frames that see into `region.window`, and can be iterated more than once."""
