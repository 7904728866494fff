"""The classes of a map, as data, and the attributes that a painted line may have."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

# An outline is a ring that is mapped and drawn as a line. An area is a ring that is filled.
Kind = Literal["line", "outline", "area"]

# Drives and states store indices into these two, so only append. Index 0 is "not reported".
MARKINGS = (None, "solid", "dashed", "double_solid", "double_dashed", "solid_dashed", "dashed_solid")
COLOURS = (None, "white", "yellow", "blue", "red", "green", "orange", "violet", "black")

_USUAL_KINDS: dict[str, Kind] = {
    "ped_crossing": "outline",
    "intersection": "area",
    "reversal_lane": "area",
    "road": "area",
}


def reversed_marking(marking: str | None) -> str | None:
    """The same paint along the opposite direction. A double marking is named from left to right."""
    return {"solid_dashed": "dashed_solid", "dashed_solid": "solid_dashed"}.get(marking or "", marking)


@dataclass(frozen=True)
class Schema:
    """Class names in the order of their indices, each with its kind of geometry."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]

    def __post_init__(self) -> None:
        # A schema that was stored comes back with lists, and must stay hashable.
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "kinds", tuple(self.kinds))
        if len(set(self.names)) != len(self.names) or len(self.names) != len(self.kinds):
            raise ValueError(f"a schema needs distinct names and a kind for each, not {self}")

    @classmethod
    def of(cls, names: Iterable[str]) -> "Schema":
        """These classes with their usual kinds. A class that csmap has not heard of is a line."""
        names = tuple(names)
        return cls(names, tuple(_USUAL_KINDS.get(name, "line") for name in names))

    def __len__(self) -> int:
        return len(self.names)

    def index(self, name: str) -> int:
        return self.names.index(name)

    def kind(self, name: str) -> Kind:
        """The class's kind here, or its usual one if this schema lacks it."""
        return self.kinds[self.index(name)] if name in self.names else _USUAL_KINDS.get(name, "line")

    def joined(self, *others: "Schema") -> "Schema":
        """These classes, then the others' new ones by name, so that the order of input does not matter."""
        theirs = sorted({pair for other in others for pair in zip(other.names, other.kinds, strict=True)})
        new = {name: kind for name, kind in theirs if name not in self.names}
        return Schema((*self.names, *new), (*self.kinds, *new.values()))


# The classes that MapTR-family detectors number 0, 1 and 2.
DEFAULT_SCHEMA = Schema.of(("ped_crossing", "divider", "boundary"))
