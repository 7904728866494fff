"""Settings as frozen dataclasses. The `ConfigDict`, its checks and its reference all derive from them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform, get_args

from ml_collections import ConfigDict

from csmap_jax.errors import CsmapError

T = TypeVar("T")


class BadSetting(CsmapError):
    """`name` is dotted, and `expected` completes "must be"."""

    def __init__(self, name: str, expected: str):
        super().__init__(name, expected)
        self.name, self.expected = name, expected

    def __str__(self) -> str:
        return f"setting {self.name} must be {self.expected}"


def setting(default: T, meaning: str, *, within: tuple[float, float] | None = None) -> T:
    """A field of a `Section`. `within` is inclusive, and holds for each item of a tuple.

    A `Literal` annotation gives the choices. A nested section is a default like any other.
    """
    return dataclasses.field(default=default, metadata={"meaning": meaning, "within": within})


class Entry(NamedTuple):
    """One row of the settings' reference."""

    name: str
    default: Any
    allowed: str
    meaning: str


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Section:
    """A group of settings. Subclasses are frozen, hashable dataclasses, so they can be static under `jit`."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not _is_allowed(field, value):
                raise BadSetting(field.name, f"{_allowed(field)}, not {value!r}")
        self.check()

    def check(self) -> None:
        """Override it for rules that a range or a list of choices cannot state, and raise `BadSetting`."""

    @classmethod
    def of(cls, values: Any, prefix: str = "") -> Self:
        """The section from its group of a `ConfigDict`. `prefix` is its dotted path, for errors."""
        if isinstance(values, cls):
            return values
        given = {}
        for field in (field for field in dataclasses.fields(cls) if field.name in values):
            value = values[field.name]
            if isinstance(field.default, Section):
                value = field.default.of(value, f"{prefix}{field.name}.")
            given[field.name] = tuple(value) if isinstance(value, list) else value
        try:
            return cls(**given)
        except BadSetting as error:
            raise BadSetting(prefix + error.name, error.expected) from None

    def to_config(self) -> ConfigDict:
        """A locked `ConfigDict` of the same names and values."""
        return ConfigDict(dataclasses.asdict(self)).lock()

    @classmethod
    def choices(cls, name: str) -> tuple[str, ...]:
        """The values that a setting of this section may take. Empty if it is not a choice."""
        return _choices(cls.__dataclass_fields__[name])

    def entries(self, prefix: str = "") -> Iterator[Entry]:
        """Every setting below this section, in the order of declaration."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Section):
                yield from value.entries(f"{prefix}{field.name}.")
            else:
                yield Entry(prefix + field.name, value, _allowed(field), field.metadata["meaning"])


def _choices(field: dataclasses.Field) -> tuple[str, ...]:
    return tuple(choice for choice in get_args(field.type) if isinstance(choice, str))


def _allowed(field: dataclasses.Field) -> str:
    if within := field.metadata.get("within"):
        return "from {:g} to {:g}".format(*within)
    return f"one of {', '.join(_choices(field))}" if _choices(field) else ""


def _is_allowed(field: dataclasses.Field, value: Any) -> bool:
    if within := field.metadata.get("within"):
        items = value if isinstance(value, tuple) else (value,)
        return all(isinstance(item, int | float) and within[0] <= item <= within[1] for item in items)
    return not _choices(field) or value in _choices(field)
