"""Settings: lanes."""

from typing import Any


def defaults() -> dict[str, Any]:
    return {}


def paper() -> dict[str, Any]:
    return {}
