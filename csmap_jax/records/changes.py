"""The result of comparing drives with a base map."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class Change:
    """A difference between a base map and what the drives saw."""

    kind: Literal["added", "removed", "moved"]
    class_name: str
    old: Float[np.ndarray, "n 2"] | None  # the stretch of the base map; None if added
    new: Float[np.ndarray, "m 2"] | None  # None if removed
    confidence: float
    drives: tuple[str, ...]  # the names of those that support it
    first_seen: float
    last_seen: float
    line: int | None = None  # index of the base map's line that `old` is part of
    span: tuple[float, float] = (0.0, 0.0)  # where `old` starts and ends, in metres along that line
    base_id: str | None = None  # that line's id in the base map's file
    withheld: str | None = None  # why the change was reported but not applied
